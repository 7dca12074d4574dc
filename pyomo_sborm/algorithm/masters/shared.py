"""A master whose integer programs go to a subsolver, and whose many linear programs stay in HiGHS."""

from __future__ import annotations

from typing import Any

from pyomo_sborm.algorithm.masters.master import Duals, Master, Rows, Solution
from pyomo_sborm.arrays import Floats, Ints


class SharedMaster(Master):
    """Both hold the same columns and rows, under the same numbers."""

    is_external = True

    def __init__(self, highs: Master, external: Master) -> None:
        self.name = external.name
        self._both = self._highs, self._external = highs, external

    def reset(self, scales: Floats) -> None:
        for master in self._both:
            master.reset(scales)

    def set_bounds(self, lower: Floats, upper: Floats) -> None:
        for master in self._both:
            master.set_bounds(lower, upper)

    def set_cost(self, linear: Floats, exact_weight: float = 0.0) -> None:
        for master in self._both:
            master.set_cost(linear)

    def add_columns(self, name: str, cost: Floats, lower: Any, upper: Any, binary: bool = False) -> Ints:
        self._external.add_columns(name, cost, lower, upper, binary)
        return self._highs.add_columns(name, cost, lower, upper, binary)

    def add_rows(self, name: str, rows: Rows, lower: Any, upper: Any) -> Ints:
        self._external.add_rows(name, rows, lower, upper)
        return self._highs.add_rows(name, rows, lower, upper)

    def set_column_costs(self, columns: Ints, cost: Floats) -> None:
        for master in self._both:
            master.set_column_costs(columns, cost)

    def start_like(self, other: Master) -> None:
        self._highs.start_like(other)

    def set_incumbent(self, values: Floats) -> None:
        self._external.set_incumbent(values)

    def set_gaps(self, relative: float | None, absolute: float | None) -> None:
        self._external.set_gaps(relative, absolute)

    def solve(self, integer: bool) -> Solution:
        solution = (self._external if integer else self._highs).solve(integer)
        self.was_cut_short = self._external.was_cut_short
        return solution

    def duals(self) -> Duals | None:
        return self._highs.duals()
