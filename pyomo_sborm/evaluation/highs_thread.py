"""Lets an executor's worker call HiGHS."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import highspy

Result = TypeVar("Result")


def on_a_fresh_thread(function: Callable[[], Result]) -> Result:
    """HiGHS keeps helper threads for each thread that calls it. A forked worker's first thread has lost its
    helpers, and would wait for them for ever."""

    def run() -> Result:
        try:
            return function()
        finally:
            highspy.Highs.resetGlobalScheduler(True)

    with ThreadPoolExecutor(1, "sborm-worker") as fresh:
        return fresh.submit(run).result()
