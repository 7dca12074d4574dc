"""Markov chains that keep the standard normal distribution, given that a score is above a threshold."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from pyomo_sborm.arrays import Floats
from pyomo_sborm.evaluation.rare.proposal import normals

#: From points to a table with a column for each, whose first row is the score. NaN is below any threshold.
Rating = Callable[[Floats], Floats]

# The best rate of acceptance for a random walk that one direction constrains.
_ACCEPTANCE = 0.44
_LEAST_STEP = 1e-3


class Chains:
    """Two moves take turns, and the size of each follows its rate of acceptance.

    One is the Crank-Nicolson step sqrt(1 - s^2) u + s xi. The other draws a share of the coordinates anew,
    which mixes at once those that do not matter.
    """

    def __init__(self, rate: Rating, generator: np.random.Generator) -> None:
        self._rate, self._generator = rate, generator
        self._step, self._share, self._redraws = 0.7, 0.3, True

    def moved(self, points: Floats, ratings: Floats, threshold: Floats | float) -> tuple[Floats, Floats]:
        noise = normals(self._generator, *points.shape)
        # Where less than one coordinate would be drawn anew, all of them matter.
        self._redraws = not self._redraws and self._share * len(points) >= 1
        if self._redraws:
            trials = np.where(self._generator.random(points.shape, np.float32) < self._share, noise, points)
        else:
            trials = math.sqrt(1 - self._step**2) * points + self._step * noise
        rated = self._rate(trials)
        is_accepted = rated[0] > threshold
        growth = math.exp(is_accepted.mean() - _ACCEPTANCE)
        if self._redraws:
            self._share = min(1.0, self._share * growth**2)
        else:
            self._step = min(1.0, max(_LEAST_STEP, self._step * growth))
        return np.where(is_accepted, trials, points), np.where(is_accepted, rated, ratings)
