import io

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy import optimize

from pyomo_sborm import BufferedReliabilityConstraint, ModelingError, RandomVector
from tests.plugins.models import A, snapshot, solve, superquantile

NEED = superquantile(A, 0.1)


def supply(low, high, prices, yields, level, weights=None):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(prices)), bounds=lambda m, i: (low[i], high[i]))
    m.cost = pyo.Objective(expr=sum(prices[i] * m.x[i] for i in m.x))
    m.v = RandomVector({"a": A})
    m.safe = BufferedReliabilityConstraint(
        limit_states=m.v["a"] - sum(yields[i] * m.x[i] for i in m.x), target=0.1
    )
    m.sos = pyo.SOSConstraint(var=m.x, sos=level, weights=weights)
    return m


@pytest.mark.parametrize("seed", range(12))
def test_sets_match_the_best_of_their_windows(seed):
    rng, level, count = np.random.default_rng(seed), 1 + seed % 3, 6
    unit = 10.0 ** rng.integers(-3, 4, count)
    low, high = -rng.uniform(0, 9, count) * (rng.random(count) < 0.5) * unit, rng.uniform(1, 9, count) * unit
    prices, yields, order = (
        rng.normal(1, 1, count) / unit,
        rng.normal(1, 2, count) / unit,
        rng.permutation(count),
    )
    m = supply(low, high, prices, yields, level, {int(i): 1 + rank for rank, i in enumerate(order)})
    windows = [order[first : first + level] for first in range(count - level + 1)]
    optima = [optimize.linprog(prices[w], [-yields[w]], [-NEED], bounds=np.c_[low, high][w]) for w in windows]
    best = min((found.fun for found in optima if found.success), default=None)

    results = pyo.SolverFactory("sborm").solve(m)
    assert results.solver.termination_condition == ("infeasible" if best is None else "optimal")
    if best is not None:
        assert m.cost() == approx(best, rel=1e-5) and results.problem.lower_bound <= best + 1e-9
        assert any({i for i in m.x if m.x[i].value} <= set(window) for window in windows)


@pytest.mark.parametrize("seed", [2, 4])
def test_loose_bounds_leave_no_rounding_in_the_other_members(seed):
    rng = np.random.default_rng(seed)
    prices, yields, mix = rng.uniform(1, 3, 6), rng.uniform(0.5, 2, 6), rng.uniform(-1, 1, 6)
    m = supply([0] * 6, [1e4] * 6, prices, yields, 1)
    m.mix = pyo.Constraint(expr=sum(mix[i] * m.x[i] for i in range(1, 6)) == 0)
    solve(m)
    assert m.x[:]() == [approx(NEED / yields[0]), 0, 0, 0, 0, 0]


def tariff(**options):
    """Buying more than is needed pays, beyond a discount."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 30)), pyo.Var()
    m.price = pyo.Piecewise(
        m.y, m.x, pw_pts=[0, 10, 16, 20, 30], f_rule=[0, 30, 40, 33, 50], pw_constr_type="EQ", **options
    )
    m.cost = pyo.Objective(expr=m.y)
    m.v = RandomVector({"a": A})
    m.safe = BufferedReliabilityConstraint(limit_states=m.v["a"] - m.x, target=0.1)
    return m


def test_the_default_piecewise_is_solved_and_its_binaries_stay_hidden():
    m, log = tariff(), io.StringIO()
    names = [component.name for component in m.component_data_objects()]
    results = solve(m, tee=log, load_solutions=False, starts=2)
    assert results.solver.termination_condition == "optimal"
    assert len(results.solution(0).variable) == results.problem.number_of_variables == 7
    assert "7 variables (0 integer)" in log.getvalue() and "window" not in str(
        results.extra_info.starts.columns
    )
    m.solutions.load_from(results)
    assert (m.x.value, m.y.value) == approx((20, 33))
    assert names == [component.name for component in m.component_data_objects()]


def test_a_piecewise_beside_a_nonlinear_limit_state():
    m = tariff()
    m.x.setlb(1)
    m.safe.limit_states[next(iter(m.safe.limit_states))] = m.v["a"] / m.x - 1
    assert solve(m).solver.termination_condition == "locallyOptimal"
    assert m.cost() == approx(33)


@pytest.mark.parametrize(
    "level, value, cost", [(1, 0, 2 * NEED), (2, 0, 2 * NEED), (2, 1, 3 + 2 * (NEED - 1))]
)
def test_a_fixed_member_keeps_its_place(level, value, cost):
    m = supply([0] * 4, [5, 20, 20, 20], [1, 3, 2, 4], [1] * 4, level)
    m.x[1].fix(value)
    solve(m)
    assert m.cost() == approx(cost)


def test_a_member_needs_bounds_of_its_own_or_from_rows():
    m = supply([0] * 3, [None] * 3, [1, 2, 3], [1] * 3, 1)
    with pytest.raises(ModelingError, match=r"'sos' needs a finite upper bound on 'x\[0\]'"):
        solve(m)
    m.total = pyo.Var()
    m.rows = pyo.ConstraintList()
    for row in (sum(m.x.values()) == m.total, m.total <= 50, m.x[0] <= 5):
        m.rows.add(row)
    solve(m)
    assert m.cost() == approx(2 * NEED)


def test_an_open_order_is_refused():
    with pytest.raises(ModelingError, match="'sos' has equal weights"):
        solve(supply([0] * 3, [20] * 3, [1, 2, 3], [1] * 3, 2, dict.fromkeys(range(3), 1)))


def test_what_cannot_take_a_set_names_it():
    m = tariff()
    before = snapshot(m)
    with pytest.raises(ModelingError, match="SOS2_sosconstraint"):
        solve(m, method="proximal_bundle")
    with pytest.raises(ModelingError, match="SOS2_sosconstraint"):
        pyo.TransformationFactory("sborm.linearize").apply_to(m)
    assert snapshot(m) == before
