import pyomo.environ as pyo
from pytest import approx

from pyomo_sborm import BufferedReliabilityConstraint, RandomVector, frontier
from tests.plugins.models import A, capacity_cost, capacity_model, solve, superquantile


def deep(expression):
    """The same value, with 2 ** 400 paths to it."""
    for _ in range(400):
        expression = 0.5 * expression + expression / 2
    return expression


def test_a_deep_limit_state_is_cloned():
    m = capacity_model()
    m.safe.limit_states["g"] = deep(m.v["a"] - m.x - m.y)
    solve(copy := m.clone())
    assert copy.cost() == approx(capacity_cost())
    assert m.x.value is None


def test_the_frontier_of_a_model_that_is_deep_everywhere():
    m = capacity_model()
    m.safe.limit_states["g"] = deep(m.v["a"] - m.x - m.y)
    m.limit.set_value(deep(m.y) <= m.cap)
    m.cost.set_value(deep(2 * m.x + m.y))
    assert frontier(m, [0.1, 0.2])["cost"].tolist() == approx([capacity_cost(0.1), capacity_cost(0.2)])


def test_the_clone_of_one_member_is_a_model():
    m = pyo.ConcreteModel()
    m.site = pyo.Block([1, 2])
    site = m.site[1]
    site.x, site.v = pyo.Var(bounds=(0, 30)), RandomVector({"a": A})
    site.cost = pyo.Objective(expr=site.x)
    site.safe = BufferedReliabilityConstraint(limit_states=site.v["a"] - site.x, target=0.1)
    solve(copy := site.clone())
    assert copy.x.value == approx(superquantile(A, 0.1))
    assert copy.safe.evaluate().buffered_probability == approx(0.1, rel=1e-4)
    assert frontier(copy, [0.2])["cost"].tolist() == approx([superquantile(A, 0.2)])
    pyo.TransformationFactory("sborm.linearize").apply_to(copy)
    assert not copy.safe.active
    assert site.x.value is None and copy.parent_component() is None
