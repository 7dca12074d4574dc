"""Integer designs, against enumeration and the extensive form."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

from case_studies import truss
from case_studies.benchmark.numpy_form import truss_problem
from case_studies.paper.problems import draw
from case_studies.random_systems import study as random_systems
from case_studies.verdicts.generator import generate
from case_studies.verdicts.pyomo_form import build
from case_studies.verdicts.runs import run
from pyomo_sborm import BufferedReliabilityConstraint, RandomVector
from tests.algorithm.nonlinear_cases import INTEGER_CASES, LOADS
from tests.algorithm.truth import Case, design, solve, superquantile


@pytest.mark.parametrize("name", INTEGER_CASES)
def test_nonlinear_integer_problems_match_enumeration(name):
    case = INTEGER_CASES[name]
    m = case.build()
    solve(m)
    assert case.is_feasible(design(m))
    assert m.cost() == pytest.approx(case.enumerated())


def test_a_nonlinear_mixed_problem_matches_slsqp_on_each_integer():
    def bars(count):
        return Case(
            [count, (0.2, 3)],
            lambda x, f: x[0] * (x[1] ** 2 + 0.9),
            lambda x, v, f: [v["a"] - x[0] * x[1] ** 1.5 * v["b"]],
            LOADS,
            integers=(0,),
        )

    m = bars((1, 9)).build()
    solve(m)
    assert m.cost() == pytest.approx(min(bars((n, n)).slsqp([[n, 3.0]]) for n in range(2, 10)), rel=1e-5)


@pytest.mark.parametrize("catalogue", [(1.0, 1.2, 1.45, 1.6, 2.0), (0.6, 0.9, 1.3, 1.55, 1.8)])
def test_the_catalogue_truss_matches_enumeration(catalogue):
    samples, plain = draw(truss.inputs(), 10_000), truss_problem()
    m = truss.build(samples, 0.01)
    m.pick = pyo.Var(list(truss.GROUPS), catalogue, domain=pyo.Binary)
    m.rows = pyo.ConstraintList()
    for group, area in m.area.items():
        area.bounds = (None, None)
        m.rows.add(sum(m.pick[group, :]) == 1)
        m.rows.add(area == sum(size * m.pick[group, size] for size in catalogue))
    solve(m)
    designs = sorted(itertools.product(catalogue, repeat=4), key=lambda x: plain.prices @ x)
    best = next(x for x in designs if plain.superquantile(np.array(x), samples, 0.01) <= 0)
    assert [area() for area in m.area.values()] == pytest.approx(best)


def test_random_systems_against_their_extensive_forms():
    found = [random_systems.compare(seed) for seed in range(24)]
    assert not any(row["false success"] for row in found)
    assert all(abs(row["gap"]) <= 1e-5 for row in found if row["kind"] == "series")
    assert np.mean([abs(row["gap"]) <= 1e-3 for row in found if row["kind"] != "series"]) >= 0.9


NEEDED = superquantile(LOADS["a"], 0.02)


@pytest.mark.parametrize("big_m", [1e3, 1e6, 1e9])
@pytest.mark.parametrize("power", [1, 2])
def test_a_big_m_does_not_leak(big_m, power):
    def solved(cost, row):
        case = Case([(0, 9), (0, 1)], cost, lambda x, v, f: [v["a"] - x[0]], LOADS, rows=row, integers=(1,))
        m = case.build()
        solve(m)
        return design(m)

    assert solved(lambda x, f: x[0] + 3 * x[1], lambda x, f: [x[0] ** power - big_m * x[1]]) == pytest.approx(
        [NEEDED, 1]
    )
    just_short = (NEEDED - 0.01) ** power
    found = solved(
        lambda x, f: x[0] - 3 * x[1], lambda x, f: [x[0] ** power - just_short - big_m * (1 - x[1])]
    )
    assert found == pytest.approx([NEEDED, 0])


def test_a_row_whose_slope_vanishes_at_the_optimum():
    case = Case(
        [(0, 9), (0, 1), (0, 9)],
        lambda x, f: x[0] + 3 * x[1] + 1.1 * x[2],
        lambda x, v, f: [v["a"] - x[0] - x[2]],
        LOADS,
        rows=lambda x, f: [x[0] ** 2 - 10 * x[1]],
        integers=(1,),
    )
    m = case.build()
    solve(m)
    assert design(m) == pytest.approx([0, 0, NEEDED], abs=1e-4)


def test_integers_with_very_wide_bounds():
    states = lambda x, v, f: [v["a"] - x[0] - 2 * x[1]]  # noqa: E731
    m = Case([(0, 1e9)] * 2, lambda x, f: 3 * x[0] + 5 * x[1], states, LOADS, integers=(0, 1)).build()
    solve(m)
    assert m.cost() == Case([(0, 9)] * 2, lambda x, f: 3 * x[0] + 5 * x[1], states, LOADS).enumerated()


@pytest.mark.parametrize("size", [3e6, 5e7, 3e9, 1e12])
@pytest.mark.parametrize("upper", [None, 1e13])
@pytest.mark.parametrize("is_linear", [True, False])
def test_huge_integers(size, upper, is_linear):
    m = pyo.ConcreteModel()
    m.n = pyo.Var([0, 1], domain=pyo.Integers, bounds=(1, upper))
    m.cost = pyo.Objective(expr=2.501 * m.n[0] + 5 * m.n[1])
    m.v = RandomVector({"a": size * LOADS["a"] / NEEDED})
    supply = m.n[0] + 2 * m.n[1]
    state = m.v["a"] - supply if is_linear else m.v["a"] / supply - 1
    m.safe = BufferedReliabilityConstraint(limit_states=state, target=0.02)
    results = solve(m)
    assert m.cost() == pytest.approx(2.5 * size, rel=3e-6)
    assert results.problem.lower_bound <= 2.5 * size + 5
    assert m.n[0].value % 1 == m.n[1].value % 1 == 0


def depots(sites=4, customers=12, size=600):
    """Open depots and ship from them, so that all customers' random demands are covered together."""
    rng = np.random.default_rng(0)
    distance, m = rng.uniform(1, 5, (sites, customers)), pyo.ConcreteModel()
    m.open = pyo.Var(range(sites), domain=pyo.Binary)
    m.ship = pyo.Var(range(sites), range(customers), bounds=(0, None))
    m.cost = pyo.Objective(expr=100 * sum(m.open.values()) + sum(distance[k] * m.ship[k] for k in m.ship))
    m.capacity = pyo.Constraint(range(sites), rule=lambda m, i: sum(m.ship[i, :]) <= 110 * m.open[i])
    m.v = RandomVector(rng.lognormal(2.3, 0.2, (size, customers)))
    m.safe = BufferedReliabilityConstraint(
        limit_states=[m.v[j] - sum(m.ship[:, j]) for j in range(customers)], target=0.2
    )
    return m


def test_a_joint_constraint_on_many_flows_dives_and_then_proves_the_optimum():
    exact = pyo.TransformationFactory("sborm.extensive_form").create_using(depots())
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(exact, options={"mip_rel_gap": 1e-7}))
    m = depots()
    solve(m)
    assert m.cost() == pytest.approx(exact.cost(), rel=1e-5)

    stopped = depots()
    results = pyo.SolverFactory("sborm").solve(stopped, iteration_limit=1, time_limit=1000)
    assert results.solver.termination_condition == "maxIterations"
    assert exact.cost() * (1 + 1e-5) < stopped.cost() < 1.1 * exact.cost()
    assert stopped.safe.evaluate().buffered_probability <= 0.2


SEEDS = {
    "wide bounds": 502,
    "HiGHS fails": 559,
    "infeasible": 1439,
    "a choice tried on other members": 208547,
    "a neighbor that stalls once": 20208,
    "magnified rows": 20483,
}


@pytest.mark.parametrize("seed", SEEDS.values(), ids=SEEDS)
def test_generated_models_get_the_right_verdict(seed):
    assert run(seed).kind == "right"


def test_suggestions_that_keep_failing_are_cut_off():
    results = pyo.SolverFactory("sborm").solve(build(generate(28)), subsolver="highs")
    assert len(results.extra_info.history) < 45


def test_the_bound_under_a_wide_gap_is_below_the_optimum():
    exact, rough = depots(), depots()
    solve(exact)
    results = solve(rough, subsolver_options={"mip_rel_gap": 0.2})
    assert 0.75 * rough.cost() <= results.problem.lower_bound <= exact.cost()
