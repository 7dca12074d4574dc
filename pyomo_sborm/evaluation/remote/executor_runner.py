"""The runner for `executor=`."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable, Generator, Iterable
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any, NoReturn

import numpy as np

from pyomo_sborm.arrays import Floats
from pyomo_sborm.errors import SbormError
from pyomo_sborm.evaluation.black_box import Signature
from pyomo_sborm.evaluation.deadline import Deadline, check_deadline, keeping, seconds_left
from pyomo_sborm.evaluation.programs.box_runs import run_one, running_on
from pyomo_sborm.evaluation.remote.dispatch import Dispatcher, Order
from pyomo_sborm.evaluation.remote.messages import Work
from pyomo_sborm.evaluation.runner import (
    PerSample,
    Result,
    Runner,
    Task,
    run_counted,
    segment_count,
    segments_of,
    spreading,
)
from pyomo_sborm.evaluation.runs.record import Run
from pyomo_sborm.evaluation.sampling.samples import Samples
from pyomo_sborm.evaluation.tally import count, tallying

# More in one call would save little, and hold more tails in memory at once.
_MOST_SEGMENTS_PER_CALL = 8
# Past the time limit, a worker goes on in calls this long until it hears that the solve has ended.
_SECONDS_OF_OVERTIME = 0.25


def remote_runner(executor: Any, checkpoint: Callable[[], None]) -> ExecutorRunner:
    """Closing the runner releases what it has placed on the workers, and leaves the executor running."""
    return ExecutorRunner(Dispatcher(executor), checkpoint)


class ExecutorRunner(Runner):
    def __init__(self, dispatcher: Dispatcher, checkpoint: Callable[[], None]) -> None:
        super().__init__(1, checkpoint)
        self._dispatcher = dispatcher
        self._held.callback(dispatcher.close)
        self._held.enter_context(spreading(self._spread))
        self._held.enter_context(running_on(self._run_all))
        self._segments_per_call: dict[int, int] = {}
        self._without_ledger: dict[Signature, Signature] = {}

    @property
    def slots(self) -> int:
        return self._dispatcher.slots()

    def each(
        self, works: Iterable[Work], shared: Iterable[object], checkpoint: Callable[[], None]
    ) -> Generator[tuple[int, Any], None, None]:
        """Each work's position and result, as they finish. A work is taken only when a worker is free.

        The `shared` objects in them reach each worker once.
        """
        for item in shared:
            self._dispatcher.place(item)
        return self._dispatcher.run(map(Order, works), self._dispatcher.slots(), checkpoint, in_order=False)

    def _results(
        self, task: Task[Result], samples: Samples, thread_safe: bool
    ) -> Generator[tuple[Result, Counter[str]], None, None]:
        slots, total = self._dispatcher.slots(), segment_count(samples)
        if not thread_safe and (total < 2 * slots or _keeps_runs(task)):
            # Too few segments to occupy the workers, or runs to be kept here: each call is spread instead.
            yield from super()._results(task, samples, thread_safe)
            return
        # Fixed for the solve, so that a worker is asked for the same segments each time.
        fitting = min(max(total // (2 * slots), 1), _MOST_SEGMENTS_PER_CALL)
        length = self._segments_per_call.setdefault(total, fitting) if thread_safe else 1
        segments = segments_of(samples)
        batches = iter(lambda: list(islice(segments, length)), [])
        orders = (
            Order(
                partial(_run_segments, task, samples, batch, seconds_left()),
                scope := (batch[0][0], batch[-1][1]),
                (id(samples), scope) if thread_safe else None,
            )
            for batch in batches
        )
        with closing(self._dispatcher.run(orders, 2 * slots, self.checkpoint, in_order=True)) as replies:
            for _, results in replies:
                yield from results

    def _run_all(self, signature: Signature, points: Iterable[Floats]) -> Generator[Run, None, None]:
        """Runs that have begun are awaited even past the time limit, so that none is lost."""
        bare = self._without_ledger.setdefault(signature, replace(signature, ledger=None))
        works = (partial(_run_on_worker, bare, point) for point in points)
        with closing(self.each(works, [bare], lambda: None)) as replies:
            yield from (run for _, run in replies)

    def _spread(self, function: PerSample, table: Floats) -> Floats:
        slots = self._dispatcher.slots()
        shares = np.array_split(table, max(1, min(slots, table.shape[1])), axis=1)
        orders = (Order(partial(_run_share, function, share)) for share in shares)
        parts = []
        for _, (part, counts) in self._dispatcher.run(orders, slots, self.checkpoint, in_order=True):
            count(counts)
            parts.append(part)
        return np.concatenate(parts, axis=1)


def _keeps_runs(task: Any) -> bool:
    function = getattr(task, "function", None)
    return function is not None and any(box.signature.ledger for box in function.program.boxes)


def _run_on_worker(signature: Signature, point: Floats, has_ended: Callable[[], bool]) -> Run:
    return run_one(signature, point)


def _run_segments(
    task: Task[Result],
    samples: Samples,
    segments: list[tuple[int, int]],
    seconds: float,
    has_ended: Callable[[], bool],
) -> list[tuple[Result, Counter[str]]]:
    due = time.perf_counter() + seconds

    def left() -> float:
        return 0.0 if has_ended() else max(due - time.perf_counter(), _SECONDS_OF_OVERTIME)

    results = []
    with keeping(Deadline(left, _give_up)):
        for segment in segments:
            check_deadline()
            results.append(run_counted(task, samples, *segment))
    return results


def _give_up() -> NoReturn:
    raise SbormError("A worker took the solve to have ended: its temporary folder is gone. Solve again.")


def _run_share(
    function: PerSample, share: Floats, has_ended: Callable[[], bool]
) -> tuple[Floats, Counter[str]]:
    with tallying() as counts:
        return function(share), counts
