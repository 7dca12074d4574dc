"""Executors that can be watched, and models to run on them."""

import multiprocessing
import os
import pickle
from concurrent.futures import Executor, ProcessPoolExecutor

import numpy as np
import pyomo.environ as pyo
from scipy import stats

from pyomo_sborm import BufferedReliabilityConstraint, RandomVector, black_box
from pyomo_sborm.evaluation.remote import worker
from pyomo_sborm.evaluation.sampling.drawn import DrawnSamples
from pyomo_sborm.evaluation.sampling.mapped import MappedFile

SIZE = 600_000
#: The blocks that this process has drawn since `watch_draws`.
DRAWS = []


def processes(method="fork", count=2, initializer=None):
    method = method if method in multiprocessing.get_all_start_methods() else "spawn"
    return ProcessPoolExecutor(count, multiprocessing.get_context(method), initializer)


def move_to_another_machine():
    """Hides the solve's files from this worker."""
    worker._Store._holds = lambda self, name: False
    restore = MappedFile.__setstate__
    MappedFile.__setstate__ = lambda self, state: restore(self, state | {"path": state["path"] + ".absent"})


def watch_draws():
    if not hasattr(DrawnSamples, "unwatched"):
        DrawnSamples.unwatched = DrawnSamples._draw
        DrawnSamples._draw = lambda self, number, outs: (DRAWS.append(number), self.unwatched(number, outs))
    DRAWS.clear()


def draws():
    return list(DRAWS)


def stores():
    return len(worker._stores)


def die(x, v):
    os._exit(1)


class Metered(Executor):
    """Records the bytes of each task, and every future."""

    def __init__(self, executor):
        self.executor, self._max_workers = executor, executor._max_workers
        self.sent, self.futures = [], []

    def submit(self, function, *args):
        self.sent.append(len(pickle.dumps(args)))
        self.futures.append(self.executor.submit(function, *args))
        return self.futures[-1]


def distributions():
    return {"a": stats.Normal(mu=2, sigma=0.3), "b": stats.lognorm(0.3)}


def data(size=SIZE):
    return dict(zip("ab", np.random.default_rng(0).lognormal(0, 0.3, (2, size))))


def model(source=None, function=None, target=1e-3, **options):
    """Two members in parallel, and a third failure mode that is nonlinear."""
    if source is None:
        source, options = distributions(), {"size": SIZE, **options}
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], bounds=(0.5, 9), initialize=4)
    m.cost = pyo.Objective(expr=m.x[0] + 1.5 * m.x[1])
    m.v = RandomVector(source, **options)
    a, b = m.v["a"], m.v["b"]
    both = a * b / m.x[0] - m.x[1]
    if function is not None:
        both = black_box(function, variables=m.x, random=m.v, name="frame")
    m.safe = BufferedReliabilityConstraint(
        limit_states={1: a - m.x[0], 2: b - m.x[1], 3: both}, cut_sets=[(1, 2), (3,)], target=target
    )
    return m


def solved(m, **options):
    """The design, and the extra information."""
    results = pyo.SolverFactory("sborm").solve(m, explore=False, **options)
    pyo.assert_optimal_termination(results)
    return [m.x[0].value, m.x[1].value], results.extra_info
