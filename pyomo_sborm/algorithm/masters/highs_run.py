"""Runs HiGHS so that Ctrl-C is felt at once.

Python handles a signal only in the main thread, and only outside compiled code. So a run that may be long
goes to a second thread, while the main one waits.
"""

from __future__ import annotations

import threading
from queue import SimpleQueue
from typing import Any

import highspy

# A smaller linear program takes a fraction of a second, and most take less time than a change of threads.
_FEWEST_ENTRIES_TO_WATCH = 20_000
# Windows interrupts no wait, so it is done in slices.
_SECONDS_PER_WAIT = 0.1
# HiGHS does not look for a request to stop in presolve, nor in the linear programs of an integer one.
_SECONDS_TO_STOP = 0.5


def run(highs: Any, is_integer: bool) -> None:
    """After an interrupt, `highs` is of no further use."""
    may_be_long = is_integer or highs.getNumNz() >= _FEWEST_ENTRIES_TO_WATCH
    if may_be_long and threading.current_thread() is threading.main_thread():
        _worker.run(highs)
    else:
        _run_here(highs)


def _run_here(highs: Any) -> None:
    if (
        highs.run() == highspy.HighsStatus.kError
        and highs.getModelStatus() == highspy.HighsModelStatus.kNotset
    ):
        # Each thread's scheduler keeps the option `threads` of its first run, and refuses another.
        highspy.Highs.resetGlobalScheduler(True)
        highs.run()


class _Run:
    def __init__(self, highs: Any) -> None:
        self.highs = highs
        self.error: BaseException | None = None
        self.is_over = False
        self.pending = threading.Lock()  # unlike an Event, no interrupt can leave it in disorder
        self.pending.acquire()

    def wait(self, seconds: float) -> bool:
        return self.is_over or self.pending.acquire(timeout=seconds)


class _Worker:
    """Keeps its thread between runs, because HiGHS starts a new scheduler on each new thread."""

    def __init__(self) -> None:
        self._thread: threading.Thread | None = None
        self._runs: SimpleQueue[_Run | None] = SimpleQueue()

    def run(self, highs: Any) -> None:
        run = _Run(highs)
        try:
            if self._thread is None or not self._thread.is_alive():  # a fork leaves threads behind
                self._runs = SimpleQueue()
                self._thread = threading.Thread(None, _serve, "sborm HiGHS", [self._runs], daemon=True)
                self._thread.start()
            self._runs.put(run)
            while not run.wait(_SECONDS_PER_WAIT):
                pass
        except BaseException:
            highs.__class__ = _Abandoned
            self._thread = None
            self._runs.put(None)
            for request in (highs.cbSimplexInterrupt, highs.cbIpmInterrupt, highs.cbMipInterrupt):
                request.subscribe(lambda event: event.interrupt())  # only now, as callbacks cost time
            run.wait(_SECONDS_TO_STOP)
            raise
        if run.error is not None:
            raise run.error


def _serve(runs: SimpleQueue[_Run | None]) -> None:
    while (run := runs.get()) is not None:
        try:
            _run_here(run.highs)
        except Exception as error:
            run.error = error
        run.highs, run.is_over = None, True
        run.pending.release()
    highspy.Highs.resetGlobalScheduler(False)  # as highspy does, against a deadlock on Windows


class _Abandoned(highspy.Highs):
    """May still be running, so the changes that callers make as they clean up must not reach it."""

    def __getattribute__(self, name: str) -> Any:
        if name.startswith(("add", "change", "clear", "delete", "setOption")):
            return lambda *arguments: highspy.HighsStatus.kOk
        return super().__getattribute__(name)


_worker = _Worker()
