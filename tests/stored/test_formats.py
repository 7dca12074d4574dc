"""Models pickled in every released format still open, and solve as a freshly built one does.

The files are never rewritten. For a new format, add one with `python -m tests.stored.test_formats FILE`.
"""

import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.version import version_info
from scipy import stats

from pyomo_sborm import (
    BufferedReliabilityConstraint,
    ModelingError,
    RandomVector,
    any_of,
    at_least,
    black_box,
    lognormal,
)

SIZE = 2048
# Each format, and the Pyomo that wrote its file. An older one cannot read its own part.
FORMATS = {1: (6, 11)}


def stress(area, load):
    return load / area


def build():
    steps = (np.arange(SIZE) + 0.5) / SIZE
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0.5, 20))
    m.cost = pyo.Objective(expr=m.x[0] + 2 * m.x[1] + 3 * m.x[2])
    m.allowed = pyo.Param(initialize=0.1, mutable=True)
    m.data = RandomVector({"load": -np.log(steps)}, weights=1 + steps)
    m.drawn = RandomVector(
        {"a": stats.Normal(mu=1, sigma=0.1), "b": lognormal(1, 0.2), "c": stats.uniform(1, 1)},
        correlation={("a", "b"): 0.5},
        size=SIZE,
        seed=3,
    )
    m.even = RandomVector({"load": stats.gumbel_r(2, 0.3)}, size=SIZE, sampling="sobol")
    states = {name: m.data["load"] - m.x[i] * m.drawn[name] for i, name in enumerate("abc")}
    m.voting = BufferedReliabilityConstraint(
        limit_states=states, failure=any_of("c", at_least(2, "a", "b", "c")), target=m.allowed
    )
    m.each = BufferedReliabilityConstraint(
        [0, 1],
        limit_states=lambda m, i: [black_box(stress, variables=m.x[i], random=m.even["load"]) - 2],
        target=0.1,
    )
    return m


def solved(m):
    pyo.assert_optimal_termination(pyo.SolverFactory("sborm").solve(m))
    return [x.value for x in m.x.values()]


@pytest.mark.parametrize("version", FORMATS)
def test_a_stored_model_opens_whole(version):
    if version_info < FORMATS[version]:
        pytest.skip("written by a later Pyomo")
    stored = pickle.loads((Path(__file__).parent / f"format_{version}.pickle").read_bytes())
    fresh = build()
    for name in ("data", "drawn", "even"):
        pd.testing.assert_frame_equal(stored.component(name).to_frame(), fresh.component(name).to_frame())
    assert [x.value for x in stored.x.values()] == pytest.approx(solved(fresh), rel=1e-4)
    assert "optimized on" in str(stored.voting.evaluate())
    stored.allowed = fresh.allowed = 0.08
    assert solved(stored) == pytest.approx(solved(fresh), rel=1e-4)


def test_a_newer_format_is_refused():
    m = build()
    m.each[1]._format_version = 99
    with pytest.raises(ModelingError, match=r"format 99.*Upgrade"):
        pickle.loads(pickle.dumps(m))


if __name__ == "__main__":
    from tests.stored import test_formats  # under this name, so that the pickle can find `stress`

    model = test_formats.build()
    solved(model)
    with open(sys.argv[1], "xb") as file:
        pickle.dump(model, file)
