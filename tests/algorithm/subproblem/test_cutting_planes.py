"""Each device of the cutting planes and their rows, on a model where it decides an answer or saves work."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from case_studies import portfolio
from pyomo_sborm.algorithm.core.limits import Limits
from pyomo_sborm.algorithm.core.problem import translate
from pyomo_sborm.algorithm.core.settings import Settings
from pyomo_sborm.algorithm.masters.master import Solution, Status
from pyomo_sborm.algorithm.search.job import Job
from pyomo_sborm.algorithm.search.state import Search
from pyomo_sborm.algorithm.subproblem.cutting_planes import CuttingPlanes
from pyomo_sborm.algorithm.subproblem.subproblem import Subproblem
from pyomo_sborm.algorithm.trust_region.parameters import TrustRegionParameters
from pyomo_sborm.errors import SubsolverError
from pyomo_sborm.evaluation.runner import Runner
from tests.algorithm.supplies import supplies, work
from tests.algorithm.truth import Case, superquantile

LOADS = {"a": np.random.default_rng(0).normal(5, 1, 1000)}
NEEDED = superquantile(LOADS["a"], 0.02)
ONE_BAR = Case([(0, 20), (1, 9)], lambda x, f: sum(x), lambda x, v, f: [v["a"] - x[0]], LOADS, start=[7, 2])
# The second limit state is a billion times as steep, and is a little below the first at x[1] = 2.
STEEP = replace(ONE_BAR, limit_states=lambda x, v, f: [v["a"] - x[0], 1e9 * (2 - x[1])], start=[7, 2 + 1e-8])


def search_of(case):
    problem = translate(case.build()).problem
    with closing(Runner(1)) as runner:
        search = Search(
            Job(problem, Settings(TrustRegionParameters()), runner, Limits()), problem.default_start()
        )
        return search, search.begin()


def planes_at(search, point, **options):
    subproblem = Subproblem(search.local_model(point, **options), search.master)
    subproblem.restrict(10 * subproblem.local.scales)
    return CuttingPlanes(subproblem, search.master, search.cuts)


def separated(planes, x, level=0.0):
    return planes.separate(Solution(Status.OPTIMAL, np.array([*x, level], float), 0.0))


def row_count(search):
    return search.master._highs.getNumRow()


def test_doubtful_samples_are_written_out_once_cuts_are_slow_with_their_largest_pieces_only():
    counts = work(supplies(8, 6, 4000).build())
    assert counts["lps"] <= 70 and counts["rows"] <= 1000


def test_enough_samples_are_written_out_to_finish_near_the_optimum():
    assert work(portfolio.build(portfolio.scenarios(30, 2500), 0.25))["lps"] <= 3


def test_more_samples_follow_at_once_where_some_are_written_out():
    search, point = search_of(supplies(6, start=[25] * 6))
    planes = planes_at(search, point)
    planes.write_out_doubtful(0)
    planes.solve()
    assert planes.rounds <= 10


@pytest.mark.parametrize(
    ("count", "patient", "writes"), [(2, False, False), (4, False, True), (4, True, False), (16, True, True)]
)
def test_plain_cuts_get_their_chance_and_integer_programs_give_them_longer(count, patient, writes):
    planes = planes_at(*search_of(supplies(count, size=400, start=[150 / count] * count)))
    assert planes.solve(patient=patient).is_exact
    assert planes.subproblem.risk_rows[0].has_written_samples == writes


@pytest.mark.parametrize("integers", [(), (0,)])
def test_the_tightest_cuts_come_back_and_with_integers_all_do(integers):
    search, point = search_of(supplies(6, upper=100, integers=integers, start=[25] * 6))
    planes = planes_at(search, point)
    planes.solve(patient=True)
    assert planes.rounds > 25
    planes_at(search, point)
    assert row_count(search) == (planes.rounds if integers else 1 + 22)


def test_a_cut_from_a_far_larger_center_is_forgotten():
    search, far = search_of(replace(ONE_BAR, bounds=[(0, None), (1, 9)], start=[1e12, 2]))
    separated(planes_at(search, far), [0, 2])
    planes_at(search, search.evaluate(np.array([7.0, 2.0]), np.ones(2)))
    assert row_count(search) == 1


def test_values_within_rounding_of_a_bound_or_zero_are_exact():
    planes = planes_at(*search_of(replace(ONE_BAR, bounds=[(-20, 20), (1, 9)])))
    assert separated(planes, [1e-13, 1 + 1e-13]).x.tolist() == [0, 1]


def test_values_that_are_not_finite_are_refused():
    with pytest.raises(SubsolverError, match="not finite"):
        separated(planes_at(*search_of(ONE_BAR)), [np.nan, 1])


def test_a_cut_that_the_master_tolerates_is_added_once():
    search, point = search_of(ONE_BAR)
    planes = planes_at(search, point)
    assert not any(separated(planes, [5, 2]).is_exact for _ in range(3))
    assert row_count(search) == 2


def test_a_gap_within_half_the_margin_or_within_rounding_needs_no_cut():
    planes = planes_at(*search_of(ONE_BAR))
    margin = planes.subproblem.local.models[0].margins[0]
    assert separated(planes, [NEEDED + 0.6 * margin, 2]).is_exact
    assert not separated(planes, [NEEDED + 0.4 * margin, 2]).is_exact

    planes = planes_at(*search_of(ONE_BAR), margin=0.0)
    assert separated(planes, [NEEDED - 1e-13, 2]).is_exact
    level = (NEEDED - 5) / planes.subproblem.local.units[0]
    assert separated(planes, [5, 2], level * (1 - 1e-10)).is_exact


def test_a_wide_margin_excuses_no_cut():
    planes = planes_at(*search_of(ONE_BAR), margin=1e-4)
    margin = planes.subproblem.local.models[0].margins[0]
    assert not separated(planes, [NEEDED + 0.6 * margin, 2]).is_exact


def test_the_margin_of_a_steep_limit_state_hides_no_violation_of_another():
    planes = planes_at(*search_of(STEEP))
    x, local = np.array([7, 2 + 1e-8]), planes.subproblem.local
    level = local.models[0].cut(x).tail.superquantile / local.units[0]
    assert separated(planes, x, level).violations * local.units == pytest.approx([NEEDED - 7])


def test_rows_of_steep_limit_states_are_scaled_down(monkeypatch):
    search, point = search_of(STEEP)
    planes, added = planes_at(search, point), []
    add_rows = search.master.add_rows
    monkeypatch.setattr(search.master, "add_rows", lambda *row: added.append(row[1]) or add_rows(*row))
    separated(planes, [7, 1])
    assert np.abs(added[0].values).max() <= 100


def written_out(case, far, count):
    planes = planes_at(*search_of(case))
    model, rows = planes.subproblem.local.models[0], planes.subproblem.risk_rows[0]
    rows.write_out_doubtful(model.at_center, far and model.cut(np.array(far, float)), count)
    return model, set(np.flatnonzero(rows._is_written))


def test_only_samples_that_change_their_role_are_written_out():
    model, written = written_out(supplies(2, start=[70, 70]), [60, 80], 1000)
    near, far = model.at_center.tail.samples, model.cut(np.array([60.0, 80.0])).tail.samples
    assert written == set(near) ^ set(far)


def test_a_sample_deep_in_the_tail_is_doubtful_if_its_pieces_nearly_tie():
    samples = {"a": np.arange(1000.0), "b": np.append(np.zeros(999), 999 - 1e-3)}
    case = replace(ONE_BAR, samples=samples, limit_states=lambda x, v, f: [v["a"] - x[0], v["b"] - x[0]])
    model, written = written_out(case, None, 2)
    assert model.at_center.worst.argmax() in written
