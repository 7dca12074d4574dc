"""The convex model of a superquantile that the default method minimizes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_sborm.algorithm.core.linearization import Linearization
from pyomo_sborm.algorithm.core.point import Entries
from pyomo_sborm.arrays import Floats, Ints
from pyomo_sborm.evaluation.statistics.tail import Tail, tail_of

_PROBED = 256
_STEEP = 5.0
_OVERCORRECTION = 1.5
_NOISE = 1e-6


class Cut(NamedTuple):
    """A convex model at one design. `slope` is a subgradient of the tail's superquantile."""

    pieces: Floats
    #: The largest piece of each sample.
    worst: Floats
    tail: Tail
    #: Which piece that is, for each sample of the tail.
    critical: Ints
    slope: Floats


class Binding(NamedTuple):
    """The limit states on samples of the pool that held a step back, with their shares of the multiplier."""

    limit_states: Ints
    samples: Ints
    shares: Floats


class ConvexModel:
    """The superquantile of a linearization, with the concave part of its DC form linearized too.

    Each sample keeps one set of limit states that safeguards it, its pieces. Their maximum is
    convex, bounds the linearized system from above, and equals it at the center. A `bias` on the
    limit states steers the choice of sets, and leaves only the bound.
    """

    def __init__(self, linearization: Linearization, bias: Floats | None = None) -> None:
        self.linearization = linearization
        self.variables = linearization.variables
        leaves = linearization.leaves
        chosen = linearization.function.circuit.safeguards(leaves if bias is None else leaves + bias[:, None])
        #: The sample and the limit state of each piece, in order of the samples.
        self.samples, self.limit_states = np.divmod(np.flatnonzero(chosen.T), len(leaves))
        self.values = leaves[self.limit_states, self.samples]
        self.gradients = linearization.gradients(self.limit_states, self.samples)
        self.firsts = np.searchsorted(self.samples, np.arange(leaves.shape[1]))
        self._origin = linearization.center[self.variables]
        self.at_center = self._cut(self.values)

    def pieces_at(self, x: Floats) -> Floats:
        return self.values + self.gradients @ (x[self.variables] - self._origin)

    def cut(self, x: Floats) -> Cut:
        return self._cut(self.pieces_at(x))

    def allow_for(self, x: Floats, leaves: Floats, unit: float, scales: Floats) -> None:
        """Shift each piece by its error at `x`, where the pool's limit states are `leaves`.

        A piece far steeper than the superquantile's `unit` is shifted further: what is left of its
        error would swamp the others, and the slack costs next to nothing.
        """
        errors = leaves[self.limit_states, self.linearization.active[self.samples]] - self.pieces_at(x)
        is_steep = abs(self.gradients) @ scales[self.variables] > _STEEP * unit
        self.values = self.values + np.where(is_steep, _OVERCORRECTION * np.maximum(0, errors), errors)
        self.at_center = self._cut(self.values)

    def steepest(self, scales: Floats) -> float:
        """The most that any limit state changes with one variable, per unit of its scale."""
        linearization = self.linearization
        slopes, pattern = linearization.jacobian[:, :_PROBED], linearization.function.program.jacobian_pattern
        return float((np.abs(slopes).max(axis=1, initial=0) * scales[pattern.variables]).max(initial=0))

    def size_at(self, x: Floats) -> float:
        """How large the superquantile's terms are at `x`, with the center's slopes and buffer."""
        tail = self.at_center.tail
        return float(
            np.abs(self.at_center.slope) @ np.abs(x[self.variables]) + tail.superquantile - tail.quantile
        )

    def worst_pieces(self, pieces: Floats) -> Floats:
        """The largest piece of each sample."""
        return pieces if len(pieces) == len(self.firsts) else np.maximum.reduceat(pieces, self.firsts)

    def attaining(self, pieces: Floats, worst: Floats, samples: Ints) -> Ints:
        """The first piece of each of `samples` that has its `worst` value."""
        if len(pieces) == len(self.firsts):
            return samples
        attaining = (pieces == worst[self.samples]).nonzero()[0]
        return attaining[
            samples if len(attaining) == len(worst) else attaining.searchsorted(self.firsts[samples])
        ]

    def mean_gradient(self, pieces: Ints, shares: Floats) -> Floats:
        spread = np.zeros(len(self.values))
        spread[pieces] = shares
        return spread @ self.gradients

    def binding(self, prices: Floats, scales: Floats) -> Binding | None:
        """The pieces that matter, given the multiplier of each."""
        pulls = prices * (abs(self.gradients) @ scales[self.variables])
        pieces = np.flatnonzero((prices > _NOISE * prices.sum()) | (pulls > _NOISE * pulls.sum()))
        if not len(pieces):
            return None
        samples = self.linearization.active[self.samples[pieces]]
        return Binding(self.limit_states[pieces], samples, prices[pieces] / prices.sum())

    def hessian(self, binding: Binding | None) -> Entries:
        """The mean second derivative on and below the diagonal, over active pieces or else the tail's."""
        linearization, center = self.linearization, self.at_center
        program = linearization.function.program
        pattern = program.hessian_pattern
        if not len(pattern.outputs):
            return Entries(pattern.variables, pattern.second_variables, np.empty(0))
        if binding is None:
            limit_states = self.limit_states[center.critical]
            samples, shares = center.tail.samples, center.tail.shares
        else:
            limit_states, samples, shares = binding
            samples = np.searchsorted(linearization.active, samples)
        curvatures = program.hessians(linearization.center, linearization.features.take(samples, 1))
        with np.errstate(invalid="ignore"):
            means = np.where(pattern.outputs[:, None] == limit_states, curvatures, 0) @ shares
        return Entries(pattern.variables, pattern.second_variables, means)

    def _cut(self, pieces: Floats) -> Cut:
        worst = self.worst_pieces(pieces)
        tail = tail_of(worst, self.linearization.weights, self.linearization.target)
        critical = self.attaining(pieces, worst, tail.samples)
        return Cut(pieces, worst, tail, critical, self.mean_gradient(critical, tail.shares))
