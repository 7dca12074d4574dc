"""Each slip is reported at the user's line, and its sound neighbors are not."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from scipy import stats

from pyomo_sborm import (
    BufferedReliabilityConstraint,
    ModelingError,
    ModelingWarning,
    RandomVector,
    ReliabilityConstraint,
    black_box,
    frontier,
    gumbel,
    lognormal,
)
from pyomo_sborm.algorithm.core.problem import translate
from pyomo_sborm.algorithm.reporting.unlike_units import unlike_units

pytestmark = pytest.mark.filterwarnings("error::pyomo_sborm.ModelingWarning")


def member(bounds=(0.1, 10), **variable):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=bounds, **variable), pyo.Var(bounds=bounds)
    m.cost = pyo.Objective(expr=m.x + 2 * m.y)
    m.v = RandomVector({"R": lognormal(300, 30), "S": gumbel(400, 60)}, size=4000)
    return m, m.v["R"], m.v["S"]


def solve(m, limit_states, **system):
    m.safe = BufferedReliabilityConstraint(limit_states=limit_states, target=0.05, **system)
    return pyo.SolverFactory("sborm").solve(m)


def warned(action, words):
    with pytest.warns(ModelingWarning, match=words) as caught:
        action()
    (warning,) = (each for each in caught if each.category is ModelingWarning)
    assert warning.filename == __file__


@pytest.mark.parametrize(
    "action, words",
    [
        (lambda m, s: m.add_component("d", pyo.Param(initialize=s)), "Param 'd'"),
        (lambda m, s: m.add_component("d", pyo.Param(initialize=2 * s + 1, mutable=True)), "Param 'd'"),
        (lambda m, s: m.add_component("d", pyo.Param(range(9), initialize=lambda m, i: i + s)), "Param 'd'"),
        (lambda m, s: m.p.store_values({1: s, 2: s}), "Param 'p'"),
        (lambda m, s: m.y.fix(s / 100), "'y' is fixed"),
        (lambda m, s: (m.y.fix(), m.y.set_value(s / 100)), "'y' is fixed"),
        (lambda m, s: m.row.body - m.row.ub, r"\.ub of 'row'"),
        (lambda m, s: (m.y.setlb(s), m.y.bounds), r"\.bounds of 'y'"),
    ],
)
def test_an_entry_that_pyomo_evaluates(action, words):
    m, _, s = member()
    m.p, m.row = pyo.Param([1, 2], mutable=True), pyo.Constraint(expr=m.x <= s)
    warned(lambda: action(m, s), words + r".*'v\[S\]'")


def test_means_that_are_asked_for_and_starts_are_sound():
    m, r, s = member()
    m.nominal = pyo.Param([1], initialize=lambda m, i: pyo.value(s))
    m.z = pyo.Var(initialize=s / r, bounds=(0, 10))
    m.y.fix(pyo.value(s / r))
    m.row = pyo.Constraint(expr=r * m.x * m.y >= s)
    m.pprint()
    m.z.fix(2)
    solve(m, m.row)
    m.display()
    assert m.safe.evaluate().meets_target


def test_a_start_at_the_mean_that_is_then_fixed():
    m, _r, s = member()
    m.force = pyo.Var(initialize=s)
    m.force.fix()
    warned(lambda: solve(m.clone(), lambda m: m.force <= m.v["R"] * m.x), r"'force' is fixed.*'v\[S\]'")


def test_a_row_converted_by_hand_with_the_value_of_its_bound():
    m, r, s = member()
    m.row = pyo.Constraint(expr=r * m.x >= 1.1 * s)
    m.row.deactivate()
    warned(lambda: solve(m, pyo.value(m.row.lower) - m.row.body), r"bound of 'row'.*'v\[S\]'")


@pytest.mark.parametrize("place", [lambda m, s: m.x.setlb(s), lambda m, s: m.rows.add((s, m.x, None))])
def test_a_random_bound_is_refused(place):
    m, r, s = member()
    m.rows = pyo.ConstraintList()
    place(m, s / 400)
    with pytest.raises(ModelingError, match=r"random entry 'v\[S\]'"):
        solve(m, s <= r * m.x)


def test_a_constraint_with_no_random_entry():
    m, r, s = member()
    warned(lambda: solve(m, s.value <= r.value * m.x), "'safe': no limit state has a random entry")
    warned(lambda: SolverFactory("sborm").solve(m), "no limit state")


def test_the_frontier_points_at_its_caller_too():
    m, r, s = member()
    m.safe = BufferedReliabilityConstraint(limit_states=r * m.x - s, target=0.05)
    warned(lambda: frontier(m, [0.1]), "reversed")


def defined_area(m):
    m.area = pyo.Var(initialize=1)
    m.definition = pyo.Constraint(expr=m.area == m.x * m.y)
    return m.area


def with_row(m, row):
    m.row = pyo.Constraint(expr=row)
    return m.x


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize(
    "bounds, size",
    [
        ((0.1, 10), lambda m: m.x),
        ((0, 10), lambda m: m.x**2 * m.y),
        ((3, 10), lambda m: m.x),  # slack, or out of reach if reversed
        ((0.1, 10), lambda m: with_row(m, m.x >= 0.3)),
        ((0.1, 10), lambda m: with_row(m, m.x <= 4 * m.y)),
        ((0.1, 10), defined_area),
    ],
)
def test_resistance_minus_load(reverse, bounds, size):
    m, r, s = member(bounds)
    if reverse:
        warned(lambda: solve(m, r * size(m) - s), "'safe': the sign of limit state 'g' looks reversed")
    else:
        pyo.assert_optimal_termination(solve(m, s - r * size(m)))


def test_one_reversed_limit_state_among_others():
    m, r, s = member()
    warned(lambda: solve(m, {"bar": s <= r * m.x, "rope": s >= r * m.y}), "'rope' looks reversed.*'y'")


def test_a_reversed_sign_when_maximizing_with_an_integer_and_a_black_box():
    m, _r, _s = member((1, 9), domain=pyo.Integers)
    m.cost.sense = pyo.maximize
    margin = black_box(lambda x, v: 5 * v["R"] - x * v["S"], variables=m.x, random=m.v)
    warned(lambda: solve(m, margin), "reversed")


@pytest.mark.parametrize("demand", [lambda total: total >= 3, lambda total: total == 3])
def test_an_option_that_is_dear_and_risky_is_sound(demand):
    m, _r, s = member((0, 10))
    m.z = pyo.Var(bounds=(0, 1))
    m.cost.expr += 0.5 * m.z
    m.demand = pyo.Constraint(expr=demand(m.x + m.y + m.z))
    pyo.assert_optimal_termination(solve(m, s * m.y <= 900))
    assert m.y.value == pytest.approx(0)


def test_self_weight_is_sound():
    m, r, s = member()
    pyo.assert_optimal_termination(solve(m, s + 10 * m.y <= r * m.x))


@pytest.mark.parametrize("factor", [1e3, 1e9])
def test_limit_states_in_unlike_units(factor):
    m, r, s = member()
    states = {"stress": factor * s <= factor * r * m.x, "sag": s <= 300 * m.y}
    warned(lambda: solve(m, states), "'stress' has values of about .* 'sag' of about .*Scale each")


@pytest.mark.parametrize(
    "factor, options",
    [(3, {}), (1e3, {"cut_sets": [("stress", "sag")]})],
)
def test_units_that_do_no_harm(factor, options):
    m, r, s = member()
    results = solve(m, {"stress": factor * s <= factor * r * m.x, "sag": s <= 300 * m.y}, **options)
    pyo.assert_optimal_termination(results)


def test_a_large_limit_state_that_is_far_from_failure_does_no_harm():
    m, _, s = member()
    pyo.assert_optimal_termination(solve(m, [1e6 * s <= 1e10, s <= 300 * m.y]))


def test_an_ordinary_row_among_buffered_limit_states():
    m, r, s = member()
    warned(lambda: solve(m, {"bar": s <= r * m.x, "least": m.y >= 1}), "'least' does not vary")


@pytest.mark.parametrize("family", [lognormal, stats.norm])
def test_a_parameter_that_changes_after_it_was_read(family):
    m, r, _ = member()
    m.mean = pyo.Param(initialize=400, mutable=True)
    m.w = RandomVector({"S": family(m.mean, 0.1 * m.mean)})
    solve(m, m.w["S"] <= r * m.x)
    m = pickle.loads(pickle.dumps(m.clone()))
    m.mean = 500
    warned(lambda: pyo.SolverFactory("sborm").solve(m), "'w' read 'mean' as 400 .* new value 500")


def test_a_warning_raised_as_an_error_leaves_the_model_alone():
    m, r, s = member(initialize=5)
    with pytest.raises(ModelingWarning):
        solve(m, r * m.x - s)
    assert m.x.value == 5


@pytest.mark.parametrize("kind", [BufferedReliabilityConstraint, ReliabilityConstraint])
def test_units_matter_to_the_buffered_constraint_only(kind):
    m, r, s = member()
    m.safe = kind(limit_states=[1e9 * s <= 1e9 * r * m.x, s <= 300 * m.y], target=0.05)
    assert (unlike_units(translate(m), np.full(2, 2.5)) is None) == (kind is ReliabilityConstraint)
