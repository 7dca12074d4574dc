"""Rates points by a system at one design, and knows the level at which its tail begins."""

from __future__ import annotations

from functools import partial

import numpy as np

from pyomo_sborm.arrays import Floats
from pyomo_sborm.evaluation.rare.levels import Weighted, with_levels
from pyomo_sborm.evaluation.rare.own_tails import OwnTails
from pyomo_sborm.evaluation.rare.proposal import Proposal
from pyomo_sborm.evaluation.rare.space import Response
from pyomo_sborm.evaluation.statistics.tail import tail_of

# Of a limit state that is nearly always above the level.
_LEAST_DEPTH = 1e-3


class Rater:
    """Ratings have two rows: a score for chains to climb, and the system's value.

    A buffered target takes that value from the limit states `in_own_units`. Otherwise each is measured by
    its depth beyond failure, which does not depend on units.
    """

    def __init__(self, response: Response, tails: OwnTails, probability: float, in_own_units: bool) -> None:
        self.response, self.probability, self.in_own_units = response, probability, in_own_units
        self._tails, self._gates = tails, response.function.circuit.system_values
        #: The value that has the tail's probability above it, and the probability of that value or more.
        self.level, self.mass = 0.0, probability

    def __call__(self, points: Floats, scale: Floats | None = None) -> Floats:
        return self._ratings(self.response(points), points, scale)

    def rated(self, batch: Weighted, scale: Floats | None = None) -> Weighted:
        """`batch` holds limit states. With no `scale` of their depths, the score is the value."""
        return batch._replace(ratings=self._ratings(batch.ratings, batch.points, scale))

    def with_levels(
        self, batch: Weighted, proposal: Proposal, least: float, generator: np.random.Generator
    ) -> Weighted:
        scale = np.maximum(self._tails.failure_depths + self.level, _LEAST_DEPTH)
        if self.in_own_units:
            scale = self._tails.depths(np.full(scale.shape, self.level))
        return with_levels(self.rated(batch, scale), proposal, partial(self, scale=scale), least, generator)

    def find_tail(self, found: Weighted) -> Weighted:
        """Sets the level. Returns the tail, weighted by each sample's part in the estimate."""
        values = np.nan_to_num(found.ratings[1], nan=-np.inf)
        self.level = tail_of(values, found.weights, self.probability).quantile
        tail = found.subset(np.flatnonzero(values >= self.level))
        self.mass, is_tied = float(tail.weights.sum()), tail.ratings[1] == self.level
        left = max(0.0, self.probability - tail.weights[~is_tied].sum())
        shares = tail.weights * np.where(is_tied, left / tail.weights[is_tied].sum(), 1)
        shares *= 1 + self.in_own_units * self.scores(tail)[-1]
        return tail._replace(weights=shares / shares.sum())

    def scores(self, found: Weighted) -> Floats:
        """Rows whose weighted sums must be precise. Each is a probability near the tail's."""
        excess = np.fmax(found.ratings[1] - self.level, 0)
        kinds = [found.ratings[1] >= self.level, excess > 0]
        if self.in_own_units and excess.any():
            kinds.append(excess * (found.weights @ kinds[1] / (found.weights @ excess)))
        return np.array(kinds, float)

    def stripped(self, points: Floats) -> Floats:
        """Points of the tail, with zero outside the dimensions of one cut-set: those hold only noise."""
        if (uses := self._tails.uses).all() or not points.size:
            return points
        leaves = self.response(points)
        if not self.in_own_units:
            leaves = self._tails.depths(leaves, points) - self._tails.failure_depths
        members = leaves >= np.minimum(self.level, self._gates(leaves))
        # Drop the members that are farthest out first, for as long as the rest fail the system.
        distances = uses.astype(np.float32) @ points**2
        order, sizes = np.argsort(np.where(members, -distances, 1), axis=0), members.sum(axis=0)
        for rank in range(sizes.max() if sizes.max() > 1 else 0):
            which = np.flatnonzero(sizes > rank)
            members[order[rank, which], which] = False
            still_fails = self.response.function.circuit.failing(members)
            members[order[rank, which], which] = ~np.isin(which, still_fails, kind="table")
        return points * (uses.T.astype(np.float32) @ members.astype(np.float32) > 0)

    def _ratings(self, leaves: Floats, points: Floats, scale: Floats | None) -> Floats:
        if scale is None and self.in_own_units:
            return np.array([self._gates(leaves)] * 2)
        depths = self._tails.depths(leaves, points)
        values = self._gates(leaves if self.in_own_units else depths - self._tails.failure_depths)
        return np.array([values if scale is None else self._gates(depths / scale), values])
