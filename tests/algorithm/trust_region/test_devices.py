"""Models on which one of the method's devices decides the answer, or the number of iterations."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

from case_studies import cantilever, portfolio, substation, truss
from case_studies.paper.problems import draw
from case_studies.verdicts.runs import run
from pyomo_sborm.algorithm.masters.highs import HighsMaster
from tests.algorithm.nonlinear_cases import CASES, LOADS
from tests.algorithm.trust_region.test_mixed_units import CASES as MIXED
from tests.algorithm.truth import Case, solve, superquantile

NEEDED = superquantile(LOADS["a"], 0.02)


def iterations(m, **options):
    return solve(m, subsolver="highs", **options).extra_info.counts["outer_loops"]


@pytest.mark.parametrize(
    ("name", "place", "most"), [("vessel", 0.9, 18), ("vessel", 0.5, 30), ("weld", 0.5, 28)]
)
def test_corrections_kept_samples_and_priced_gaps_carry_steps_along_a_wall(name, place, most):
    case = MIXED[name][0]
    assert iterations(replace(case, start=[a + place * (b - a) for a, b in case.bounds]).build()) <= most


@pytest.mark.parametrize(("study", "most"), [(cantilever, 5), (truss, 4), (substation, 13)])
def test_loose_and_rough_tolerances_exact_rounds_and_skipped_starts_save_steps(study, most):
    assert iterations(study.build(study.inputs(), target=1e-2)) <= most


def test_steps_are_doubled_where_the_model_is_too_cautious():
    assert iterations(CASES["zero gradient at the start"].build()) <= 10


def test_corrections_stop_once_they_do_not_close_in():
    assert iterations(CASES["along a circle"].build()) <= 15


def test_a_size_that_is_far_too_small_grows():
    def states(x, v, f):
        return [v["a"] + (x[0] / 1e7 - 1) ** 2 - x[1]]

    m = Case([(None, None), (0, 99)], lambda x, f: x[1], states, LOADS).build()
    solve(m)
    assert m.cost() == pytest.approx(NEEDED, rel=1e-5)


def test_a_saddle_is_left():
    case = Case(
        [(0, 9)] * 2,
        lambda x, f: f.sqrt(1 + x[0]) + f.sqrt(1 + x[1]),
        lambda x, v, f: [v["a"] - sum(x)],
        LOADS,
    )
    m = replace(case, start=[NEEDED / 2 + 5e-8] * 2).build()
    solve(m)
    assert m.cost() == pytest.approx(1 + np.sqrt(1 + NEEDED))


def test_steering_raises_a_penalty_that_is_too_low():
    def states(x, v, f):
        return [v["a"] - x[0] + 1e-5 * x[1]]

    case = Case([(0, NEEDED + 1e-5), (0, 9)], lambda x, f: -x[1], states, LOADS, start=[NEEDED + 1e-5, 0.5])
    m = case.build()
    results = pyo.SolverFactory("sborm").solve(m)
    assert m.cost() == pytest.approx(-1, rel=0.02), results.solver.message


def master_solves(m, monkeypatch):
    calls, solve_master = [], HighsMaster.solve
    monkeypatch.setattr(
        HighsMaster, "solve", lambda *args, **options: calls.append(1) or solve_master(*args, **options)
    )
    solve(m)
    return len(calls)


def test_a_design_that_meets_the_bound_needs_no_further_subproblem(monkeypatch):
    case = Case(
        [(0, 99)] * 2,
        lambda x, f: x[0] + 3 * x[1],
        lambda x, v, f: [v["a"] - sum(x)],
        {"a": LOADS["a"][:200]},
    )
    assert master_solves(case.build(), monkeypatch) <= 2


def test_doubtful_samples_get_rows_at_once_after_newtons_method(monkeypatch):
    assert master_solves(portfolio.build(portfolio.scenarios(40, 10_000)), monkeypatch) <= 7


def test_spare_samples_save_steps_where_the_tail_is_short():
    assert run(31052, subsolver="highs").outer_loops <= 28


@pytest.mark.parametrize(("study", "most"), [(cantilever, 17), (substation, 140)])
def test_rough_steps_and_rough_starts_save_masters(study, most, monkeypatch):
    assert master_solves(study.build(draw(study.inputs(), 399_600)), monkeypatch) <= most
