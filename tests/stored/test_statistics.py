"""A model with statistics, `maximum` and a variable target, as it was first pickled.

The file is never rewritten. It was made with `python -m tests.stored.test_statistics FILE`.
"""

import pickle
import sys
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.version import version_info

from pyomo_sborm import BufferedReliabilityConstraint, RandomVector, expectation, maximum, superquantile


def build():
    m = pyo.ConcreteModel()
    m.x, m.p = pyo.Var(bounds=(0, 20), initialize=2), pyo.Var(bounds=(0.2, 0.9), initialize=0.5)
    m.tail = pyo.Param(initialize=0.1, mutable=True)
    m.v = RandomVector({"load": -np.log((np.arange(512) + 0.5) / 512)})
    shortage = maximum(0, m.v["load"] - m.x)
    m.cost = pyo.Objective(expr=m.x + 2 * m.p + expectation(shortage) + 0.2 * superquantile(shortage, m.tail))
    m.safe = BufferedReliabilityConstraint(limit_states=m.v["load"] - m.x, target=m.p)
    return m


@pytest.mark.skipif(version_info < (6, 11), reason="written by a later Pyomo")
def test_the_stored_model_opens_whole():
    stored, fresh = pickle.loads((Path(__file__).parent / "statistics_1.pickle").read_bytes()), build()
    assert stored.cost() == pytest.approx(fresh.cost())
    for m in (stored, fresh):
        m.tail = 0.3
        pyo.assert_optimal_termination(pyo.SolverFactory("sborm").solve(m))
    assert stored.cost() == pytest.approx(fresh.cost())


if __name__ == "__main__":
    with open(sys.argv[1], "xb") as file:
        pickle.dump(build(), file)
