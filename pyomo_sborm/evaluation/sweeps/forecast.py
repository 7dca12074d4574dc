"""Ends a sweep at its start if it would take too much memory or time."""

from __future__ import annotations

import math
import time

from pyomo_sborm.errors import ModelingError
from pyomo_sborm.evaluation.deadline import seconds_left
from pyomo_sborm.evaluation.memory import require_memory
from pyomo_sborm.evaluation.progress import duration
from pyomo_sborm.evaluation.system import System

#: Without a time limit. A sweep of more takes a core ten minutes even on the simplest model.
MOST_SAMPLES = 10**11
_SECONDS_TO_MEASURE = 0.5
# The worst samples are held about so many times over while they are joined and trimmed.
_COPIES = 3


class Forecast:
    """For a sweep that keeps `mass` of probability, with `features` numbers for each sample.

    The caller will need `later_bytes` for each of them. A sweep that the time limit will cut short is let
    run, as long as what it has gathered fits.
    """

    def __init__(self, system: System, mass: float, features: int, later_bytes: int) -> None:
        self._name, self._size = system.function.name, system.samples.size
        self._limit_states = len(system.function.limit_states)
        self._sweep_bytes = 8 * (2 + features) * _COPIES
        self._bytes = max(self._sweep_bytes, later_bytes)
        # Only the sweep can show how many weighted samples make up the mass.
        self._kept = min(mass, 1.0) * self._size if system.samples.weights(0, 1) is None else 0.0
        self._is_limited = seconds_left() < math.inf
        self._began = time.perf_counter()
        self._due = _SECONDS_TO_MEASURE
        if not self._is_limited:
            self._require(self._kept, self._bytes)

    def update(self, done: int, held: int) -> None:
        """So many samples have been read, and so many of them are held."""
        if (elapsed := time.perf_counter() - self._began) < self._due:
            return
        self._due = elapsed + _SECONDS_TO_MEASURE
        seconds = elapsed * self._size / done
        if not self._is_limited and self._size > MOST_SAMPLES:
            raise ModelingError(
                f"'{self._name}': one pass over {self._size:,} samples needs about {duration(seconds)}. "
                f"Give size= at most {MOST_SAMPLES:.0e}, or use sampling='adaptive'. "
                "A solve takes more if it has a time_limit=."
            )
        if self._is_limited and seconds - elapsed < seconds_left():
            self._require(self._kept - held, self._bytes)
        self._require(held, self._sweep_bytes)

    def finish(self, kept: int) -> None:
        if self._is_limited or not self._kept:
            self._require(kept, self._bytes)

    def _require(self, count: float, bytes_each: int) -> None:
        several = f", with {self._limit_states:,} limit states each," if self._limit_states > 1 else ""
        require_memory(
            count * bytes_each,
            f"'{self._name}': keeping the worst {max(count, self._kept):,.0f} of {self._size:,} "
            f"samples{several}",
            "Give a smaller size=: a few hundred samples in the tail, which is size times target, are enough."
            + (" Or give fewer limit_states=." if several else ""),
        )
