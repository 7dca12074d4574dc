"""Learns centers for the proposal from weighted samples of the tail: one for each failure mode, or a few.

A center c claims a point u if phi(u - c) / phi(u) is at least 1 / (1000 p), with p the tail's probability,
and |u - c|^2 is at most 2 d + 4 in the d dimensions that matter to u.
New centers go where points are unclaimed, and steps of the EM algorithm then move them all.
"""

from __future__ import annotations

import math

import numpy as np

from pyomo_sborm.arrays import Bools, Floats
from pyomo_sborm.evaluation.rare.proposal import Shifts

# The most that an importance sample may weigh, in tails. A half-space has about 15, and two together 80.
_HEAVIEST = 1000.0
# A mode's points reach at least this share of the way to its center. Those of a mode that shares two of its
# three coordinates reach two thirds.
_ALONG = 0.75
# In more, a point's own noise is as large as its mode's distance.
_MANY_DIMENSIONS = 20
# There, a search starts from all points, then from the nearest of so many parts, and from fewer after a miss.
_FEWER = 4
_FIRST_MEMBERS, _MEAN_SHIFTS, _EM_STEPS = 8, 4, 3
_MOST_ADDED, _MOST_MISSES_IN_A_ROW, _MOST_CENTERS = 100, 8, 1000
# Chains from one seed are alike. So many of their points tell as much as an independent one: when a center is
# made, and when it is moved, which can wait for better evidence.
_ALIKE_TO_MAKE, _ALIKE_TO_MOVE = 2.0, 8.0
# Of the variance. A coordinate that is zero in all the points has no noise.
_UNTOUCHED = 1e-6
# Minor modes get more than their share of the samples, and this much is spread evenly over all that were ever
# seen: the optimizer moves toward whatever is not sampled.
_FLATTENING, _EVEN_SHARE = 0.75, 0.15
# The modes' former shares count as so many independent points.
_MEMORY = 50


class Modes:
    """Centers are kept from one design to the next."""

    def __init__(self, dimension: int) -> None:
        self.centers: Floats = np.empty((0, dimension), np.float32)
        self._masses, self._peaks = np.empty(0), np.empty(0)

    @property
    def shifts(self) -> Shifts:
        flat = self._masses**_FLATTENING
        shares = (1 - _EVEN_SHARE) * flat / (flat.sum() or 1) + _EVEN_SHARE / max(len(flat), 1)
        return Shifts(self.centers, shares / (shares.sum() or 1))

    def share_from(self, first: int) -> float:
        """Of the tail, for the centers from this one on, which are the latest."""
        return float(self._masses[first:].sum())

    def unclaimed(self, points: Floats, probability: float, is_strict: bool = True) -> Bools:
        """Unless `is_strict`, the distance does not count."""
        return np.asarray(~_claims(self.centers, points, probability, is_strict).any(axis=0))

    def fit(
        self,
        points: Floats,
        weights: Floats,
        probability: float,
        guesses: Floats,
        generator: np.random.Generator,
    ) -> None:
        """The `weights` sum to one. `guesses` are centers to try before any that are made from the points."""
        left = points[:, self.unclaimed(points, probability)]
        best = Shifts(guesses, np.empty(0)).log_ratios(left).argmax(axis=0)
        is_claimed = _claims(guesses, left, probability)[best, np.arange(len(best))]
        self._add(guesses[np.unique(best[is_claimed])])
        self.cover(points, weights, probability, generator)
        self.move(points, weights, probability, _ALIKE_TO_MOVE)
        if len(self.centers) > _MOST_CENTERS:
            kept = np.sort(np.argsort(-self._peaks, kind="stable")[:_MOST_CENTERS])
            self.centers, self._masses, self._peaks = (
                self.centers[kept],
                self._masses[kept],
                self._peaks[kept],
            )

    def cover(
        self,
        points: Floats,
        weights: Floats,
        probability: float,
        generator: np.random.Generator,
        farthest: float = math.inf,
    ) -> None:
        """Add centers, no farther out than `farthest`, for the points that are unclaimed."""
        is_left, before, misses = self.unclaimed(points, probability), len(self.centers), 0
        for attempt in range(2 * _MOST_ADDED):
            points, weights = points[:, is_left], weights[is_left]
            if (
                not len(weights)
                or misses == _MOST_MISSES_IN_A_ROW
                or len(self.centers) - before == _MOST_ADDED
            ):
                break
            seed = points[:, generator.choice(len(weights), p=weights / weights.sum())]
            nearness, dimensions = seed @ points, np.count_nonzero(seed)
            members = nearness >= _ALONG * (seed @ seed - dimensions)
            if dimensions > _MANY_DIMENSIONS:  # only the mean of many points shows a mode
                count = max(_FIRST_MEMBERS, len(weights) // _FEWER ** (misses + (attempt > 0)))
                members = nearness >= np.sort(nearness)[-count:][0]
            center, members = _nearest_mode(points, weights, members)
            is_claimed = _claims(center, points, probability)[0]
            is_mode = weights[members & is_claimed].sum() > weights[members].sum() / 2
            misses = 0 if is_mode else misses + 1
            if is_mode and np.linalg.norm(center) <= farthest:
                self._add(center)
            is_left = ~is_claimed if is_mode else np.ones(len(weights), bool)

    def _add(self, centers: Floats) -> None:
        self.centers = np.vstack([self.centers, centers], dtype=np.float32)
        self._masses, self._peaks = (
            np.append(old, np.zeros(len(centers))) for old in (self._masses, self._peaks)
        )

    def move(self, points: Floats, weights: Floats, probability: float, alike: float = 1.0) -> None:
        """Toward the means of their points, and set their shares."""
        is_claimed = ~self.unclaimed(points, probability)
        points, weights = points[:, is_claimed], weights[is_claimed]
        if not len(weights):
            return
        anchors, priors = self.centers, np.ones(len(self.centers))
        farthest = np.maximum((anchors**2).sum(axis=1, keepdims=True), -2 * math.log(probability)) + 2
        for _ in range(_EM_STEPS):
            logs = self.shifts.log_ratios(points) + np.log(priors + 1e-9, dtype=np.float32)[:, None]
            parts = np.exp(np.maximum(logs - logs.max(axis=0), -30))
            parts *= (weights / parts.sum(axis=0)).astype(np.float32)
            priors = parts.sum(axis=1, dtype=np.float64)
            counts = priors**2 / (parts.astype(np.float64) @ weights)
            means = (parts @ points.T) / priors[:, None]
            moved = (anchors + _denoised(means - anchors, counts / alike)).astype(np.float32)
            # One heavy sample's descendants pass for many. Their noise shows as a center too far out.
            self.centers = np.where((moved**2).sum(axis=1, keepdims=True) <= farthest, moved, anchors)
        # A mode that these few points have missed by chance must not be starved.
        trust = 1 / (1 + _MEMORY * alike * (weights @ weights) / weights.sum() ** 2)
        self._masses = np.where(
            self._peaks > 0, self._masses + max(trust, 0.3) * (priors - self._masses), priors
        )
        self._peaks = np.maximum(self._peaks, priors)


def _claims(centers: Floats, points: Floats, probability: float, is_strict: bool = True) -> Bools:
    # The squared distance is |u|^2 less twice the log ratio. Within a mode it is about chi-squared.
    nearest = ((points**2).sum(axis=0) - 2 * np.count_nonzero(points, axis=0) - 4) / 2
    least = np.maximum(np.where(is_strict, nearest, -np.inf), -math.log(_HEAVIEST * probability)).astype(
        np.float32
    )
    return Shifts(centers, np.empty(0)).log_ratios(points) > least


def _nearest_mode(points: Floats, weights: Floats, members: Bools) -> tuple[Floats, Bools]:
    """A center, as one row, and the points in its direction."""
    for _ in range(_MEAN_SHIFTS):
        shares = weights[members] / weights[members].sum()
        center = _denoised(
            (points[:, members] @ shares)[None], np.array([1 / (shares @ shares) / _ALIKE_TO_MAKE])
        )
        along = center[0].astype(np.float32) @ points
        if (typical := along[members] @ shares) <= 0:
            break
        members = along >= _ALONG * typical
    return center.astype(np.float32), members


def _denoised(means: Floats, counts: Floats) -> Floats:
    """Rows that are means of `counts` points. Noise in d coordinates would spoil the weights as d grows.

    Coordinates that stand out of the noise are kept, and the others shrink by the James-Stein factor.
    """
    variances = 1 / counts[:, None]
    is_noisy = means**2 > _UNTOUCHED * variances
    is_small = means**2 < variances * (2 * np.log(1 + is_noisy.sum(axis=1, keepdims=True)) + 2)
    noise = variances * (is_small & is_noisy).sum(axis=1, keepdims=True)
    signal = (means**2 * is_small).sum(axis=1, keepdims=True)
    return np.where(is_small, means * (1 - noise / np.maximum(signal, noise + 1e-300)), means)
