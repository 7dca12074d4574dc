"""A pickled ReliabilityConstraint still opens. `python -m tests.stored.test_conventional FILE` wrote it."""

import pickle
import sys
from pathlib import Path

import pyomo.environ as pyo
import pytest
from pyomo.version import version_info

from pyomo_sborm import RandomVector, ReliabilityConstraint


def build():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, 2000))
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    m.beta = pyo.Param(initialize=1.0, mutable=True)
    m.v = RandomVector({"load": list(range(1000))})
    m.one = ReliabilityConstraint(limit_states=m.v["load"] <= m.x[0], beta=m.beta)
    m.each = ReliabilityConstraint(
        [1, 2], limit_states=lambda m, i: m.v["load"] - m.x[i], target={1: 0.1, 2: 0.2}
    )
    return m


@pytest.mark.skipif(version_info[:2] < (6, 11), reason="an older Pyomo cannot read its own part")
def test_the_stored_model_follows_its_beta():
    m = pickle.loads(Path(__file__).with_name("conventional_1.pickle").read_bytes())
    m.beta = 0.0
    pyo.assert_optimal_termination(pyo.SolverFactory("sborm").solve(m))
    assert [x.value for x in m.x.values()] == pytest.approx([499, 899, 799])


if __name__ == "__main__":
    Path(sys.argv[1]).write_bytes(pickle.dumps(build(), protocol=4))
