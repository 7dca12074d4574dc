"""The time limit."""

from __future__ import annotations

import copy
import math
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NoReturn

from pyomo_sborm.algorithm.core.outcome import Ending, Stop
from pyomo_sborm.evaluation.deadline import Deadline, keeping

_LEAST_GRACE, _SHARE_OF_GRACE = 0.5, 0.1


class Limits:
    """The clock of a whole solve."""

    def __init__(self, seconds: float | None = None) -> None:
        self._began = time.perf_counter()
        self._allowed = math.inf if seconds is None else seconds
        self._is_called_off: Callable[[], bool] | None = None
        self._is_winding_up = False

    def __getstate__(self) -> dict[str, Any]:
        # Clocks of different machines do not agree, so a pickle holds the time used.
        return vars(self) | {"_began": self.elapsed}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _began=time.perf_counter() - state["_began"])

    def until(self, is_called_off: Callable[[], bool]) -> Limits:
        """The same clock, whose time is also up once `is_called_off`."""
        limits = copy.copy(self)
        limits._is_called_off = is_called_off
        return limits

    @contextmanager
    def with_grace(self) -> Iterator[None]:
        """Allows a little more time, for checking the designs in hand."""
        allowed = self._allowed
        self._allowed += self._grace
        self._is_winding_up = False
        try:
            yield
        finally:
            self._allowed = allowed
            self._is_winding_up = self.seconds_left == 0

    def interrupting(self) -> AbstractContextManager[None]:
        """Inside, the limit also ends a sweep within a segment, and a black box between two calls.

        Not so once the grace is over: the report on the best design may have to evaluate it.
        """
        return keeping(
            Deadline(lambda: _LEAST_GRACE if self._is_winding_up else self.seconds_left, self.expire)
        )

    def interrupting_after_grace(self) -> AbstractContextManager[None]:
        """For reading the model and explaining the result, which are worth a little more time."""
        return keeping(Deadline(lambda: max(0.0, self._allowed + self._grace - self.elapsed), self.expire))

    @property
    def _grace(self) -> float:
        return max(_LEAST_GRACE, _SHARE_OF_GRACE * self._allowed)

    def is_overdue(self, seconds: float) -> bool:
        return self.elapsed > self._allowed + seconds

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._began

    @property
    def seconds_left(self) -> float:
        if self._is_called_off is not None and self._is_called_off():
            return 0.0
        return max(0.0, self._allowed - self.elapsed)

    def check_time(self) -> None:
        if self.seconds_left == 0:
            self.expire()

    def expire(self) -> NoReturn:
        raise Stop(Ending.TIME_LIMIT)
