"""Screens samples on their raw values, where each limit state is monotone in one random entry.

Such a limit state is above a level only beyond a threshold, so a sweep need not compute it: if g rises
with v and g(t) <= level, then g(v) <= level for all v <= t, and likewise for v >= t if g falls.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_sborm.arrays import Bools, Floats, Ints
from pyomo_sborm.evaluation.deadline import check_deadline
from pyomo_sborm.evaluation.programs.steps import selector
from pyomo_sborm.evaluation.sampling.samples import Samples, pieces
from pyomo_sborm.evaluation.sweeps.scan import columns_of, ranges_of
from pyomo_sborm.evaluation.system import SystemFunction
from pyomo_sborm.evaluation.tally import count

_GRID_SIZE = 1024
_SCREENED_ENTRIES = 1 << 21


@dataclass(frozen=True)
class ThresholdScreen:
    """For the rising and for the falling limit states: which they are, their columns and thresholds."""

    count: int
    comparisons: list[tuple[Callable[[Floats, Floats], Bools], slice | Ints, slice | Ints, Floats]]

    @classmethod
    def of(cls, function: SystemFunction, x: Floats, level: float, columns: Floats) -> ThresholdScreen | None:
        """The thresholds are taken from the grid of values that these `columns` of some samples provide."""
        program = function.program
        if program.monotone_columns is None or not np.isfinite(level):
            return None
        grid = np.sort(columns[:, :_GRID_SIZE], axis=1)
        values = program.values(x, program.features(grid))
        if not np.isfinite(values).all():
            return None
        grid = grid[program.monotone_columns]
        # The allowance covers functions that rounding keeps from being quite monotone.
        is_below = values <= level - 1e-12 * np.abs(values).max(axis=1, keepdims=True)
        rises, falls = values[:, -1] > values[:, 0], values[:, -1] < values[:, 0]
        highest = np.where(is_below & rises[:, None], grid, -np.inf).max(axis=1)
        lowest = np.where(is_below, grid, np.inf).min(axis=1)
        comparisons: Any = [
            (compare, selector(which), selector(program.monotone_columns[which]), thresholds[which, None])
            for compare, which, thresholds in (
                (np.greater, np.flatnonzero(~falls), highest),
                (np.less, np.flatnonzero(falls), lowest),
            )
            if len(which)
        ]
        return cls(program.count, comparisons)

    def survivors(
        self, function: SystemFunction, samples: Samples, start: int, stop: int, ranges: list[Floats] | None
    ) -> Iterator[tuple[Ints, Floats]]:
        fitting = 1 << (_SCREENED_ENTRIES // len(function.columns)).bit_length() - 1
        for first, last in pieces(start, stop, max(samples.block, min(fitting, 4 * samples.block))):
            columns = samples.read(first, last, function.columns)
            if ranges is not None:
                ranges.append(ranges_of(columns))
            for begin, end in pieces(0, last - first, function.most_at_once):
                check_deadline()
                hits = begin + function.circuit.failing(self._may_exceed(columns[:, begin:end]))
                count({"limit_state_evaluations": end - begin - len(hits)})
                yield hits + first, function.program.features(columns_of(columns, hits))

    def feature_ranges(self, function: SystemFunction, ranges: Floats) -> Floats:
        return ranges_of(function.program.features(ranges.T))

    def vouches(self, function: SystemFunction, x: Floats, feature_ranges: Floats) -> bool:
        # Monotone limit states that are finite at both ends of their columns are finite between.
        return bool(np.isfinite(function.program.values(x, feature_ranges.T)).all())

    def _may_exceed(self, columns: Floats) -> Bools:
        """For each limit state and sample: False only if the limit state is at most the level."""
        flags = np.empty((self.count, columns.shape[1]), bool)
        for compare, leaves, rows, thresholds in self.comparisons:
            flags[leaves] = compare(columns[rows], thresholds)
        return flags
