"""The time limit."""

from __future__ import annotations

import math
import time
from typing import NoReturn

from pyomo_sborm.algorithm.outcome import Ending, Stop


class Limits:
    """The clock of a whole solve."""

    def __init__(self, seconds: float | None = None) -> None:
        self._began = time.perf_counter()
        self._allowed = math.inf if seconds is None else seconds

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._began

    @property
    def seconds_left(self) -> float:
        return max(0.0, self._allowed - self.elapsed)

    def check_time(self) -> None:
        if self.seconds_left == 0:
            self.expire()

    def expire(self) -> NoReturn:
        raise Stop(Ending.TIME_LIMIT)
