"""`abs`, max and min, against linear programs and closed forms."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy import optimize

from pyomo_sborm import BufferedReliabilityConstraint, RandomVector, black_box, maximum, minimum
from tests.algorithm.truth import solve, superquantile

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sborm.SmallSampleWarning")

LOAD = np.random.default_rng(2).lognormal(2, 0.2, 1000)
PEAK = superquantile(LOAD, 0.1)
OLD, PRICES, RATES = np.random.default_rng(4).uniform([[1], [1], [0.1]], [[3], [2], [0.9]], (3, 12))


def retrofit():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(12), bounds=(0, 6), initialize=dict(enumerate(OLD)))
    m.cost = pyo.Objective(expr=sum(PRICES[i] * m.x[i] for i in m.x))
    m.v = RandomVector({"load": LOAD})
    strength = sum(RATES[i] * m.x[i] for i in m.x)
    m.safe = BufferedReliabilityConstraint(limit_states=m.v["load"] - strength, target=0.1)
    return m


def cheapest_retrofit(most_change):
    """In the amounts added and removed."""
    rows, limits = [np.ones(24), np.append(-RATES, RATES)], [most_change, RATES @ OLD - PEAK]
    bounds = [(0, room) for room in np.append(6 - OLD, OLD)]
    return PRICES @ OLD + optimize.linprog(np.append(PRICES, -PRICES), rows, limits, bounds=bounds).fun


def test_a_convex_row_is_exact():
    m = retrofit()
    m.change = pyo.Constraint(expr=sum(abs(m.x[i] - OLD[i]) for i in m.x) <= 7)
    results = solve(m)
    assert results.solver.termination_condition == "optimal" and m.cost() == approx(cheapest_retrofit(7))
    assert results.problem.number_of_variables == 12
    assert "optimized on" in str(m.safe.evaluate())

    for i in m.x:
        m.x[i].value = OLD[i]
    pyo.TransformationFactory("sborm.linearize").apply_to(m)
    pyo.SolverFactory("highs").solve(m)
    assert m.cost() == approx(cheapest_retrofit(7))


def test_kinks_in_equations_are_crossed_though_all_start_tied():
    m = retrofit()
    m.size = pyo.Var(range(12))
    m.sized = pyo.Constraint(range(12), rule=lambda m, i: m.size[i] == abs(m.x[i] - OLD[i]))
    m.change = pyo.Constraint(expr=sum(m.size.values()) <= 7)
    solve(m)
    assert m.cost() == approx(cheapest_retrofit(7), rel=1e-5)


def test_nested_kinks_in_the_cost_and_a_limit_state():
    m = retrofit()
    m.safe.limit_states["g"] = m.v["load"] - 3 * minimum(m.x[0], 2 * m.x[1])
    m.cost.set_value(maximum(m.x[0], abs(m.x[1] - 9)) + 2 * m.x[1])
    assert solve(m).solver.termination_condition == "optimal"
    assert m.cost() == approx(9 + PEAK / 6)


def test_a_kink_of_random_terms_is_exact():
    m = retrofit()
    m.safe.limit_states["g"] = abs(m.v["load"] - 2 * m.x[0]) - m.x[1]
    m.cost.set_value(m.x[1])
    assert solve(m).solver.termination_condition == "optimal"
    best = optimize.minimize_scalar(lambda c: superquantile(abs(LOAD - c), 0.1), (5, 9), tol=1e-12)
    assert m.cost() == approx(best.fun)


def test_nonlinear_pieces():
    m = retrofit()
    m.x[0].setlb(0.1), m.x[1].setlb(0.1)
    m.safe.limit_states["g"] = m.v["load"] * maximum(1 / m.x[0] ** 2, 4 / m.x[1] ** 2) - 2
    m.cost.set_value(m.x[0] + m.x[1])
    solve(m, iteration_limit=30)
    assert m.cost() == approx(3 * (PEAK / 2) ** 0.5)


def test_tangents_find_a_kink_inside_a_black_box():
    m = retrofit()
    m.safe.limit_states["g"] = black_box(
        lambda x, load: load + 5 * abs(x[0] - 2 * x[1]) - 3 * x[0],
        variables=[m.x[0], m.x[1]],
        random=m.v["load"],
    )
    m.cost.set_value(m.x[0] + m.x[1])
    solve(m)
    assert m.cost() == approx(PEAK / 2, rel=1e-5)
