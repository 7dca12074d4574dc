"""Searches from several starts, here or on an executor's workers, and keeps the best design."""

from __future__ import annotations

import math
import time
from collections import Counter
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import takewhile

import numpy as np
import pandas as pd

from pyomo_sborm.algorithm.core.limits import Limits
from pyomo_sborm.algorithm.core.outcome import Ending, Outcome, Stop
from pyomo_sborm.algorithm.core.point import NO_SAMPLES
from pyomo_sborm.algorithm.core.problem import Problem, Translation
from pyomo_sborm.algorithm.core.settings import Settings
from pyomo_sborm.algorithm.explore.starts import latin_hypercube, spread_starts, varied_variables
from pyomo_sborm.algorithm.search.job import Job
from pyomo_sborm.algorithm.search.state import Search, UndefinedHost
from pyomo_sborm.algorithm.strategies.strategy import Solve, Strategy
from pyomo_sborm.arrays import Floats
from pyomo_sborm.errors import EvaluationError, ModelingError, SubsolverError
from pyomo_sborm.evaluation.highs_thread import on_a_fresh_thread
from pyomo_sborm.evaluation.memory import require_memory
from pyomo_sborm.evaluation.progress import duration, with_bar
from pyomo_sborm.evaluation.remote import ExecutorRunner
from pyomo_sborm.evaluation.runner import Runner
from pyomo_sborm.evaluation.system import UndefinedSample

# After the time limit, workers have this long to hand in the best designs that they hold.
_SECONDS_OF_GRACE = 1.0
# Spreading more at once would use up a time limit before their searches began.
_STARTS_PER_HYPERCUBE = 1000
# Without a time limit. More take hours even on the smallest model.
_MOST_STARTS = 10**6
_HEADER = f"\n{'start':>5}  {'status':<20}{'cost':>15}{'violation':>11}{'iterations':>12}{'seconds':>9}"


@dataclass
class _Attempt:
    outcome: Outcome
    #: Where the search began, on the host's constraints. None if it did not begin.
    start: Floats | None = None
    seconds: float = 0.0
    #: Why a function is undefined at the start.
    error: EvaluationError | None = None


class MultiStart(Strategy):
    """The first of the starts is the given one, so the result is never worse than that of one search.

    The inner solve may be sent to workers, so it must hold no Pyomo component.
    """

    @staticmethod
    def applies(job: Job) -> bool:
        return job.settings.starts > 1

    def __call__(self, job: Job, start: Floats) -> Outcome:
        if not self.applies(job):
            return self.inner(job, start)
        return _multi_start(self.inner, job, start, self.translation, self.note)


def _multi_start(
    solve: Solve, job: Job, start: Floats, translation: Translation, note: Callable[[str], None]
) -> Outcome:
    total, sense = job.settings.starts, translation.host.sense
    columns = 6 + 2 * len(varied_variables(job.problem))
    # The table of the starts has 8 bytes in a cell, and is copied once.
    require_memory(16 * columns * total, f"The table of starts={total:,}", "Give fewer starts.")
    finished: dict[int, _Attempt] = {}
    note(_HEADER)
    with suppress(Stop), closing(_attempts(solve, replace(job, observer=None), start)) as running:
        for number, attempt in with_bar(running, total, "sborm: starts"):
            finished[number] = attempt
            note(_line(number, attempt, sense))
            if total > _MOST_STARTS and job.limits.seconds_left == math.inf:
                raise ModelingError(
                    f"starts={total:,} needs about {duration(total * attempt.seconds)} on one core. Give "
                    f"at most {_MOST_STARTS:,}, or a time_limit=."
                )
    numbers = sorted(finished)
    attempts = [finished[number] for number in numbers]
    if len(attempts) < total:
        attempts.append(_Attempt(Outcome(Ending.TIME_LIMIT)))  # stands for all that there was no time for
    if (error := attempts[0].error) is not None and all(attempt.error for attempt in attempts):
        raise error
    outcomes = [attempt.outcome for attempt in attempts]
    counts: Counter[str] = Counter()
    for outcome in outcomes:
        counts.update(outcome.counts)
    rows = np.full(total, len(numbers))
    rows[numbers] = np.arange(len(numbers))
    table = _table(attempts, translation).take(rows).reset_index(drop=True).rename_axis("start")
    return replace(_best(outcomes, job.problem), counts=counts, starts=table)


def _starts(job: Job, first: Floats) -> Iterator[Floats]:
    yield first
    total, seed = job.settings.starts, job.settings.seed
    with suppress(Stop):
        master = job.new_highs_master()
        for cube, done in enumerate(range(1, total, _STARTS_PER_HYPERCUBE)):
            count = min(_STARTS_PER_HYPERCUBE, total - done)
            try:
                yield from spread_starts(job.problem, master, first, count, seed + (cube << 64))
            except SubsolverError:  # each search moves its own start onto the rows
                yield from latin_hypercube(job.problem, first, count, seed + (cube << 64))


def _attempts(solve: Solve, job: Job, first: Floats) -> Generator[tuple[int, _Attempt], None, None]:
    """Each start's number and attempt, as they finish. Those that there is no time for are left out."""
    problem, settings, limits = job.problem, job.settings, job.limits
    in_time = takewhile(lambda _: limits.seconds_left > 0, _starts(job, first))
    # Any other master is a Pyomo model, which stays here. Its sweeps still go to the workers.
    if not isinstance(job.runner, ExecutorRunner) or job.external_master is not None:
        yield from enumerate(_attempt(solve, job, start) for start in in_time)
        return

    def checkpoint() -> None:
        if limits.is_overdue(_SECONDS_OF_GRACE):
            limits.expire()

    works = (partial(_attempt_on_worker, solve, problem, settings, limits, start) for start in in_time)
    yield from job.runner.each(works, [problem.host], checkpoint)


def _attempt_on_worker(
    solve: Solve,
    problem: Problem,
    settings: Settings,
    limits: Limits,
    start: Floats,
    has_ended: Callable[[], bool],
) -> _Attempt:
    limits = limits.until(has_ended)
    for system in problem.systems:
        # A worker that lacks samples asks for them now, before there is any work to lose.
        system.samples.read(0, 1, system.function.columns)
        system.samples.weights(0, 1)

    def search() -> _Attempt:
        with closing(Runner(1, limits.check_time)) as runner, limits.interrupting():
            return _attempt(solve, Job(problem, settings, runner, limits), start)

    return on_a_fresh_thread(search)


def _attempt(solve: Solve, job: Job, start: Floats) -> _Attempt:
    began, attempt = time.perf_counter(), _Attempt(Outcome(Ending.UNDEFINED_START))
    try:
        # The search begins with this same projection.
        attempt.start = Search(job, start).first_design()
        attempt.outcome = solve(job, start)
    except (UndefinedHost, UndefinedSample) as error:
        attempt.error = error.with_traceback(None)
    except Stop as stop:
        attempt.outcome = Outcome(stop.ending, detail=stop.detail)
    attempt.seconds = time.perf_counter() - began
    return attempt


def _best(outcomes: list[Outcome], problem: Problem) -> Outcome:
    """The best outcome, the earliest among equals. It has converged only if no start was cut short."""

    def rank(outcome: Outcome) -> tuple[int, float]:
        if outcome.ending is Ending.UNBOUNDED:
            return 0, 0.0
        if outcome.feasible:
            return 1, outcome.cost
        if outcome.ending is Ending.TARGET_UNREACHABLE:
            return 2, outcome.violation
        if outcome.ending is not Ending.HOST_INFEASIBLE:
            return 4, 0.0
        if outcome.x is None:
            return 3, math.inf
        return 3, float(problem.host.functions.values(outcome.x, NO_SAMPLES)[:-1].max(initial=0))

    best, endings = min(outcomes, key=rank), {outcome.ending for outcome in outcomes}
    for limit in (Ending.TIME_LIMIT, Ending.ITERATION_LIMIT):
        if limit in endings and best.ending is not Ending.UNBOUNDED:
            kept = best if best.feasible else Outcome(limit, history=best.history)
            return replace(kept, ending=limit, sensitivities=None, is_proven=False, detail="")
    return best


def _line(number: int, attempt: _Attempt, sense: int) -> str:
    outcome = attempt.outcome
    cost, violation = (
        ("-", "-") if outcome.x is None else (f"{sense * outcome.cost:.8g}", f"{outcome.violation:.2g}")
    )
    return (
        f"{number:>5}  {outcome.ending.value:<20}{cost:>15}{violation:>11}"
        f"{outcome.counts['outer_loops']:>12}{attempt.seconds:>9.3f}"
    )


def _table(attempts: list[_Attempt], translation: Translation) -> pd.DataFrame:
    outcomes = [attempt.outcome for attempt in attempts]
    summary = {
        "status": [outcome.ending.value for outcome in outcomes],
        "cost": [translation.host.sense * outcome.cost for outcome in outcomes],
        "feasible": [outcome.feasible for outcome in outcomes],
        "violation": [np.nan if outcome.x is None else outcome.violation for outcome in outcomes],
        "iterations": [outcome.counts["outer_loops"] for outcome in outcomes],
        "seconds": [attempt.seconds for attempt in attempts],
    }
    varied = varied_variables(translation.problem)
    names = [translation.host.variables[position].name for position in varied]

    def values(label: str, designs: list[Floats | None]) -> pd.DataFrame:
        rows = [np.full(len(varied), np.nan) if x is None else x[varied] + 0.0 for x in designs]
        return pd.DataFrame(np.array(rows), columns=[f"{label} {name}" for name in names])

    starts = values("start", [attempt.start for attempt in attempts])
    finals = values("final", [outcome.x for outcome in outcomes])
    return pd.concat([pd.DataFrame(summary), starts, finals], axis=1)
