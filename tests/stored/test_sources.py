"""Pickles of format 1 with each kind of source and failure event open with the samples that they had.

The files are never rewritten. They were written by the release, with `python -m tests.stored.test_sources`.
"""

import os
import pickle
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.version import version_info
from scipy import stats

from pyomo_sborm import BufferedReliabilityConstraint, RandomVector, disconnected, gumbel, weibull

FOLDER = Path(__file__).parent / "sources_1"
SIZE = 256

pytestmark = pytest.mark.skipif(version_info < (6, 11), reason="written by a later Pyomo")


def sized(vector, target=0.1):
    m = pyo.ConcreteModel()
    m.v = vector
    m.x = pyo.Var(list(m.v), bounds=(-50, 50))
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    m.safe = BufferedReliabilityConstraint(limit_states={k: m.v[k] - m.x[k] for k in m.v}, target=target)
    return m


def network():
    graph = nx.cycle_graph(4)
    m = sized(RandomVector({edge: stats.norm(1, 0.3) for edge in graph.edges}, size=SIZE))
    m.del_component("safe")
    states = {(b, a): m.v[a, b] - m.x[a, b] for a, b in graph.edges}
    m.safe = BufferedReliabilityConstraint(limit_states=states, failure=disconnected(graph, 0, 2), target=0.1)
    return m


def mapped():
    loads = np.load("loads.npy", mmap_mode="r")
    loads.filename = "loads.npy"  # so that the pickle opens in any checkout
    return sized(RandomVector({"dead": loads[:, 0], "live": loads[:, 1]}, likelihood_ratios=loads[:, 2]))


def newer_distributions():
    normal = stats.Normal(mu=1, sigma=2)
    laws = {
        "normal": normal,
        "uniform": stats.Uniform(a=1, b=3),
        "truncated": stats.truncate(normal, 0, 3),
        "mixture": stats.Mixture([normal, stats.Normal(mu=4, sigma=1)], weights=[0.7, 0.3]),
    }
    return sized(RandomVector(laws, size=SIZE, seed=5))


def other_distributions():
    laws = {
        ("a", "b"): stats.multivariate_normal([0, 1], [[1, 0.5], [0.5, 2]]),
        "count": stats.poisson(4),
        "gumbel": gumbel(3, 1),
        "weibull": weibull(3, 1),
    }
    return sized(RandomVector(laws, size=SIZE, seed=6))


BUILDERS = [network, mapped, newer_distributions, other_distributions]


def solved(m):
    pyo.assert_optimal_termination(pyo.SolverFactory("sborm").solve(m))
    return m.cost()


@pytest.mark.parametrize("build", BUILDERS, ids=lambda build: build.__name__)
def test_a_stored_model_has_its_samples_and_its_optimum(build, monkeypatch):
    monkeypatch.chdir(FOLDER)
    stored = pickle.loads(Path(f"{build.__name__}.pickle").read_bytes())
    samples = np.load(f"{build.__name__}_samples.npy")
    np.testing.assert_allclose(stored.v.to_frame(), samples, rtol=1e-9)
    pd.testing.assert_frame_equal(stored.v.to_frame(), build().v.to_frame())
    cost = stored.cost()
    assert solved(stored) == pytest.approx(cost, rel=1e-4)


if __name__ == "__main__":
    FOLDER.mkdir()
    os.chdir(FOLDER)
    rng = np.random.default_rng(0)
    np.save("loads.npy", np.column_stack([rng.exponential(size=(SIZE, 2)), rng.uniform(0.5, 1.5, SIZE)]))
    for builder in BUILDERS:
        model = builder()
        solved(model)
        Path(f"{builder.__name__}.pickle").write_bytes(pickle.dumps(model))
        np.save(f"{builder.__name__}_samples.npy", model.v.to_frame().to_numpy())
