"""The range of a system's probability that the error of its surrogates allows, at one design.

The ends are the probabilities with every sample at the same end of its band (Dubourg, Sudret and Bourinet,
"Reliability-based design optimization using kriging surrogates and subset simulation", 2011).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_sborm.arrays import Floats
from pyomo_sborm.evaluation.black_box import Signature
from pyomo_sborm.evaluation.doubt.band import Band, Change, Source
from pyomo_sborm.evaluation.doubt.focus import Focus, focus_on
from pyomo_sborm.evaluation.evaluation import NARROW
from pyomo_sborm.evaluation.statistics.tail import buffer_threshold, tail_of
from pyomo_sborm.evaluation.system import System

# The samples in the tail of a focus that is reported on, and in that of the samples that it is chosen from.
_FINE_TAIL, _FINE_SOURCE = 1000, 2000
# So that the many likely samples of a wide band do not draw all runs away from the tail.
_HEAVIEST_SHARE = 0.05


class Range(NamedTuple):
    low: float
    estimate: float
    high: float

    def excess(self, target: float) -> float:
        """The share by which the probability may be off, in a way that could change a decision."""
        above = self.high - max(target, self.estimate)
        below = self.estimate - self.low if self.estimate > (1 - NARROW) * target else 0.0
        return max(0.0, above, below) / max(target, self.estimate)

    def around(self, estimate: float) -> Range:
        """Moved to an estimate from more samples."""
        factor = estimate / self.estimate if self.estimate else 0.0
        return Range(self.low * factor, estimate, min(1.0, estimate + self.high - self.estimate))


def fine_focus(system: System, x: Floats, target: float) -> Focus:
    return focus_on(system, x, target, _FINE_TAIL, _FINE_SOURCE / target)


class Assessment:
    """`estimate` is the surrogate's probability on all samples, if that is known. `reaches` go to `Band`."""

    def __init__(
        self,
        focus: Focus,
        x: Floats,
        target: float,
        is_buffered: bool,
        estimate: float | None = None,
        reaches: dict[Signature, Floats] | None = None,
    ) -> None:
        self.focus, self.x, self.target, self.is_buffered = focus, x, target, is_buffered
        self.band = band = Band(focus.function, x, focus.table.values, reaches)
        self._system_values = focus.function.circuit.system_values
        self._low, self.values, self._high = map(self._system_values, (band.low, band.leaves, band.high))
        self.range = self.range_of(is_buffered, estimate)

    def range_of(self, is_buffered: bool, estimate: float | None) -> Range:
        probability = buffered_probability if is_buffered else _failure_probability
        found = Range(
            *(probability(g, self.focus.table.probabilities) for g in (self._low, self.values, self._high))
        )
        return found if estimate is None else found.around(estimate)

    @property
    def excess(self) -> float:
        return self.range.excess(self.target)

    def doubts(self) -> dict[Source, Floats]:
        """For each source and sample, its share in the width of the range."""
        weights = self.focus.table.probabilities
        if self.is_buffered:
            edge = min(0, tail_of(self.values, weights, self.target).quantile)
            # The error counts for no more than it takes to move a sample across the tail.
            widths = np.maximum(self._high - np.maximum(self._low, edge), 0)
            widths = np.minimum(
                widths, -edge if edge < 0 else np.median(widths[widths > 0]) if widths.any() else 0
            )
        else:
            widths = 1.0 * ((self._low <= 0) & (self._high > 0))
        parts = {change.source: self._width(change) for change in self.band.changes if len(change.leaves)}
        stakes, whole = widths * np.minimum(weights, _HEAVIEST_SHARE * self.target), sum(parts.values())
        if not stakes.any():
            return {}
        return {s: stakes / stakes.sum() * part / np.where(whole > 0, whole, 1) for s, part in parts.items()}

    def _width(self, change: Change) -> Floats:
        """Of the system's band from this change alone. A gate may hide all changes singly, so a little is
        added."""
        low, high = self.band.leaves.copy(), self.band.leaves.copy()
        low[change.leaves] += change.down
        high[change.leaves] += change.up
        return self._system_values(high) - self._system_values(low) + 1e-9 * (high - low).max(axis=0)


def _failure_probability(values: Floats, weights: Floats) -> float:
    return min(1.0, float(weights[values > 0].sum()))


def buffered_probability(values: Floats, weights: Floats) -> float:
    if values.max() <= 0:
        return 0.0
    threshold = buffer_threshold(values, weights)
    return 1.0 if threshold is None else min(1.0, float(weights @ np.maximum(0, 1 - values / threshold)))
