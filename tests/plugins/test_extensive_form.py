import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy import optimize, stats

from pyomo_sborm import (
    BufferedReliabilityConstraint,
    EvaluationError,
    ModelingError,
    RandomVector,
    all_of,
    any_of,
    at_least,
    black_box,
)
from pyomo_sborm.modeling.walking import current_value
from pyomo_sborm.system.gates import Gate
from tests.plugins.models import snapshot, superquantile

SHARED = all_of(0, 1)
EITHER = any_of(0, 3)
EVENTS = {
    "series": any_of(0, 1, 2, 3),
    "parallel": all_of(0, 1, 2, 3),
    "two of four": at_least(2, 0, 1, 2, 3),
    "three of four": at_least(3, 0, 1, 2, 3),
    "cut-sets": any_of(all_of(0, 1), all_of(1, 2), all_of(2, 3)),
    "shared and": at_least(2, any_of(SHARED, 2), any_of(SHARED, 3), all_of(2, 3)),
    "shared or": any_of(all_of(EITHER, 1), at_least(2, EITHER, 2, 1)),
    "needed and optional": any_of(0, at_least(2, 0, 1, 2, 3), all_of(any_of(0, 2), 3)),
}


def system_values(item, values):
    if not isinstance(item, Gate):
        return values[item]
    return np.sort([system_values(child, values) for child in item.items], axis=0)[-item.threshold]


def transformed_and_solved(m, solver="highs"):
    pyo.TransformationFactory("sborm.extensive_form").apply_to(m)
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(m))


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("event", EVENTS)
def test_it_equals_enumeration(event, weighted):
    rng = np.random.default_rng([list(EVENTS).index(event), weighted])
    loads, coefficients, prices = rng.normal(5, 2, (4, 10)), rng.uniform(0.1, 1, (4, 3)), rng.uniform(1, 2, 3)
    weights = rng.dirichlet(np.ones(10)) if weighted else None
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), domain=pyo.Integers, bounds=(0, 9))
    m.cost = pyo.Objective(expr=sum(prices[i] * m.x[i] for i in m.x))
    m.v = RandomVector(dict(enumerate(loads)), weights=weights)
    states = {q: m.v[q] - sum(coefficients[q, i] * m.x[i] for i in m.x) for q in range(4)}
    m.safe = BufferedReliabilityConstraint(limit_states=states, failure=EVENTS[event], target=0.25)
    transformed_and_solved(m)
    designs = sorted(itertools.product(range(10), repeat=3), key=lambda x: prices @ x)
    best = next(
        x
        for x in designs
        if superquantile(system_values(EVENTS[event], loads - (coefficients @ x)[:, None]), 0.25, weights)
        <= 0
    )
    assert m.cost() == approx(prices @ best, rel=1e-4)


LOADS = np.random.default_rng(1).uniform(1, 5, (2, 12))


def two_loads(**bounds):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=3, **bounds)
    m.cost = pyo.Objective(expr=m.x)
    m.v = RandomVector({"a": LOADS[0], "b": LOADS[1]})
    return m


def test_nonlinear_limit_states_stay_exact(ipopt):
    m = two_loads(bounds=(0.5, 9))
    m.ratio = pyo.Expression(expr=m.v["a"] / m.x)
    m.safe = BufferedReliabilityConstraint(
        limit_states=[m.ratio**2 - 1, pyo.exp(m.v["b"] - m.x) - 2], target=0.3
    )
    pyo.TransformationFactory("sborm.extensive_form").apply_to(m)
    pyo.assert_optimal_termination(pyo.SolverFactory("ipopt", executable=ipopt).solve(m))

    def risk(x):
        return superquantile(np.maximum((LOADS[0] / x) ** 2 - 1, np.exp(LOADS[1] - x) - 2), 0.3)

    assert m.x.value == approx(optimize.brentq(risk, 0.5, 9), rel=1e-6)
    assert m.safe.evaluate().superquantile == approx(0, abs=1e-6)


def test_nonlinear_parallel_rows_admit_exactly_the_safe_designs():
    m = two_loads(bounds=(0.5, 9))
    m.safe = BufferedReliabilityConstraint(
        limit_states=[m.v["a"] / m.x - 1, m.v["b"] ** 2 - m.x**2], failure=all_of(0, 1), target=0.3
    )
    pyo.TransformationFactory("sborm.extensive_form").apply_to(m)
    edge = optimize.brentq(
        lambda x: superquantile(np.minimum(LOADS[0] / x - 1, LOADS[1] ** 2 - x**2), 0.3), 0.5, 9
    )
    for x, is_safe in [(0.99 * edge, False), (1.01 * edge, True), (9, True)]:
        m.x.fix(x)
        assert (
            pyo.check_optimal_termination(pyo.SolverFactory("highs").solve(m, load_solutions=False))
            == is_safe
        )


def parallel(m):
    m.safe = BufferedReliabilityConstraint(
        limit_states={k: m.v[k] - m.x for k in "ab"}, failure=all_of("a", "b"), target=0.3
    )
    return m


def test_big_m_needs_bounds_and_takes_them_from_rows_too():
    m = parallel(two_loads())
    before = snapshot(m)
    with pytest.raises(ModelingError, match=r"big-M.*'x' bounds"):
        transformed_and_solved(m)
    assert snapshot(m) == before
    m.range = pyo.Constraint(expr=(0, 2 * m.x, 30))
    transformed_and_solved(m)
    assert m.x.value == approx(superquantile(LOADS.min(axis=0), 0.3), rel=1e-4)
    assert m.x.bounds == (None, None)


def test_a_size_beyond_memory_is_refused_with_the_limit():
    m = two_loads()
    m.w = RandomVector({"load": stats.norm()}, size=10**9)
    m.safe = BufferedReliabilityConstraint(limit_states=m.w["load"] - m.x, target=0.1)
    with pytest.raises(ModelingError, match=r"limit of 2 GiB.*1,000,000,000 samples"):
        transformed_and_solved(m)
    with pytest.raises(ModelingError, match="limit of 1e-06 GiB"):
        pyo.TransformationFactory("sborm.extensive_form").apply_to(parallel(two_loads()), memory_limit=1e-6)


def test_a_black_box_is_refused():
    m = two_loads()
    box = black_box(lambda x, a: a - x, variables=m.x, random=m.v["a"])
    m.safe = BufferedReliabilityConstraint(limit_states=box, target=0.3)
    with pytest.raises(ModelingError, match="black box"):
        transformed_and_solved(m)


def test_a_sample_that_is_undefined_in_a_nonlinear_limit_state_is_named():
    m = two_loads(bounds=(1, 9))
    m.safe = BufferedReliabilityConstraint(limit_states={"g": pyo.log(m.v["a"] - 3) - m.x**2}, target=0.3)
    with pytest.raises(EvaluationError, match=r"'g'.*sample"):
        transformed_and_solved(m)


def test_a_recurrence_is_written_and_bounded_in_linear_time():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(1, 2), initialize=1.5)
    m.cost = pyo.Objective(expr=m.x)
    m.v = RandomVector({"load": [1.0, 2.0, 3.0, 4.0]})
    level = m.v["load"] / m.x
    for _ in range(60):  # 2**60 paths
        level = 0.25 * level + 0.75 * level
    m.safe = BufferedReliabilityConstraint(
        limit_states=[level - 2, m.v["load"] - m.x], cut_sets=[[0, 1]], target=0.5
    )
    pyo.TransformationFactory("sborm.extensive_form").apply_to(m)
    block = m.sborm_extensive_form.constraint["safe"]
    for variable in block.component_data_objects(pyo.Var):
        variable.value = 0
    # On the last sample the first limit state is at most 4 / 1 - 2, and the system's at least 4 / 2 - 2.
    assert current_value(block.limit_state[7].body) == approx(4 / 1.5 - 2 - 2)
