"""The paper's subproblem (13) as a difference of convex functions, f1 - f2.

With the limit states linearized on the active samples n, each system has

    R = gamma + sum_n p_n max(0, g_sys,n - gamma) / target,
    Lambda = sum_n p_n sum_k (gamma - min of g_q,n over q in cut-set k) / target.

Lambda and Gamma = Lambda + R are convex, so f2 = theta Lambda and
f1 = cost + proximal term + theta max(Gamma, Lambda) are too.

Lambda sums over every cut-set and would drown R in rounding. So its tangent at the center is taken
out of both parts, which alters no iterate, and f1 - f2 is computed directly.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyomo_sborm.algorithm.bundle.cut_set_table import cut_set_table
from pyomo_sborm.algorithm.bundle.dc_solver import DcValue
from pyomo_sborm.algorithm.core.linearization import Linearization
from pyomo_sborm.arrays import Floats, Ints


class LinearizedRisk:
    """R and Lambda of one system, as functions of the steps in its variables and its gamma."""

    def __init__(self, linearization: Linearization, gamma: float) -> None:
        self.gamma = gamma
        self.variables = linearization.variables
        self._table = cut_set_table(linearization.function.circuit)
        self._leaves = np.ascontiguousarray(linearization.leaves.T)
        sample_count, leaf_count = self._leaves.shape
        self._samples = np.arange(sample_count)
        self._gradients = linearization.gradients(
            np.tile(np.arange(leaf_count), sample_count), self._samples.repeat(leaf_count)
        )
        self._transposed = self._gradients.T
        self._shares = np.broadcast_to(linearization.weights / linearization.target, sample_count)

        # Short steps reorder the limit states of few samples, and only those are counted again.
        self._order = np.empty(self._leaves.shape, np.intp)
        self._wins = np.empty(self._leaves.shape)
        self._critical = np.empty(sample_count, np.intp)
        self._rank(self._leaves, self._samples)
        self._wins_at_center = self._wins.copy()

    def __call__(self, step: Floats, gamma_step: float) -> DcValue:
        """R and Lambda. The last entry of a slope is that in gamma."""
        leaves = self._leaves + (self._gradients @ step).reshape(self._leaves.shape)
        ranked = leaves.take(self._order)
        self._rank(leaves, np.flatnonzero((ranked[:, 1:] < ranked[:, :-1]).any(axis=1)))

        gamma = self.gamma + gamma_step
        above = leaves.take(self._critical) - gamma
        shares = self._shares * (above > 0)
        picked = np.zeros(leaves.size)
        picked[self._critical] = shares
        lost = ((self._wins_at_center - self._wins) * self._shares[:, None]).ravel()
        return DcValue(
            gamma + float(shares @ above),
            np.append(self._transposed @ picked, 1 - shares.sum()),
            float(lost @ leaves.ravel()),
            np.append(self._transposed @ lost, 0.0),
        )

    def _rank(self, leaves: Floats, samples: Ints) -> None:
        if not len(samples):
            return
        order = leaves[samples].argsort(axis=1)
        wins = self._table.wins(order)
        order += leaves.shape[1] * samples[:, None]
        self._order[samples] = order
        self._wins.put(order, wins)
        # The system's limit state is the greatest one that wins any cut-set.
        self._critical[samples] = order[np.arange(len(order)), -1 - (wins[:, ::-1] > 0).argmax(axis=1)]


class DcSubproblem:
    """A function of the step from the center: the design's variables, then a gamma for each system.

    It is measured from the cost at the center. Each R is raised by its entry of `margins`.
    """

    def __init__(
        self,
        risks: Sequence[LinearizedRisk],
        cost_gradient: Floats,
        cost_curvature: Floats,
        penalty: float,
        proximal_weight: float,
        margins: Floats,
    ) -> None:
        self._risks = risks
        self._size = len(cost_gradient)
        self._slope = np.pad(cost_gradient, (0, len(risks)))
        self._penalty = penalty
        self._margins = margins
        self.curvature = np.pad(cost_curvature, (0, len(risks))) + proximal_weight * np.eye(len(self._slope))

    def __call__(self, step: Floats) -> DcValue:
        bend = self.curvature @ step
        value, slope = float((self._slope + bend / 2) @ step), self._slope + bend
        second, second_slope = 0.0, np.zeros(len(step))
        for gamma, (risk, margin) in enumerate(zip(self._risks, self._margins), self._size):
            found, positions = risk(step[risk.variables], step[gamma]), np.append(risk.variables, gamma)
            if found.difference + margin > 0:
                value += self._penalty * (found.difference + margin)
                slope[positions] += self._penalty * found.slope
            second += self._penalty * found.second
            second_slope[positions] += self._penalty * found.second_slope
        return DcValue(value, slope, second, second_slope)
