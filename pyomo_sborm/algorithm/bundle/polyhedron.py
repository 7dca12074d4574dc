"""The feasible set of the bundle method, and its proximal QP."""

from __future__ import annotations

from dataclasses import dataclass

import daqp
import numpy as np

from pyomo_sborm.arrays import Floats

_INFINITY = 1e30
# daqp wants curvature in every variable. In the model's level it only shortens the step a little.
_LEVEL_CURVATURE = 1e-2


@dataclass(frozen=True)
class Polyhedron:
    """Bounds and dense rows. A row counts as met up to its `slack`."""

    lower: Floats
    upper: Floats
    matrix: Floats
    row_lower: Floats
    row_upper: Floats
    slack: Floats

    @classmethod
    def box(cls, lower: Floats, upper: Floats) -> Polyhedron:
        return cls(lower, upper, np.empty((0, len(lower))), np.empty(0), np.empty(0), np.empty(0))

    def admitted(self, point: Floats) -> Floats | None:
        """`point` clipped to the bounds, or None if it then violates a row."""
        point = np.clip(point, self.lower, self.upper)
        activity = self.matrix @ point
        beyond = np.maximum(self.row_lower - activity, activity - self.row_upper)
        return point if (beyond <= self.slack).all() else None

    def proximal_step(
        self, center: Floats, slopes: Floats, errors: Floats, metric: Floats, gain: float
    ) -> tuple[Floats, Floats] | None:
        """The step d that minimizes max(slopes @ d - errors) + d @ metric @ d / 2, and the cuts' multipliers.

        `gain` is the decrease to expect, which scales the QP. None if daqp fails.
        """
        size = len(center)
        units = np.sqrt(gain / metric.diagonal())
        hessian = np.zeros((size + 1, size + 1))
        hessian[:size, :size] = metric * np.outer(units, units / gain)
        hessian[size, size] = _LEVEL_CURVATURE
        linear = np.zeros(size + 1)
        linear[size] = 1

        row_count = len(self.matrix)
        rows = np.zeros((row_count + len(slopes), size + 1))
        rows[:row_count, :size] = self.matrix * units
        rows[row_count:, :size] = slopes * (units / gain)
        rows[row_count:, size] = -1
        norms = np.linalg.norm(rows, axis=1)
        activity = self.matrix @ center
        is_equality = self.row_lower == self.row_upper
        # A step of zero is always allowed, so that rounding cannot make the QP infeasible.
        below = np.where(is_equality, 0, np.minimum(0, self.row_lower - activity))
        above = np.where(is_equality, 0, np.maximum(0, self.row_upper - activity))
        lower = np.append((self.lower - center) / units, np.append(below, errors - np.inf) / norms)
        upper = np.append((self.upper - center) / units, np.append(above, errors / gain) / norms)
        solution, _, flag, info = daqp.solve(
            hessian,
            linear,
            rows / norms[:, None],
            np.minimum(upper, _INFINITY),
            np.maximum(lower, -_INFINITY),
            np.zeros(len(lower), np.intc),
            primal_tol=1e-11,
        )
        if flag != 1 or not np.isfinite(solution).all():
            return None
        return solution[:size] * units, (info["lam"][size:] / norms)[row_count:]
