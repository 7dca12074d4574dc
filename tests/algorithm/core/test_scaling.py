import numpy as np
import pyomo.environ as pyo

from pyomo_sborm.algorithm.core.point import Entries
from pyomo_sborm.algorithm.core.problem import translate
from pyomo_sborm.algorithm.core.scaling import sizes_at


def test_a_flow_from_plants_that_are_all_but_off_takes_its_size_from_the_limit_states():
    m = pyo.ConcreteModel()
    m.share, m.flow = pyo.Var(range(2), bounds=(0, 1)), pyo.Var()
    m.cost = pyo.Objective(expr=sum(m.share.values()))
    m.whole = pyo.Constraint(expr=sum(m.share.values()) == 1)
    m.row = pyo.Constraint(expr=m.flow == 1e-6 * m.share[0] + 0.3 * m.share[1])
    translation = translate(m)
    x = np.array([{"share[0]": 1, "share[1]": 0, "flow": 1e-6}[v.name] for v in translation.host.variables])
    none = Entries(np.empty(0, int), np.empty(0, int), np.empty(0))
    sizes = sizes_at(translation.problem, x, none, np.zeros(1), np.zeros(1, bool), x, caps=np.full(3, 2.0))
    assert sizes.min() >= 0.01
