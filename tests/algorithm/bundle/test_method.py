"""Whole solves with method="proximal_bundle", against closed forms."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.opt import TerminationCondition

from pyomo_sborm import BufferedReliabilityConstraint, RandomVector, at_least
from pyomo_sborm.errors import ModelingError

TARGET = 0.05
LOADS = np.random.default_rng(3).normal(5, 1, (2, 4000))
NEEDED = np.sort(LOADS)[:, -200:].mean(axis=1)


def solve(m, **options):
    return pyo.SolverFactory("sborm").solve(m, method="proximal_bundle", **options)


def ending(m, **options):
    return solve(m, **options).solver.termination_condition


def capacity(limit_state=lambda load, x: load - x, cost=lambda x: x, bounds=(0, 20), start=None):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=bounds, initialize=start)
    m.cost = pyo.Objective(expr=cost(m.x))
    m.v = RandomVector({"a": LOADS[0], "b": LOADS[1]})
    m.safe = BufferedReliabilityConstraint(limit_states={1: limit_state(m.v["a"], m.x)}, target=TARGET)
    return m


def assert_solved(m, **options):
    assert ending(m, **options) == TerminationCondition.locallyOptimal
    assert m.safe.evaluate().superquantile <= 0


@pytest.mark.parametrize("variable_unit", [1e-4, 1, 1e5])
@pytest.mark.parametrize("cost_unit", [1e-6, 1, 1e9])
@pytest.mark.parametrize("load_unit", [1e-5, 1, 1e6])
def test_any_units(variable_unit, cost_unit, load_unit):
    m = capacity(
        lambda load, x: load_unit * (load - x / variable_unit),
        lambda x: cost_unit * x / variable_unit,
        (0, 20 * variable_unit),
    )
    assert_solved(m)
    assert m.x.value / variable_unit == pytest.approx(NEEDED[0], rel=0.02)


@pytest.mark.parametrize("start", [0.2, 19])
def test_a_convex_limit_state_is_met_exactly_though_every_tangent_falls_short(start):
    m = capacity(lambda load, x: load / x - 1, bounds=(0.1, 20), start=start)
    assert_solved(m, step_tolerance=1e-10)
    assert m.x.value == pytest.approx(NEEDED[0], rel=1e-4)


def test_each_constraint_has_its_own_gamma_and_rows_hold():
    m = capacity()
    m.y, m.total, m.spare = pyo.Var(bounds=(0, 900)), pyo.Var(), pyo.Var(bounds=(0, None))
    m.other = BufferedReliabilityConstraint(limit_states={1: 30 * m.v["b"] - m.y}, target=TARGET)
    m.sum = pyo.Constraint(expr=m.total == m.x + m.y + m.spare)
    m.least = pyo.Constraint(expr=m.spare >= 0.5 * m.x)
    m.cost.set_value(-m.total)
    m.cost.sense = pyo.maximize
    assert_solved(m, step_tolerance=1e-8)
    assert m.other.evaluate().superquantile <= 0
    assert [m.x(), m.y(), m.spare()] == pytest.approx([NEEDED[0], 30 * NEEDED[1], NEEDED[0] / 2], rel=1e-4)
    assert m.total() == pytest.approx(m.x() + m.y() + m.spare(), rel=1e-8)


@pytest.mark.parametrize(
    ("cost", "best"),
    [(lambda x: (x - 12) ** 2, 12), (pyo.sqrt, NEEDED[0]), (pyo.cos, 3 * np.pi)],
    ids=["convex", "concave", "neither"],
)
def test_nonlinear_costs(cost, best):
    m = capacity(cost=cost, start=10)
    assert_solved(m, step_tolerance=1e-10)
    assert m.cost() == pytest.approx(cost(best), abs=1e-4)


def test_a_model_without_reliability_constraints():
    m = capacity(cost=lambda x: (x - 3) ** 2)
    m.safe.deactivate()
    assert ending(m) == TerminationCondition.locallyOptimal
    assert m.x.value == pytest.approx(3, abs=0.1)


def test_undefined_trial_points_are_null_steps():
    m = capacity(lambda load, x: load - 5 * pyo.log(x - 2), start=19)
    history = solve(m, step_tolerance=1e-8).extra_info.history
    assert history.cost[history.action == "reject"].isna().any()
    assert m.x.value == pytest.approx(2 + np.exp(NEEDED[0] / 5), rel=1e-4)


@pytest.mark.parametrize("upper", [3, NEEDED[0] - 1e-9])
def test_an_unreachable_target_loads_nothing(upper):
    m = capacity(bounds=(0, upper))
    assert ending(m) == TerminationCondition.infeasible
    assert m.x.value is None


def test_a_feasible_start_is_not_lost_to_a_small_penalty():
    m = capacity(lambda load, x: load - 10 * pyo.exp(-((x - 10) ** 2)), start=10)
    m.cost.set_value(100 * m.x)
    assert_solved(m, step_tolerance=1e-8)
    assert m.x.value == pytest.approx(10 - np.sqrt(np.log(10 / NEEDED[0])), rel=1e-3)


def test_an_optimum_at_the_bottom_of_a_nonlinear_valley():
    m = capacity(start=20)
    m.angle = pyo.Var(bounds=(0, 10), initialize=1.5)
    m.safe.deactivate()
    m.nonlinear = BufferedReliabilityConstraint(
        limit_states={1: m.v["a"] * (1.5 + pyo.sin(3 * m.angle)) - m.x}, target=TARGET
    )
    assert ending(m, iteration_limit=400) == TerminationCondition.locallyOptimal
    assert m.x.value == pytest.approx(NEEDED[0] / 2, rel=0.02)


def test_an_unbounded_model():
    assert ending(capacity(cost=lambda x: -x, bounds=(0, None))) == TerminationCondition.unbounded


def test_limits():
    assert ending(capacity(start=0), iteration_limit=0) == TerminationCondition.maxIterations
    assert ending(capacity(start=0), time_limit=1e-9) == TerminationCondition.maxTimeLimit


def test_the_published_schedule():
    m = capacity(lambda load, x: load - 5 * pyo.log(x - 2), start=19)
    info = solve(m, proximal_weight=0.02, initial_penalty=2, max_penalty=5, polish=False).extra_info
    steps = info.history[info.history.action.isin(["accept", "reject"])]
    assert steps.penalty[:4].tolist() == [2, 3, 4.5, 5]
    weights = steps.step_control.tolist()
    assert weights[:2] == [0.02, 0.04]
    for action, before, after in zip(steps.action, weights, weights[1:]):
        assert after in ([2 * before] if action == "reject" else [before, 0.02])
    assert (info.history.action == "verify").sum() == info.counts["serious_steps"]


def add_integer(m):
    m.x.domain = pyo.Integers


def add_nonlinear_row(m):
    m.round = pyo.Constraint(expr=m.x**2 <= 300)


def add_variables(m):
    m.y = pyo.Var(range(300), bounds=(0, 1))
    m.many = pyo.Constraint(expr=sum(m.y.values()) <= m.x)


def add_rows(m):
    m.many = pyo.Constraint(range(2001), rule=lambda m, i: m.x >= -i)


def add_cut_sets(m):
    limit_states = {i: m.v["a"] - i * m.x for i in range(1, 31)}
    m.vote = BufferedReliabilityConstraint(
        limit_states=limit_states, failure=at_least(15, *limit_states), target=TARGET
    )


@pytest.mark.parametrize(
    ("change", "culprit"),
    [
        (add_integer, "'x' is discrete"),
        (add_nonlinear_row, "'round' is nonlinear"),
        (add_variables, "has 302"),
        (add_rows, "has 2,001"),
        (add_cut_sets, "'vote'"),
    ],
)
def test_what_is_out_of_scope_points_to_the_default_method(change, culprit):
    m = capacity()
    change(m)
    with pytest.raises(ModelingError, match=f"{culprit}.*trust_region"):
        solve(m)
