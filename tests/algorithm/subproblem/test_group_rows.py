"""Series systems with many limit states, against the whole linear program and other solvers."""

from dataclasses import replace
from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest

from case_studies import power_flow
from case_studies.benchmark.row_generation import LimitStates, row_generation
from pyomo_sborm import BufferedReliabilityConstraint, RandomVector
from pyomo_sborm.algorithm.masters.highs import HighsMaster
from pyomo_sborm.algorithm.subproblem import series_model
from pyomo_sborm.algorithm.subproblem.partition import Partition
from tests.algorithm.subproblem.test_cutting_planes import planes_at, search_of
from tests.algorithm.supplies import supplies, work
from tests.algorithm.truth import Case, solve

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sborm.SmallSampleWarning")


def extensive_cost(m):
    pyo.TransformationFactory("sborm.extensive_form").apply_to(m)
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(m))
    return m.cost()


def test_a_power_flow_takes_few_rounds_and_one_sweep():
    grid = power_flow.invented_grid(48, 5, 4000)
    m = power_flow.build(grid)
    counts, states = work(m), LimitStates(grid)
    assert m.cost() == pytest.approx(grid.prices @ row_generation(grid)[:8], rel=1e-7)
    assert states.superquantile(states.values(np.array([*m.power[:](), *m.share[:]()])).max(axis=0)) <= 0
    assert counts["lps"] <= 28 and counts["sweeps"] == 1 and not counts["newton_rounds"]


@pytest.mark.parametrize(
    ("kind", "target"),
    [*product(["plain", "weights", "integers", "rare events"], [0.3, 0.02]), ("plain", 1e-20)],
)
def test_the_optimum_is_the_extensive_form_s(kind, target):
    def build(target):
        rng = np.random.default_rng(1)
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(6), bounds=(0, 50))
        m.x[0].domain = pyo.Integers if kind == "integers" else pyo.Reals
        m.cost = pyo.Objective(expr=sum(rng.uniform(1, 2) * x for x in m.x.values()))
        samples = rng.normal(1, 0.15, (60, 5))
        samples[:, 4] = rng.random(60) < 0.1 if kind == "rare events" else 1
        m.v = RandomVector(samples, weights=rng.random(60) ** 30 if kind == "weights" else None)
        states = [m.v[4] * (9 * m.v[q % 4] - m.x[q % 6] * m.v[q // 4] - m.x[q // 3] / 3) for q in range(14)]
        m.safe = BufferedReliabilityConstraint(limit_states=states, target=target)
        return m

    assert solve(m := build(target)).solver.termination_condition == "optimal"
    assert m.cost() == pytest.approx(extensive_cost(build(max(target, 1e-3))), rel=2e-6)


def test_weights_of_any_size_give_rows_of_moderate_size(monkeypatch):
    rng, largest, add_rows = np.random.default_rng(0), [], HighsMaster.add_rows

    def noting(self, name, rows, *bounds):
        largest.append(np.abs(rows.values).max())
        return add_rows(self, name, rows, *bounds)

    monkeypatch.setattr(HighsMaster, "add_rows", noting)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(10), bounds=(0, 50))
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    samples = rng.normal(0, 1, (600, 10))
    samples[0], weights = 2, np.concatenate([[1], np.full(299, 1e-12), np.full(300, 1e-24)])
    m.v = RandomVector(samples, weights=weights)
    m.safe = BufferedReliabilityConstraint(limit_states=[m.v[q] - m.x[q] for q in m.x], target=3e-11)
    assert solve(m).solver.termination_condition == "optimal"
    assert max(largest) <= 1e4


def test_nonlinear_limit_states_reach_the_plain_model_s_optimum_in_few_steps(monkeypatch):
    rng = np.random.default_rng(0)
    loads, samples = rng.uniform(0.5, 2, 12), dict(enumerate(rng.normal(1, 0.1, (13, 2000))))
    case = Case(
        [(0.1, 20)] * 12,
        lambda x, f: sum(x),
        lambda x, v, f: [loads[q] * v[12] / x[q] - v[q] for q in range(12)],
        samples,
        start=[3] * 12,
    )
    steps = solve(m := case.build()).extra_info.counts["outer_loops"]
    monkeypatch.setattr(series_model, "_FEWEST_LIMIT_STATES", 99)
    solve(plain := case.build())
    assert m.cost() == pytest.approx(plain.cost(), rel=1e-6) and steps <= 25


@pytest.mark.parametrize("has_integers", [False, True])
def test_a_long_series_beside_a_parallel_system(has_integers, monkeypatch):
    case = supplies(3, 10, 200, upper=200, integers=(0,) * has_integers)
    costs = []
    for fewest in (10, 99):
        monkeypatch.setattr(series_model, "_FEWEST_LIMIT_STATES", fewest)
        m = case.build()
        m.spare = RandomVector({"need": case.samples["d0"]})
        needs = [m.spare["need"] - m.x[0] ** 2 / 90, m.spare["need"] - 0.9 * m.x[1]]
        m.backed = BufferedReliabilityConstraint(limit_states=needs, cut_sets=[(0, 1)], target=0.1)
        solve(m)
        costs.append(m.cost())
    assert costs[0] == pytest.approx(costs[1], rel=1e-5)


def test_the_next_subproblem_starts_at_the_same_optimum_with_fewer_rows():
    search, point = search_of(supplies(4, 12, 1000, start=[60] * 4))
    optimum, rows = planes_at(search, point).solve().objective, search.master._highs.getNumRow()
    assert rows < 160
    assert planes_at(search, point).solve(lambda found: True).objective == pytest.approx(optimum, abs=1e-7)
    assert search.master._highs.getNumRow() < rows / 2


def test_limit_states_that_fail_together_need_only_their_own_tails():
    load = {"a": np.random.default_rng(0).normal(5, 1, 1000)}
    case = Case([(0, 20)] * 30, lambda x, f: sum(x), lambda x, v, f: [v["a"] - own for own in x], load)
    planes = planes_at(*search_of(replace(case, start=[9] * 30)))
    assert planes.solve().is_exact and planes.rounds == 2


def test_groups_with_the_same_multipliers_are_merged():
    partition = Partition(np.zeros(6, int))
    partition.split(np.arange(6), np.array([-1, 0, 0, 1, 1, 2]))
    partition.split(np.array([1, 2]), np.array([0, 1]))
    a, b, _, c, _, _ = partition.leaves[[1, 2, 0, 3, 4, 5]]
    groups = np.array([partition.parents[a], b, c])
    labels, priced, limit_states = partition.merged(groups, np.array([0, 1, 0]), np.array([1, 0.5, 1]))
    assert labels[0] == labels[5] and labels[1] == labels[3] == labels[4] and len(set(labels)) == 3
    assert set(zip(priced, limit_states)) == {(labels[1], 0), (labels[2], 0), (labels[2], 1)}


def test_linearize_writes_every_sample_of_a_long_series():
    case = supplies(3, 10, 60, target=0.1, upper=200)
    pyo.TransformationFactory("sborm.linearize").apply_to(m := case.build())
    pyo.SolverFactory("highs").solve(m)
    assert m.cost() == pytest.approx(extensive_cost(case.build()), rel=1e-6)
