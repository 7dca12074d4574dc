import pickle

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_sborm import BufferedReliabilityConstraint, ModelingError, RandomVector, maximum, minimum


def solved(m, **options):
    return pyo.SolverFactory("sborm").solve(m, **options).solver.termination_condition.value


def test_items_come_in_any_container():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2, 3], initialize={1: 4.0, 2: -1.0, 3: 2.0})
    m.y = pyo.Var(initialize=7.0)
    m.p = pyo.Param(initialize=3.0, mutable=True)
    for items in (m.x, dict(m.x), list(m.x.values()), (x for x in m.x.values()), m.x[:]):
        assert pyo.value(maximum(items)) == 4
    assert pyo.value(minimum(np.float32(1), m.x[3], m.p)) == 1
    assert maximum(m.y) is m.y
    assert maximum(1, 2.5) == 2.5
    m.y.setub(minimum(m.p, 5))
    m.p = 9
    assert m.y.ub == 5


@pytest.mark.parametrize(
    "items", [(), ([],), (1, None), (1, float("nan")), ("ab",), (0, np.ones(3)), (0, True)]
)
def test_bad_items_are_refused(items):
    with pytest.raises(ModelingError, match="maximum was given"):
        maximum(*items)


@pytest.mark.parametrize("subsolver", [None, "ipopt"])
def test_kinks_of_the_design(subsolver):
    if subsolver and not pyo.SolverFactory(subsolver).available(exception_flag=False):
        pytest.skip("needs Ipopt")
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], bounds=(0, 10))
    m.cost = pyo.Objective(expr=maximum(m.x[0] ** 2, m.x[0] - 5, 0.1) + m.x[1])
    m.row = pyo.Constraint(expr=minimum(m.x[0] + m.x[1], 8) >= 3)
    m = pickle.loads(pickle.dumps(m.clone()))
    assert solved(m, subsolver=subsolver) == "locallyOptimal"
    assert pyo.value(m.cost) == pytest.approx(2.75, rel=1e-5)


def test_a_maximum_of_many_random_items_stays_exact():
    loads = np.random.default_rng(0).normal(5, 1, (200, 80))
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.cost = pyo.Objective(expr=m.x)
    m.v = RandomVector(loads)
    m.safe = BufferedReliabilityConstraint(limit_states=maximum(v - m.x for v in m.v.values()), target=0.5)
    assert solved(m) == "optimal"
    assert m.x.value == pytest.approx(np.sort(loads.max(axis=1))[100:].mean(), rel=1e-6)


def test_the_extensive_form_spells_them_for_other_solvers(tmp_path):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 10), initialize=3)
    m.cost = pyo.Objective(expr=m.x)
    m.v = RandomVector({"load": [1.0, 6.0]})
    state = maximum(m.v["load"] - m.x, minimum(-1, 2 - m.x**2), -5)
    m.safe = BufferedReliabilityConstraint(limit_states=state, target=0.5)
    pyo.TransformationFactory("sborm.extensive_form").apply_to(m)
    m.write(str(tmp_path / "model.nl"))
    block = m.sborm_extensive_form.constraint["safe"]
    block.quantile.value = 0
    block.overshoot.set_values({0: 0, 1: 0})
    assert [-row.uslack() for row in block.limit_state.values()] == pytest.approx([-2, 3])
