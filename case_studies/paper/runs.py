"""Solves one of the paper's problems and measures what the paper measures."""

import time
from typing import NamedTuple

import pandas as pd
import pyomo.environ as pyo

from case_studies.paper.problems import model


class Run(NamedTuple):
    """Our seconds are processor time on one thread, which other work on the machine disturbs least."""

    seconds: float
    outer_loops: int
    serious_steps: int
    limit_state_evaluations: int | None
    gradient_evaluations: int | None
    design: tuple[float, ...]
    cost: float
    buffered_probability: float
    failure_probability: float


def run(name: str, method: str, target: float = 1e-3, start: dict | None = None, **options) -> Run:
    """From `start`, which holds values by variable name, or else from the midpoint."""
    m = model(name, target)
    for variable, value in (start or {}).items():
        m.find_component(variable).set_value(value)
    return _solved(m, method, target, **options)[0]


def run_from_starts(name: str, method: str, count: int) -> tuple[Run, pd.DataFrame]:
    """The best design with the time and counts of all starts together, and the table of starts."""
    best, results = _solved(model(name), method, 1e-3, starts=count)
    return best, results.extra_info.starts


def best_run(name: str, method: str, count: int) -> Run:
    """The best of several starts, run again by itself for its time and counts."""
    if count == 1:
        return run(name, method)
    starts = run_from_starts(name, method, count)[1]
    best = starts.loc[starts.cost[starts.feasible].idxmin()]
    start = {key.removeprefix("start "): value for key, value in best.items() if key.startswith("start ")}
    return run(name, method, start=start)


def _solved(m: pyo.ConcreteModel, method: str, target: float, **options):
    is_published = method == "proximal_bundle"
    options |= {"polish": False} if is_published else {}
    began = time.process_time()
    results = pyo.SolverFactory("sborm").solve(m, method=method, threads=1, **options)
    seconds = time.process_time() - began
    # The published method stops by its own rule, which seldom earns a claim of optimality.
    if not (is_published and results.solver.termination_condition == pyo.TerminationCondition.minStepLength):
        pyo.assert_optimal_termination(results)
    found = m.safe.evaluate()
    if found.buffered_probability > target * (1 + 1e-6):
        raise RuntimeError(
            f"{method} called a design of the {m.name} solved that misses its target:\n{found}"
        )
    counts = (results.extra_info.counts.get(field, 0) for field in Run._fields[1:5])
    design = tuple(variable.value for variable in m.component_data_objects(pyo.Var))
    return Run(
        seconds, *counts, design, m.cost(), found.buffered_probability, found.failure_probability
    ), results
