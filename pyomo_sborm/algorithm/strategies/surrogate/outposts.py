"""Samples far out in every direction, at which the box is run in case it behaves otherwise there.

A surrogate doubts only what its runs give it reason to doubt. So the outposts are a greedy hitting set: each
half-space that holds the target's probability, from a few hundred directions, should hold one of them, and so
should each corner of two entries. A jump or a breakdown that spoils such a region then meets a run. Runs that
a budget can spare go to wedges, where two half-spaces of any directions meet.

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

_RANDOM_DIRECTIONS, _WEDGES = 200, 1000
_FEWEST_CANDIDATES, _MOST_CANDIDATES = 1000, 10_000
# In standard deviations beyond the target's index, about as far as the farthest plain samples lie.
_BEYOND = 1.5
# With more samples in each half-space, the farthest lies in more of them.
_SAMPLES_PER_HALF_SPACE, _MOST_SAMPLES = 60, 200_000
# Half-spaces in general position take exponentially many. The axes come first, and take at most two each.
_MOST_PER_ENTRY = 4
# With wedges. What these leave is so narrow that more outposts hardly help.
_MOST_PER_ENTRY_IF_SPARED = 6
# The corners of more entries would fill the memory, and no budget reaches so many.
_MOST_PAIRED = 16


class Outposts:
    """`candidates` are columns of the system's samples, and `points` the same in standard normal space."""

    def __init__(self, candidates: Floats, points: Floats, edges: Floats, target: float) -> None:
        self.candidates, self._width = candidates, len(points)
        width, directions = self._width, _directions(self._width)
        along = directions @ points
        axes = np.triu_indices(2 * width * (width <= _MOST_PAIRED), 1)
        corners = _in_wedges(directions, along, np.array(axes), target)
        #: Regions by candidates.
        self._holds = np.vstack([along >= np.minimum(edges, along.max(axis=1))[:, None], corners])
        pairs = np.random.default_rng(2).integers(len(directions), size=(2, _WEDGES))
        self._wedges = _in_wedges(directions, along, pairs, target)
        # The axes come first, then the corners, then the other directions and the wedges.
        others = _RANDOM_DIRECTIONS + _WEDGES
        worths = others * (1 + len(corners)), 1, others
        self._worth = np.repeat(worths, [2 * width, _RANDOM_DIRECTIONS, len(corners)])
        chosen = _hitting_set(self._holds, self._worth, _MOST_PER_ENTRY * width)
        self.first, self._count = candidates[:, chosen], len(chosen)

    def unlike(self, is_known: Bools, is_foreseen: Bools, spared: int) -> Floats:
        """At most as many as the first, or `spared`.

        A known candidate serves for a region only if that holds no other. A wedge needs no more once a
        candidate in it was foreseen.
        """
        has_other = self._holds[:, ~is_known].any(axis=1)
        wedges = self._wedges[~self._wedges[:, is_foreseen].any(axis=1)] & ~is_known
        wedges = wedges[wedges.any(axis=1)]
        chosen = _hitting_set(
            np.vstack([self._holds & ~np.outer(has_other, is_known), wedges]),
            np.pad(self._worth, (0, len(wedges)), constant_values=1),
            max(self._count, min(spared, _MOST_PER_ENTRY_IF_SPARED * self._width)),
        )
        return np.hstack([self.candidates[:, chosen], self.first[:, self._count :]])


def outposts_of(system: System, target: float) -> Outposts:
    values, weights = _joined(system, min(_SAMPLES_PER_HALF_SPACE / target, _MOST_SAMPLES))
    scores = _normal_scores(values, weights)
    edges = [_edge(direction @ scores, weights, min(target, 0.1)) for direction in _directions(len(scores))]
    far = np.argsort(-(scores**2).sum(axis=0))[
        : np.clip(len(weights) // 5, _FEWEST_CANDIDATES, _MOST_CANDIDATES)
    ]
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
    points = np.hstack(
        [directions.T, np.random.default_rng(1).normal(size=(space.dimension, _FEWEST_CANDIDATES))]
    )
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


def _in_wedges(directions: Floats, along: Floats, pairs: Ints, target: float) -> Bools:
    """For each pair of directions, the candidates that are far enough along both. Empty ones are left out.

    A wedge holds the target's probability if the scores are independent.
    """
    first, second = pairs
    cosines = (directions[first] * directions[second]).sum(axis=1).clip(-1, 1)
    slopes, edges = np.tan(np.arccos(cosines) / 2), np.zeros(len(first))
    for step in 8 / 2 ** np.arange(16):  # a bisection on Owen's formula for two correlated normals
        masses = special.ndtr(-edges) - 2 * special.owens_t(edges, slopes)
        edges += np.where(masses > min(target, 0.1), step, -step)
    # Opposite directions leave a slab, which is no region far out.
    wedges = np.array(
        [np.minimum(along[i], along[j]) >= edge for i, j, edge in zip(*pairs, edges) if edge > 0], bool
    ).reshape(-1, along.shape[1])
    return wedges[wedges.any(axis=1)]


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
