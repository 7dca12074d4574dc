"""All outputs of a black box, as fitted to its runs.

Points have a row for each variable and then each random entry. After the box's own outputs comes one more,
the score of `Breakdown`.
"""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from pyomo_sborm.arrays import Floats
from pyomo_sborm.evaluation.surrogate.breakdown import Breakdown
from pyomo_sborm.evaluation.surrogate.process import Process, tuned_shape

#: The band reaches so many standard deviations to either side, as in AK-MCS (Echard and others, 2011).
DEVIATIONS = 2.0
# Hyperparameters are tuned again once the runs have grown by this factor, or one was this far from expected.
_GROWTH_TO_TUNE, _SURPRISE = 1.5, 5.0
# Of an input's size. Second derivatives only speed the search, and the slopes have about eight digits.
_CURVATURE_STEP = 1e-3


class Surrogate:
    """`values` has a row for each output, and NaN in the columns of runs that failed. Some run has not."""

    def __init__(self, points: Floats, values: Floats, former: Surrogate | None = None) -> None:
        self.run_count = points.shape[1]
        self.output_count = len(values)
        has_failed = np.isnan(values.sum(axis=0))
        self._breakdown = Breakdown(points, has_failed) if has_failed.any() else None
        self._tuned_at = [0] * len(values)
        #: What each output's band has been widened by, to hold the runs that checked it.
        self._widening = np.ones(len(values))
        surprises = np.zeros(len(values))
        if former is not None:
            self._tuned_at = list(former._tuned_at)
            news = points[:, former.run_count :], values[:, former.run_count :]
            surprises = former._errors(*news).max(axis=1, initial=0)
        self._is_tried = np.ptp(points, axis=1) > 0
        points, values = points[:, ~has_failed], values[:, ~has_failed]
        self._first_point, self._first_values = points[:, :1], values[:, 0]
        self._spans = np.ptp(points, axis=1)
        #: Whether each input differs between good runs.
        self.varies = self._spans > 0
        self._processes: list[Process | None] = []
        for k, own in enumerate(values):
            if np.ptp(own) == 0 or not self.varies.any():
                self._processes.append(None)
                continue
            known = None if former is None else former._processes[k]
            shape = None if known is None else known.shape
            is_stale = len(own) >= _GROWTH_TO_TUNE * self._tuned_at[k] or surprises[k] > _SURPRISE
            if shape is None or is_stale or (shape.inputs.varies != self.varies).any():
                shape, self._tuned_at[k] = tuned_shape(points, own, shape), len(own)
            self._processes.append(Process(shape, points, own))

    def values(self, points: Floats, outputs: Collection[int]) -> Floats:
        """The rows of other outputs are zero."""
        values, mapped = np.zeros((self.output_count + 1, points.shape[1])), _Mapped(points)
        for k in outputs:
            if k == self.output_count:
                values[k] = 0 if self._breakdown is None else self._breakdown.scores(points)
            elif (process := self._processes[k]) is None:
                values[k] = self._first_values[k]
            else:
                values[k] = process.shape.warp.inverse(process.means(mapped.at(process)))
        return values

    def slopes(self, points: Floats, outputs: Collection[int]) -> Floats:
        """Inputs by outputs by points. Those in an input that no run has varied are zero."""
        slopes, mapped = np.zeros((len(points), self.output_count + 1, points.shape[1])), _Mapped(points)
        for k in outputs:
            if k == self.output_count:
                if self._breakdown is not None:
                    slopes[self._breakdown.inputs.varies, k] = self._breakdown.slopes(points)
            elif (process := self._processes[k]) is not None:
                slopes[self.varies, k] = (process.slopes(mapped.at(process)) * mapped.slopes(process)).T
        return slopes

    def curvatures(self, points: Floats, count: int, outputs: Collection[int]) -> Floats:
        """Outputs by the first `count` inputs, twice, by points: forward differences of the slopes."""
        steps = _CURVATURE_STEP * np.minimum(
            self._spans, np.maximum(np.abs(points[:, 0]), 0.01 * self._spans)
        )
        moves = np.eye(count + 1, len(points), -1) * steps
        moved = (points[:, None] + moves.T[:, :, None]).reshape(len(points), -1)
        slopes = self.slopes(moved, outputs)[:count].reshape(count, -1, count + 1, points.shape[1])
        changes = (slopes[:, :, 1:] - slopes[:, :, :1]) / np.where(steps > 0, steps, 1)[:count, None]
        return changes.transpose(1, 0, 2, 3)

    def band(self, points: Floats, outputs: Collection[int], reaches: Floats | None = None) -> Floats:
        """The least, the likeliest and the largest `values` that the error allows, or that `misses` would."""
        band, mapped = np.repeat(self.values(points, outputs)[None], 3, axis=0), _Mapped(points)
        for k in outputs:
            if k == self.output_count:
                scores = band[1, k]
                band[0, k], band[2, k] = scores * (scores >= 2), np.maximum(scores, 2) * (scores > 0)
            elif (process := self._processes[k]) is not None:
                if reaches is None:
                    reach = DEVIATIONS * self._widening[k] * process.deviations(mapped.at(process))
                else:
                    reach = reaches[k]
                warp = process.shape.warp
                band[::2, k] = warp.inverse(warp(band[1, k]) + np.array([[-1], [1]]) * reach)
        return band

    def covariances(self, points: Floats, output: int) -> Floats:
        """Of one output's errors."""
        part = self._breakdown if output == self.output_count else self._processes[output]
        return np.eye(points.shape[1]) if part is None else part.covariances(points)

    def untried_inputs(self, points: Floats) -> list[int]:
        """Those that had one value in all runs, and have another in these points."""
        return np.flatnonzero(~self._is_tried & (points != self._first_point).any(axis=1)).tolist()

    def widen_to_hold(self, points: Floats, values: Floats) -> bool:
        """Widens the band until it holds these runs, which it was not fitted to. False if none can."""
        if np.isinf(self.misses(points, values)).any():
            return False
        self._widening = np.maximum(self._widening, self._errors(points, values).max(axis=1) / DEVIATIONS)
        return True

    def misses(self, points: Floats, values: Floats) -> Floats:
        """The errors of the warped outputs at these runs. Infinite where one has failed unforeseen."""
        scores = self.values(points, [self.output_count])[-1]
        is_unforeseen = np.isnan(values).any(axis=0) & (scores == 0)
        return np.where(is_unforeseen, np.inf, self._errors(points, values, in_deviations=False))

    def _errors(self, points: Floats, values: Floats, in_deviations: bool = True) -> Floats:
        """Outputs by points. Zero where a run has failed."""
        is_good = ~np.isnan(values).any(axis=0)
        points, errors = points[:, is_good], np.zeros(values.shape)
        for k, (process, own) in enumerate(zip(self._processes, values[:, is_good])):
            if process is None:
                errors[k, is_good] = np.where(own == self._first_values[k], 0, np.inf)
            else:
                at = process.shape.inputs(points)
                misses = np.abs(process.shape.warp(own) - process.means(at))
                errors[k, is_good] = misses / process.deviations(at) if in_deviations else misses
        return errors


class _Mapped:
    """Some points, mapped once for all processes that map them alike."""

    def __init__(self, points: Floats) -> None:
        self._points = points
        self._at: dict[bytes, Floats] = {}
        self._slopes: dict[bytes, Floats] = {}

    def at(self, process: Process) -> Floats:
        if (inputs := process.shape.inputs).key not in self._at:
            self._at[inputs.key] = inputs(self._points)
        return self._at[inputs.key]

    def slopes(self, process: Process) -> Floats:
        if (inputs := process.shape.inputs).key not in self._slopes:
            self._slopes[inputs.key] = inputs.slopes(self._points)
        return self._slopes[inputs.key]
