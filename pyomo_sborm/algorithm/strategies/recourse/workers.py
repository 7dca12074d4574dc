"""Solves batches of linear programs on the solve's threads, or on its executor."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from contextlib import closing
from functools import partial
from typing import NoReturn

from pyomo_sborm.arrays import Floats
from pyomo_sborm.evaluation.deadline import Deadline, keeping
from pyomo_sborm.evaluation.highs_thread import on_a_fresh_thread
from pyomo_sborm.evaluation.recourse.simplex import Solved
from pyomo_sborm.evaluation.remote import ExecutorRunner
from pyomo_sborm.evaluation.runner import Runner

_SECONDS_BETWEEN_CHECKS = 0.05

_Solve = Callable[[Floats], Solved]


def mapped(runner: Runner, solve: _Solve, batches: Iterable[Floats]) -> list[Solved]:
    batches = list(batches)
    if len(batches) > 1 and isinstance(runner, ExecutorRunner):
        works = (partial(_on_a_worker, solve, batch) for batch in batches)
        with closing(runner.each(works, [], runner.checkpoint)) as replies:
            return [solved for _, solved in sorted(replies, key=lambda reply: reply[0])]
    if len(batches) <= 1 or runner.threads == 1:
        return list(map(solve, batches))
    ended = threading.Event()
    with ThreadPoolExecutor(runner.threads, "sborm-recourse") as pool:
        try:
            futures = [pool.submit(_until, solve, batch, ended.is_set) for batch in batches]
            while wait(futures, _SECONDS_BETWEEN_CHECKS).not_done:
                runner.checkpoint()
            return [future.result() for future in futures]
        finally:
            ended.set()


def _until(solve: _Solve, batch: Floats, has_ended: Callable[[], bool]) -> Solved:
    with keeping(Deadline(lambda: 0.0 if has_ended() else math.inf, _cancel)):
        return solve(batch)


def _on_a_worker(solve: _Solve, batch: Floats, has_ended: Callable[[], bool]) -> Solved:
    return on_a_fresh_thread(partial(_until, solve, batch, has_ended))


def _cancel() -> NoReturn:
    raise CancelledError
