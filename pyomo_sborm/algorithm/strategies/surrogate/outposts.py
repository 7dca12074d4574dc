"""Samples far out in every direction, at which the box is run in case it behaves otherwise there.

A surrogate doubts only what its runs give it reason to doubt. So the outposts are a greedy hitting set: each
half-space that holds the target's probability, from a few hundred directions, should hold one of them, and so
should each corner of two entries. A jump or a breakdown that spoils such a region then meets a run.

A surrogate that is fitted to such a run can take the jump for a curve. So it has to foresee outposts that it
has never seen, and each time that it does not, it gets other ones.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from pyomo_sborm.arrays import Bools, Floats, Ints
from pyomo_sborm.evaluation.doubt.focus import chunks_of
from pyomo_sborm.evaluation.statistics.reliability_index import reliability_index
from pyomo_sborm.evaluation.statistics.tail import largest
from pyomo_sborm.evaluation.system import System

if TYPE_CHECKING:
    from pyomo_sborm.evaluation.rare.space import StandardSpace

_RANDOM_DIRECTIONS, _CANDIDATES = 200, 1000
# In standard deviations beyond the target's index, about as far as the farthest plain samples lie.
_BEYOND = 1.5
# With more samples in each half-space, the farthest lies in more of them.
_SAMPLES_PER_HALF_SPACE, _MOST_SAMPLES = 60, 200_000
# Half-spaces in general position take exponentially many. The axes come first, and take at most two each.
_MOST_PER_ENTRY = 4
# The corners of more entries would fill the memory, and no budget reaches so many.
_MOST_PAIRED = 16


class Outposts:
    """`candidates` are columns of the system's samples, and `points` the same in standard normal space."""

    def __init__(self, candidates: Floats, points: Floats, edges: Floats, target: float) -> None:
        width = len(points)
        along = _directions(width) @ points
        corners = _in_corners(along[: 2 * width * (width <= _MOST_PAIRED)], target)
        #: Regions by candidates.
        self._holds = np.vstack([along >= np.minimum(edges, along.max(axis=1))[:, None], corners])
        # The axes come first, then the corners, then the other directions.
        worths = _RANDOM_DIRECTIONS * (1 + len(corners)), 1, _RANDOM_DIRECTIONS
        self._worth = np.repeat(worths, [2 * width, _RANDOM_DIRECTIONS, len(corners)])
        self.candidates = candidates
        chosen = _hitting_set(self._holds, self._worth, _MOST_PER_ENTRY * width)
        self.first, self._count = candidates[:, chosen], len(chosen)

    def unlike(self, is_known: Bools) -> Floats:
        """At most as many as the first. A known candidate serves only for a region that holds no other."""
        has_other = self._holds[:, ~is_known].any(axis=1)
        chosen = _hitting_set(self._holds & ~np.outer(has_other, is_known), self._worth, self._count)
        return np.hstack([self.candidates[:, chosen], self.first[:, self._count :]])


def outposts_of(system: System, target: float) -> Outposts:
    values, weights = _joined(system, min(_SAMPLES_PER_HALF_SPACE / target, _MOST_SAMPLES))
    scores = _normal_scores(values, weights)
    edges = [_edge(direction @ scores, weights, min(target, 0.1)) for direction in _directions(len(scores))]
    far = np.argsort(-(scores**2).sum(axis=0))[: max(_CANDIDATES, len(weights) // 5)]
    outposts = Outposts(values[:, far], scores[:, far], np.array(edges), target)
    outposts.first = _varying_all(outposts.first, system)
    return outposts


def _varying_all(outposts: Floats, system: System) -> Floats:
    """With a sample for each entry that differs too seldom to show in these, as a rare outage does."""
    for values, _ in chunks_of(system, np.inf) if not np.ptp(outposts, axis=1).all() else ():
        for row in np.flatnonzero(np.ptp(outposts, axis=1) == 0):
            outposts = np.hstack([outposts, values[:, np.flatnonzero(values[row] != outposts[row, 0])[:1]]])
    return outposts


def drawn_outposts(space: StandardSpace, target: float) -> Outposts:
    """The same for adaptive samples, from a sphere in standard normal space."""
    directions, beta = _directions(space.dimension), reliability_index(min(target, 0.1))
    points = np.hstack([directions.T, np.random.default_rng(1).normal(size=(space.dimension, _CANDIDATES))])
    points *= (beta + _BEYOND) / np.linalg.norm(points, axis=0)
    return Outposts(space.entries(points), points, np.full(len(directions), beta), target)


def _directions(width: int) -> Floats:
    """Unit vectors as rows, with the axes first."""
    drawn = np.random.default_rng(0).normal(size=(_RANDOM_DIRECTIONS, width))
    return np.vstack([np.eye(width), -np.eye(width), drawn / np.linalg.norm(drawn, axis=1, keepdims=True)])


def _hitting_set(regions: Bools, worths: Ints, most: int) -> list[int]:
    holds, worth = regions.astype(np.float32), worths.astype(np.float32)
    chosen: list[int] = []
    while worth.any() and len(chosen) < most:
        chosen.append(int(np.argmax(worth @ holds)))
        worth *= 1 - holds[:, chosen[-1]]
    return chosen


def _in_corners(along_axes: Floats, target: float) -> Bools:
    """For each pair of half-axes, which candidates are beyond both, in a corner of the target's
    probability."""
    is_beyond = along_axes >= reliability_index(min(target, 0.1) ** 0.5)
    first, second = np.triu_indices(len(along_axes), 1)
    corners = is_beyond[first] & is_beyond[second]
    return corners[corners.any(axis=1)]


def likely_samples(system: System, count: int, seed: int) -> Floats:
    values, weights = _joined(system, 1000 + count)
    return values[:, np.random.default_rng(seed).choice(len(weights), count, p=weights / weights.sum())]


def _joined(system: System, most: float) -> tuple[Floats, Floats]:
    values, weights = zip(*chunks_of(system, most))
    return np.hstack(values), np.concatenate(weights)


def _normal_scores(values: Floats, weights: Floats) -> Floats:
    """By ranks, so that one heavy tail does not take all directions."""
    scores = np.empty_like(values)
    for row, own in zip(scores, values):
        _, kinds = np.unique(own, return_inverse=True)
        masses = np.bincount(kinds, weights) / weights.sum()
        below, above = np.cumsum(masses) - masses / 2, np.cumsum(masses[::-1])[::-1] - masses / 2
        row[:] = (special.ndtri(np.minimum(below, above)) * np.sign(above - below))[kinds]
    return scores


def _edge(values: Floats, weights: Floats, mass: float) -> float:
    return float(values[largest(values, float(weights[0]) if np.ptp(weights) == 0 else weights, mass)[-1]])
