"""Where a black box breaks down: where it raises, or returns NaN.

A support vector machine separates those runs from the others by a function f, which is at least 1 on the
first and at most -1 on the second. The box is taken to break down where f > 0, and may do so wherever f > -1.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist
from sklearn.svm import SVC

from pyomo_sborm.arrays import Bools, Floats
from pyomo_sborm.evaluation.surrogate.warp import InputMap

# Of the kernel exp(-gamma r^2). The first that separates the runs gives the flattest border.
_GAMMAS = 0.05 * 4.0 ** np.arange(12)
_HARDNESS = 1e7
# libsvm meets its margins to 1e-3, and a good run must be outside them.
_SLACK = 0.05


class Breakdown:
    """Its score is max(0, 1 + f): zero where the box runs, and above one where it does not."""

    def __init__(self, points: Floats, has_failed: Bools) -> None:
        self.inputs = InputMap.on(points, takes_logs=False)
        runs = self.inputs(points)
        for self._gamma in _GAMMAS:
            machine = SVC(C=_HARDNESS, gamma=self._gamma).fit(runs, has_failed)
            self._runs = machine.support_vectors_
            self._weights = machine.dual_coef_[0] / (1 - _SLACK)
            self._offset = machine.intercept_[0] / (1 - _SLACK)
            if (self.scores(points)[has_failed] > 1).all() and np.abs(machine.dual_coef_).max() < _HARDNESS:
                break

    def scores(self, points: Floats) -> Floats:
        return np.maximum(0, 1 + self._offset + self._kernel(self.inputs(points), self._runs) @ self._weights)

    def slopes(self, points: Floats) -> Floats:
        """A row for each input that the runs vary."""
        at = self.inputs(points)
        terms = self._kernel(at, self._runs) * self._weights
        slopes = 2 * self._gamma * (terms @ self._runs - terms.sum(axis=1, keepdims=True) * at)
        return (slopes * self.inputs.slopes(points)).T * (self.scores(points) > 0)

    def covariances(self, points: Floats) -> Floats:
        """How much a run at one point says of another."""
        at = self.inputs(points)
        return np.exp(-cdist(at, at, "sqeuclidean") / (cdist(at, at, "sqeuclidean").mean() or 1.0))

    def _kernel(self, at: Floats, runs: Floats) -> Floats:
        return np.exp(-self._gamma * cdist(at, runs, "sqeuclidean"))
