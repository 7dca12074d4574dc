"""Runs a black box that has a ledger, a point at a time. Nothing else calls the function of such a box.

Points have a row for each variable and then each random entry.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING

import numpy as np

from pyomo_sborm.arrays import Floats
from pyomo_sborm.errors import EvaluationError, FileFormatError
from pyomo_sborm.evaluation.black_box import Signature
from pyomo_sborm.evaluation.deadline import check_deadline, seconds_left
from pyomo_sborm.evaluation.programs.box_function import UnusableResult, call
from pyomo_sborm.evaluation.runs.ledger import Ledger
from pyomo_sborm.evaluation.runs.record import Run
from pyomo_sborm.evaluation.tally import count, tallying

if TYPE_CHECKING:
    from pyomo_sborm.evaluation.surrogate.surrogate import Surrogate

#: Gives the runs at these points as they finish. It takes a point only when it is about to run it.
RunAll = Callable[[Signature, Iterable[Floats]], Generator[Run, None, None]]

_run_all: ContextVar[RunAll | None] = ContextVar("run_all", default=None)

# Of an output's size. It allows for an iterative solver, and for a spreadsheet that has cut digits.
_SAME_RESULT = 1e-5
_LONGEST_REASON = 300
_NOT_FINITE = "an output is NaN or infinite"


@contextmanager
def running_on(run_all: RunAll) -> Iterator[None]:
    token = _run_all.set(run_all)
    try:
        yield
    finally:
        _run_all.reset(token)


def points_of(x: Floats, random: Floats) -> Floats:
    return np.vstack([np.broadcast_to(x[:, None], (len(x), random.shape[1])), random])


def ledger_of(signature: Signature) -> Ledger:
    assert signature.ledger is not None
    return signature.ledger


def surrogate_at(signature: Signature, points: Floats) -> Surrogate:
    """It is refused for points that it can know nothing of."""
    ledger = ledger_of(signature)
    if untried := ledger.surrogate.untried_inputs(points):
        raise EvaluationError(
            f"The surrogate of black box '{ledger.name}' cannot tell what another value of "
            f"'{ledger.inputs[untried[0]]}' does, since all its runs had the same. Solve again first, "
            "with some budget left."
        )
    return ledger.surrogate


def run_one(signature: Signature, point: Floats) -> Run:
    x, random = np.split(point, [signature.variable_count])
    began, failure = time.perf_counter(), ""
    try:
        with tallying():  # the run is counted where it is kept
            outputs = call(signature, "function", x, (), random[:, None])[:, 0]
    except UnusableResult:
        raise
    except EvaluationError as error:
        outputs = np.full(signature.output_count, np.nan)
        failure = f"{type(error.__cause__).__name__}: {error.__cause__}"[:_LONGEST_REASON]
    if not failure and not np.isfinite(outputs).all():
        failure = _NOT_FINITE
    return Run(tuple(point.tolist()), tuple(outputs.tolist()), time.perf_counter() - began, failure)


def run_new(signature: Signature, points: Floats, repeats_failed: bool = False) -> None:
    """Runs the points that the ledger lacks, as far as the budget goes, and keeps each as it finishes."""
    ledger = ledger_of(signature)
    ledger.open_record()
    known = {inputs: ledger.latest.get(inputs) for inputs in map(tuple, points.T.tolist())}
    new = [inputs for inputs, run in known.items() if run is None or (repeats_failed and run.failure)]
    confirm(signature)
    _run(signature, new, ledger.add)


def confirm(signature: Signature) -> None:
    """Repeats one of the runs that were taken over. Names cannot show that the function is still the same."""
    ledger = ledger_of(signature)
    if ledger.is_confirmed or not (good := ledger.good_runs):
        ledger.is_confirmed = True
        return
    table = np.array([run.outputs for run in good])

    def compare(run: Run) -> None:
        allowed = _SAME_RESULT * np.maximum(np.abs(table[-1]), np.median(np.abs(table), axis=0))
        if not (np.abs(run.outputs - table[-1]) <= allowed).all():
            source = "its pickle" if ledger.path is None else f"record='{ledger.path}'"
            raise FileFormatError(
                f"The runs in {source} are from another black box than '{ledger.name}', or the function has "
                f"changed: at {list(run.inputs)} they have {table[-1].tolist()}, and it now gives "
                f"{run.failure or list(run.outputs)}. Build the box with another record=, or restore "
                "the function."
            )
        ledger.is_confirmed = True
        ledger.add(run)

    _run(signature, [good[-1].inputs], compare)


def recorded_values(signature: Signature, points: Floats) -> Floats:
    """Outputs by points, for a box with a record and no budget. A run that has raised is tried again."""
    ledger, wanted = ledger_of(signature), list(map(tuple, points.T.tolist()))
    ledger.open_record()
    confirm(signature)

    def keep(run: Run) -> None:
        ledger.add(run)
        if _has_raised(run):
            raise EvaluationError(
                f"The function of black box '{ledger.name}' raised at {list(run.inputs)}: {run.failure}. "
                "To have the solver step back from a design instead, return NaN there."
            )

    known = {inputs: ledger.latest.get(inputs) for inputs in wanted}
    _run(signature, [inputs for inputs, run in known.items() if run is None or _has_raised(run)], keep)
    return np.array([ledger.latest[inputs].outputs for inputs in wanted]).reshape(-1, len(ledger.outputs)).T


def _has_raised(run: Run) -> bool:
    return run.failure not in ("", _NOT_FINITE)


def _run(signature: Signature, points: list[tuple[float, ...]], keep: Callable[[Run], None]) -> None:
    ledger = ledger_of(signature)

    def allowed() -> Iterator[Floats]:
        for point in points:
            if seconds_left() <= 0 or not ledger.spend():
                return
            yield np.array(point)

    done = 0
    with closing((_run_all.get() or _run_here)(signature, allowed())) as runs:
        for run in runs:
            count({"black_box_function_calls": 1, "black_box_function_samples": 1})
            keep(run)
            done += 1
    if done < len(points):
        check_deadline()


def _run_here(signature: Signature, points: Iterable[Floats]) -> Generator[Run, None, None]:
    return (run_one(signature, point) for point in points)
