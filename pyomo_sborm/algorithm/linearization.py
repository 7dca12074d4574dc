"""A system's limit states, linearized in the design on its active samples."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from pyomo_sborm.algorithm.point import Entries, finite_slopes
from pyomo_sborm.arrays import Floats, Ints
from pyomo_sborm.evaluation.pool import Pool, Reading
from pyomo_sborm.evaluation.tail import Tail, largest, select, tail_of
from pyomo_sborm.evaluation.tally import count
from pyomo_sborm.modeling.host import Host

_DENSE_ADVANTAGE = 4


def worst_of_pool(pool: Pool, reading: Reading, ratio: float) -> Ints:
    """The paper's active samples: the worst `ratio` times the target's probability."""
    return np.sort(largest(reading.values, pool.members.weights, ratio * pool.target))


class Linearization:
    """Steps 1 and 2 of S-BORM. `leaves` and `slopes` have a column for each `active` sample of the pool."""

    def __init__(self, pool: Pool, reading: Reading, x: Floats, active: Ints, host: Host) -> None:
        members, is_all = pool.members, len(active) == len(reading.values)
        self.model = pool.model
        self.target = pool.target
        self.center = x
        self.active = active
        self.variables = pool.model.program.variables
        self.weights = select(members.weights, active)
        self.features = members.features if is_all else members.features.take(active, 1)
        self.leaves = reading.leaves if is_all else reading.leaves.take(active, 1)
        self.slopes = finite_slopes(pool.model.program, x, self.features, host)
        count({"gradient_evaluations": len(active)})

    def gradients(self, leaves: Ints, samples: Ints) -> Any:
        """A matrix with the gradient of each (limit state, sample) pair in `variables` as a row."""
        pattern = self.model.program.slope_pattern
        if len(self.leaves) == 1 and len(samples) == len(self.active):
            return self.slopes.T
        firsts = np.searchsorted(pattern.outputs, np.arange(len(self.leaves) + 1))
        lengths = np.diff(firsts)[leaves]
        starts = np.concatenate([[0], np.cumsum(lengths)])
        pairs = np.arange(len(leaves)).repeat(lengths)
        entries = np.arange(starts[-1]) + (firsts[leaves] - starts[:-1])[pairs]
        columns = np.searchsorted(self.variables, pattern.variables)[entries]
        values = self.slopes[entries, samples[pairs]]
        shape = (len(leaves), len(self.variables))
        if shape[0] * shape[1] > _DENSE_ADVANTAGE * len(values):
            return sparse.csr_array((values, columns, starts), shape)
        matrix = np.zeros(shape, order="F")
        matrix[pairs, columns] = values
        return matrix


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
        ranked = leaves if bias is None else leaves + bias[:, None]
        self.samples, self.limit_states = np.nonzero(linearization.model.circuit.safeguards(ranked).T)
        self.values = leaves[self.limit_states, self.samples]
        self.gradients = linearization.gradients(self.limit_states, self.samples)
        self._origin = linearization.center[self.variables]
        self._firsts = np.searchsorted(self.samples, np.arange(leaves.shape[1]))
        self.tail, self.critical = self._tail(self.values)
        self.slope = self._mean_gradient(self.tail, self.critical)

    def cut(self, x: Floats) -> tuple[float, Floats]:
        """The superquantile at `x`, and a subgradient in `variables`."""
        tail, critical = self._tail(self.values + self.gradients @ (x[self.variables] - self._origin))
        return tail.superquantile, self._mean_gradient(tail, critical)

    def hessian(self) -> Entries:
        """The mean second derivative of the tail's critical limit states, on and below the diagonal."""
        linearization = self.linearization
        program = linearization.model.program
        pattern = program.curvature_pattern
        if not len(pattern.outputs):
            return Entries(pattern.variables, pattern.second_variables, np.empty(0))
        curvatures = program.curvatures(
            linearization.center, linearization.features.take(self.tail.samples, 1)
        )
        is_critical = pattern.outputs[:, None] == self.limit_states[self.critical]
        with np.errstate(invalid="ignore"):
            means = np.where(is_critical, curvatures, 0) @ self.tail.shares
        return Entries(pattern.variables, pattern.second_variables, means)

    def _tail(self, values: Floats) -> tuple[Tail, Ints]:
        """The tail, and the largest piece of each of its samples."""
        weights, target = self.linearization.weights, self.linearization.target
        if len(values) == len(self._firsts):
            tail = tail_of(values, weights, target)
            return tail, tail.samples
        worst = np.maximum.reduceat(values, self._firsts)
        tail = tail_of(worst, weights, target)
        attaining = np.flatnonzero(values == worst[self.samples])
        return tail, attaining[np.searchsorted(attaining, self._firsts[tail.samples])]

    def _mean_gradient(self, tail: Tail, critical: Ints) -> Floats:
        shares = np.zeros(len(self.values))
        shares[critical] = tail.shares
        return shares @ self.gradients
