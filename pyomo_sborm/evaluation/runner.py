"""Runs a task over all samples, a segment at a time, here or on threads."""

from __future__ import annotations

import math
import os
import threading
from collections import Counter, deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, closing, contextmanager
from contextvars import ContextVar
from typing import NoReturn, TypeVar

from pyomo_sborm.arrays import Floats
from pyomo_sborm.evaluation.blas import OneBlasThread
from pyomo_sborm.evaluation.deadline import Deadline, keeping
from pyomo_sborm.evaluation.progress import with_bar, with_notes
from pyomo_sborm.evaluation.sampling.samples import Samples, pieces
from pyomo_sborm.evaluation.tally import count, tallying

Result = TypeVar("Result")
#: A picklable function of the samples and a range of them.
Task = Callable[[Samples, int, int], Result]
#: A picklable function of an array with a column for each sample, whose result has them on its second axis.
PerSample = Callable[[Floats], Floats]
Spreader = Callable[[PerSample, Floats], Floats]

_spreader: ContextVar[Spreader | None] = ContextVar("spreader", default=None)

_SHORTEST_SEGMENT = 1 << 15
_ENTRIES_PER_SEGMENT = 1 << 19
_MOST_SEGMENTS = 256
# A task holds arrays of a segment's length, and progress is seen only between segments.
_LONGEST_SEGMENT = 1 << 21
_SECONDS_BETWEEN_CHECKS = 0.05


def segment_length(samples: Samples) -> int:
    """Of the ranges that tasks work on. It depends on the samples alone, and so do the results."""
    length = max(samples.block, min(_SHORTEST_SEGMENT, 4 * samples.block))
    while 2 * length * max(samples.width, 2) <= _ENTRIES_PER_SEGMENT:
        length *= 2
    while samples.size > _MOST_SEGMENTS * length and length < _LONGEST_SEGMENT:
        length *= 2
    return length


def segments_of(samples: Samples) -> Iterator[tuple[int, int]]:
    return pieces(0, samples.size, segment_length(samples))


def segment_count(samples: Samples) -> int:
    return -(-samples.size // segment_length(samples))


def run_counted(task: Task[Result], samples: Samples, start: int, stop: int) -> tuple[Result, Counter[str]]:
    with tallying() as counts:
        return task(samples, start, stop), counts


def spread(function: PerSample, table: Floats) -> Floats:
    """`function(table)`, shared out among the workers if the solve has an executor."""
    spreader = _spreader.get()
    return function(table) if spreader is None else spreader(function, table)


@contextmanager
def spreading(spreader: Spreader | None) -> Iterator[None]:
    token = _spreader.set(spreader)
    try:
        yield
    finally:
        _spreader.reset(token)


class Runner:
    """Runs tasks on this process's threads. `checkpoint` is called now and then, and may raise.

    BLAS keeps to one thread until the runner is closed.
    """

    def __init__(self, threads: int | None = None, checkpoint: Callable[[], None] = lambda: None) -> None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        self.threads = threads or cores or 1
        self.checkpoint = checkpoint
        #: Takes lines about the progress of long sweeps.
        self.note: Callable[[str], None] = lambda text: None
        self._pool: ThreadPoolExecutor | None = None
        self._held = ExitStack()
        self._one_blas_thread = OneBlasThread()

    def sweep(self, task: Task[Result], samples: Samples, thread_safe: bool) -> Generator[Result, None, None]:
        """The task's result on each segment, in order."""
        length, label = segment_count(samples), f"  sweep of {samples.size:,} samples"
        count({"sweeps": 1})
        with closing(self._results(task, samples, thread_safe)) as results:
            for result, counts in with_bar(
                with_notes(results, length, label, self.note), length, "sborm: samples"
            ):
                count(counts)
                yield result
                self.checkpoint()

    def close(self) -> None:
        with closing(self._one_blas_thread), self._held:
            if self._pool is not None:
                self._pool.shutdown(cancel_futures=True)
                self._pool = None

    def _results(
        self, task: Task[Result], samples: Samples, thread_safe: bool
    ) -> Generator[tuple[Result, Counter[str]], None, None]:
        segments = segments_of(samples)
        if self.threads == 1 or segment_count(samples) == 1 or not thread_safe:
            yield from (run_counted(task, samples, *segment) for segment in segments)
            return
        self._pool = self._pool or ThreadPoolExecutor(self.threads, "sborm")
        running: deque[Future[tuple[Result, Counter[str]]]] = deque()
        ended = threading.Event()
        deadline = Deadline(lambda: 0.0 if ended.is_set() else math.inf, _cancel)

        def run(start: int, stop: int) -> tuple[Result, Counter[str]]:
            with keeping(deadline):
                return run_counted(task, samples, start, stop)

        try:
            for segment in segments:
                running.append(self._pool.submit(run, *segment))
                if len(running) > 2 * self.threads:
                    yield self._awaited(running.popleft())
            while running:
                yield self._awaited(running.popleft())
        finally:
            ended.set()
            for future in running:
                future.cancel()

    def _awaited(self, future: Future[Result]) -> Result:
        while not future.done() and not wait([future], _SECONDS_BETWEEN_CHECKS).done:
            self.checkpoint()
        return future.result()


def _cancel() -> NoReturn:
    raise CancelledError
