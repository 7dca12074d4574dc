"""The density q that independent samples are drawn from, in standard normal space.

It is a mixture, with phi the true density:

    plain    phi itself, which bounds every weight.
    wide     phi, but each coordinate is uniform over +-reach with a probability of a few in d. This visits
             the far ends of each entry, alone and in small groups.
    shifted  phi(u - c) for centers c, so that q / phi = exp(c u - |c|^2 / 2).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pyomo_sborm.arrays import Floats
from pyomo_sborm.evaluation.sampling.samples import pieces

# How many coordinates of a wide sample are far out, on average. Each number gets as many samples.
_FAR_COORDINATES = (1.5, 5.0)
# Single precision overflows at 88.
_LARGEST_EXPONENT = 80.0
_ENTRIES_AT_ONCE = 1 << 18


class Shifts(NamedTuple):
    """A row for each center. The `shares` sum to one."""

    centers: Floats
    shares: Floats

    def log_ratios(self, points: Floats) -> Floats:
        """Of each shifted density to the true one: a row for each center."""
        return self.centers @ points - (self.centers**2).sum(axis=1, keepdims=True) / 2


def normals(generator: np.random.Generator, *shape: int) -> Floats:
    return generator.standard_normal(shape, np.float32)


class Proposal:
    """A batch has so many samples of each kind, in this order."""

    def __init__(self, reach: float, shifts: Shifts, plain: int, wide: int, shifted: int) -> None:
        self._reach, self._shifts, self._dimension = reach, shifts, shifts.centers.shape[1]
        self._plain, self._wide_each, self._shifted = plain, wide // len(_FAR_COORDINATES), shifted
        self._rates = [min(1.0, far / self._dimension) for far in _FAR_COORDINATES]

    def draw(self, generator: np.random.Generator) -> Floats:
        first, each = self._plain, self._wide_each
        points = normals(generator, self._dimension, first + each * len(self._rates) + self._shifted)
        for rate in self._rates:
            part, first = points[:, first : first + each], first + each
            is_far = generator.random(part.shape, np.float32) < rate
            part[is_far] = generator.uniform(-self._reach, self._reach, is_far.sum())
        if self._shifted:
            centers, shares = self._shifts
            points[:, first:] += centers[generator.choice(len(shares), self._shifted, p=shares)].T
        return points

    def density(self, points: Floats) -> Floats:
        """The size of a batch times q / phi. One over this is the weight of a sample in it."""
        length = max(64, _ENTRIES_AT_ONCE // max(self._shifts.centers.shape))
        parts = [self._density(points[:, start:stop]) for start, stop in pieces(0, points.shape[1], length)]
        return np.concatenate([np.empty(0), *parts])

    def _density(self, points: Floats) -> Floats:
        uniform = np.exp(np.minimum(points * points / 2, _LARGEST_EXPONENT)) * (np.abs(points) <= self._reach)
        uniform *= math.sqrt(2 * math.pi) / (2 * self._reach)
        total = np.full(points.shape[1], float(self._plain))
        with np.errstate(over="ignore"):
            for rate in self._rates:
                total += self._wide_each * np.prod(uniform * rate + (1 - rate), axis=0, dtype=np.float64)
        if self._shifted:
            # Without the floor, denormal numbers slow the sum.
            ratios = np.exp(self._shifts.log_ratios(points).clip(-40, _LARGEST_EXPONENT))
            total += self._shifted * (self._shifts.shares.astype(np.float32) @ ratios).astype(np.float64)
        return total
