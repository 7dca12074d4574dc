"""The assignments of the integers that a search has tried."""

from __future__ import annotations

import numpy as np

from pyomo_sborm.algorithm.masters.master import Writer
from pyomo_sborm.algorithm.subproblem.no_good import rule_out
from pyomo_sborm.arrays import Bools, Floats


class Tried:
    def __init__(self, is_integer: Bools) -> None:
        self._integers = np.flatnonzero(is_integer)
        self._tried: set[bytes] = set()
        self._ruled_out: dict[bytes, Floats] = {}

    def __contains__(self, x: Floats) -> bool:
        return self._key(x) in self._tried

    def add(self, x: Floats) -> None:
        self._tried.add(self._key(x))

    def rule_out(self, x: Floats, writer: Writer, lower: Floats, upper: Floats) -> bool:
        """False if that is impossible, or has been done and a big-M has used the master's tolerance."""
        if self._key(x) in self._ruled_out or not self._write(x, writer, lower, upper):
            return False
        self._ruled_out[self._key(x)] = x
        return True

    def rule_out_again(self, writer: Writer, lower: Floats, upper: Floats) -> None:
        """In a new master."""
        for x in self._ruled_out.values():
            self._write(x, writer, lower, upper)

    def _write(self, x: Floats, writer: Writer, lower: Floats, upper: Floats) -> bool:
        integers = self._integers
        return rule_out(writer, integers, x[integers], lower[integers], upper[integers])

    def _key(self, x: Floats) -> bytes:
        return (x[self._integers] + 0.0).tobytes()  # no negative zero
