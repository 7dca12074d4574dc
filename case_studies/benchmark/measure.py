"""Measures one contender on one case, in a process of its own."""

import gc
import multiprocessing
import resource
import statistics
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import ApplicationError

from case_studies.benchmark.cases import CASES, Case
from pyomo_sborm import ModelingError

REPEATS, ENOUGH_SECONDS = 5, 5.0


class Measurement(NamedTuple):
    cost: float
    #: The superquantile, and the furthest that a variable lies outside its bounds.
    superquantile: float
    out_of_bounds: float
    first_seconds: float
    seconds: float
    peak_bytes: int
    read_seconds: float | None


def measured(name: str, contender: str, limit: float) -> Measurement | str:
    """A measurement, or why there is none."""
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_send_measurement, args=(name, contender, sender))
    process.start()
    sender.close()
    try:
        if receiver.poll(limit):
            return receiver.recv()
        process.terminate()
        return f"over {limit:g} s"
    except EOFError:
        return "failed"
    finally:
        process.join()


def _send_measurement(name: str, contender: str, sender) -> None:
    try:
        sender.send(_measure(name, contender))
    except ModuleNotFoundError as error:
        sender.send(f"{error.name} is not installed")
    except ApplicationError:
        sender.send("its executable is missing")
    except ModelingError:
        if contender != "extensive form":
            raise
        sender.send("does not fit")


def _measure(name: str, contender: str) -> Measurement:
    case = CASES[name][0]()
    times: list[float] = []
    with ExitStack() as stack:
        options = _options(contender, stack)
        while len(times) < REPEATS and sum(times) < ENOUGH_SECONDS:
            run = _prepared(case, contender, options)
            began = time.perf_counter()
            x = run()
            times.append(time.perf_counter() - began)
            del run
            gc.collect()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    lower, upper = np.array([variable.bounds for variable in _variables(case.build())], float).T
    outside = np.fmax.reduce(np.append(lower - x, x - upper), initial=0.0)  # an absent bound is NaN
    read = min(_bare_read(case) for _ in range(REPEATS)) if case.samples else None
    return Measurement(
        case.cost(x), case.superquantile(x), outside, times[0], statistics.median(times), peak, read
    )


def _options(contender: str, stack: ExitStack) -> dict:
    if contender == "sborm on Dask":
        from dask.distributed import Client

        client = Client(threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
        return {"executor": stack.enter_context(client)}
    return {"threads": 1} if contender == "sborm on one thread" else {}


def _prepared(case: Case, contender: str, options: dict) -> Callable[[], np.ndarray]:
    """The call to time. A Pyomo model is built anew for each, so that nothing compiled is reused."""
    if contender in case.rivals:
        return case.rivals[contender]
    model = case.build()
    variables = _variables(model)

    def run() -> np.ndarray:
        if contender == "extensive form":
            pyo.TransformationFactory("sborm.extensive_form").apply_to(model)
        solver = pyo.SolverFactory("highs" if contender == "extensive form" else "sborm")
        pyo.assert_optimal_termination(solver.solve(model, **options))
        return np.array([variable.value for variable in variables])

    return run


def _variables(model: pyo.ConcreteModel) -> list:
    return list(model.component_data_objects(pyo.Var))


def _bare_read(case: Case) -> float:
    began = time.perf_counter()
    for column in case.samples.values():
        column.max()
    return time.perf_counter() - began
