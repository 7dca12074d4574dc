"""The convex model of a superquantile that the default method minimizes.

With g[q, n] the limit state q on sample n, and S[n] a set of limit states that safeguards the system there,

    model(x) = superquantile over n of  max over q in S[n] of  g[q, n](c) + grad g[q, n](c) (x - c).

Choosing S[n] at the center c linearizes the concave part of the difference-of-convex form in section 3.2 of
Byun, de Oliveira and Royset (2023).
"""

from __future__ import annotations

import copy
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_sborm.algorithm.core.linearization import Linearization
from pyomo_sborm.algorithm.core.point import Entries
from pyomo_sborm.arrays import Floats, Ints
from pyomo_sborm.evaluation.statistics.tail import Tail, tail_of

# A piece this much steeper than its superquantile is corrected by this multiple of its error.
STEEP, OVERCORRECTION = 5.0, 1.5
# Smaller shares of a multiplier are the master's rounding.
_NOISE = 1e-6
# A temporary array of this size stays in the cache.
_CACHED_ENTRIES = 1 << 16
# A table of pieces is about four times as quick to reduce as a ragged list, which pays for this much padding.
_MOST_PADDING = 3


class Cut(NamedTuple):
    """A convex model at one design. The `subgradient` is that of the tail's superquantile."""

    #: Their values, in the model's own form.
    pieces: Any
    #: The largest piece of each sample.
    worst: Floats
    tail: Tail
    #: Which piece that is, for each sample of the tail.
    critical: Ints
    subgradient: Floats


class Binding(NamedTuple):
    """The limit states on samples of the pool that held a step back, with their shares of the multiplier."""

    limit_states: Ints
    samples: Ints
    shares: Floats
    #: In place of the samples: a column of mean features for each limit state.
    features: Floats | None = None


class ConvexModel:
    """The superquantile of a linearization, with the concave part of its DC form linearized too.

    Each sample keeps one set of limit states that safeguards it, its pieces. Their maximum is
    convex, bounds the linearized system from above, and equals it at the center. A `bias` on the
    limit states steers the choice of sets, and leaves only the bound.
    """

    #: A column of pieces for each sample, padded with its last.
    _table: Ints | None = None

    def __init__(self, linearization: Linearization, bias: Floats | None = None) -> None:
        self.linearization = linearization
        self.variables = linearization.variables
        leaves = linearization.leaves
        if bias is not None:
            bias = bias.reshape(len(leaves), -1)
            bias = bias.take(linearization.active, 1, mode="clip") if bias.shape[1] > 1 else bias
        chosen = linearization.function.circuit.safeguards(leaves if bias is None else leaves + bias)
        positions = np.flatnonzero(chosen.T)
        #: The sample and the limit state of each piece, in order of the samples.
        self.samples = positions // len(leaves)
        self.limit_states = positions - self.samples * len(leaves)
        self.values = leaves.take(self.limit_states * leaves.shape[1] + self.samples)
        self.gradients = linearization.gradients(self.limit_states, self.samples)
        counts = np.bincount(self.samples, minlength=leaves.shape[1])
        self.firsts = np.cumsum(counts) - counts
        self.piece_count = len(positions)
        #: The limit states that have a piece.
        self.used = np.flatnonzero(chosen.any(axis=1))
        if 1 < (most := counts.max()) <= _MOST_PADDING * len(positions) / len(counts):
            self._table = self.firsts + np.minimum(np.arange(most)[:, None], counts - 1)
        self.origin = linearization.center[self.variables]
        self.at_center = self._cut(self.values)
        #: What the `values` have been raised by.
        self.margins = np.zeros(len(self.values))

    def raised(self, errors: Floats) -> ConvexModel:
        """The model with each piece raised by what these `errors` of the variables could change it."""
        model = copy.copy(self)
        model.margins = self._reach(errors)
        model.values = self.values + model.margins
        return model

    def _reach(self, steps: Floats) -> Floats:
        """The most that each piece changes when the variables move by `steps`."""
        own, rows = steps[self.variables], self.gradients
        if not own.any():
            return np.zeros(len(self.values))
        if sparse.issparse(rows) or rows.size <= _CACHED_ENTRIES:
            return abs(rows) @ own
        width = max(1, _CACHED_ENTRIES // len(rows))
        parts = (abs(rows[:, k : k + width]) @ own[k : k + width] for k in range(0, len(own), width))
        return sum(parts, np.zeros(len(rows)))

    def pieces_at(self, x: Floats) -> Floats:
        return self.values + self.gradients @ (x[self.variables] - self.origin)

    def cut(self, x: Floats) -> Cut:
        return self._cut(self.pieces_at(x))

    def margin_of(self, cut: Cut) -> float:
        """The part of the cut's superquantile that is margin."""
        return float(cut.tail.shares @ self.margins[cut.critical])

    def corrected(self, x: Floats, leaves: Floats, unit: float, scales: Floats) -> ConvexModel:
        """The model with each piece shifted by its error at `x`, where the pool's limit states are `leaves`.

        A piece far steeper than the superquantile's `unit` is shifted further: what is left of its
        error would swamp the others, and the slack costs next to nothing.
        """
        actual = leaves[self.limit_states, self.linearization.active[self.samples]]
        errors = actual + self.margins - self.pieces_at(x)
        is_steep = self._reach(scales) > STEEP * unit
        model = copy.copy(self)
        model.values = self.values + np.where(is_steep, OVERCORRECTION * np.maximum(0, errors), errors)
        model.at_center = model._cut(model.values)
        return model

    def swings(self, steps: Floats) -> Floats:
        """About how much each limit state changes when the variables move by `steps`."""
        limit_states, variables, slopes = self.linearization.usual_slopes
        return np.sqrt(
            np.bincount(limit_states, (slopes * steps[variables]) ** 2, len(self.linearization.leaves))
        )

    def deciding_swings(self, steps: Floats) -> Floats:
        """The same, but no more than on the samples that it decides. A rare tail may be far flatter."""
        is_deciding, count = (
            self.at_center.pieces == self.at_center.worst[self.samples],
            len(self.linearization.leaves),
        )
        most = np.zeros(count)
        np.maximum.at(most, self.limit_states[is_deciding], self._reach(steps)[is_deciding])
        return np.minimum(self.swings(steps), np.where(most > 0, most, np.inf))

    def without_margins(self, cut: Cut) -> float:
        """The superquantile where the cut was taken, had the pieces not been raised."""
        worst = self.worst_pieces(cut.pieces - self.margins)
        return tail_of(worst, self.linearization.weights, self.linearization.target).superquantile

    def is_tight(self, scales: Floats) -> bool:
        """Whether a move of a ten-thousandth of the variables' sizes could reach the target's limit."""
        worst = self.worst_pieces(self.values + 1e-4 * self.swings(scales)[self.limit_states])
        return tail_of(worst, self.linearization.weights, self.linearization.target).superquantile >= 0

    def worst_pieces(self, pieces: Floats) -> Floats:
        """The largest piece of each sample."""
        if self._table is not None:
            return np.maximum.reduce(pieces.take(self._table))
        return pieces if len(pieces) == len(self.firsts) else np.maximum.reduceat(pieces, self.firsts)

    def attaining(self, pieces: Floats, worst: Floats, samples: Ints) -> Ints:
        """The first piece of each of `samples` that has its `worst` value."""
        if len(pieces) == len(self.firsts):
            return samples
        if self._table is not None:
            return self.firsts[samples] + pieces.take(self._table.take(samples, 1)).argmax(axis=0)
        attaining = (pieces == worst[self.samples]).nonzero()[0]
        return attaining[
            samples if len(attaining) == len(worst) else attaining.searchsorted(self.firsts[samples])
        ]

    def mean_gradient(self, pieces: Ints, shares: Floats) -> Floats:
        rows = self.gradients
        # Gathering pays only for few pieces, as each takes a line of the cache.
        if isinstance(rows, np.ndarray) and rows.flags.f_contiguous and 16 * len(pieces) < len(rows):
            return rows.T.take(pieces, 1) @ shares
        spread = np.zeros(self.piece_count)
        spread[pieces] = shares
        return spread @ self.gradients

    def binding(self, prices: Floats, scales: Floats) -> Binding | None:
        """The pieces that matter, given the multiplier of each."""
        pulls = prices * self._reach(scales)
        pieces = np.flatnonzero((prices > _NOISE * prices.sum()) | (pulls > _NOISE * pulls.sum()))
        if not len(pieces):
            return None
        samples = self.linearization.active[self.samples[pieces]]
        return Binding(self.limit_states[pieces], samples, prices[pieces] / prices.sum())

    def hessian(self, binding: Binding | None) -> Entries:
        """The mean second derivative on and below the diagonal, over active pieces or else the tail's."""
        linearization = self.linearization
        program = linearization.function.program
        pattern = program.hessian_pattern
        if not len(pattern.outputs):
            return Entries(pattern.variables, pattern.second_variables, np.empty(0))
        limit_states, features, shares = self.hessian_features(binding)
        hessians = program.hessians(linearization.center, features)
        with np.errstate(invalid="ignore"):
            means = np.where(pattern.outputs[:, None] == limit_states, hessians, 0) @ shares
        return Entries(pattern.variables, pattern.second_variables, means)

    def hessian_features(self, binding: Binding | None) -> tuple[Ints, Floats, Floats]:
        """The limit states that `hessian` averages, with a column of features and a share for each."""
        linearization, center = self.linearization, self.at_center
        if binding is None:
            features = linearization.features.take(center.tail.samples, 1)
            return self.limit_states[center.critical], features, center.tail.shares
        limit_states, samples, shares, means = binding
        if means is None:
            means = linearization.features.take(np.searchsorted(linearization.active, samples), 1)
        return limit_states, means, shares

    def _cut(self, pieces: Floats) -> Cut:
        worst = self.worst_pieces(pieces)
        tail = tail_of(worst, self.linearization.weights, self.linearization.target)
        critical = self.attaining(pieces, worst, tail.samples)
        return Cut(pieces, worst, tail, critical, self.mean_gradient(critical, tail.shares))
