"""Typical sizes of variables and functions near a design, so that units never matter.

A variable's size is its magnitude, or, near zero, the change that would matter to the functions
that use it. It never exceeds its range. Wide bounds alone say nothing about it.
"""

from __future__ import annotations

import numpy as np

from pyomo_sborm.algorithm.core.point import Entries
from pyomo_sborm.algorithm.core.problem import Problem
from pyomo_sborm.arrays import Bools, Floats, Ints

_NOISE = 1e-12
_GROWTH = 10.0


class Scaling:
    def __init__(self, problem: Problem, start: Floats) -> None:
        host = self._host = problem.host
        self._nonlinear = problem.nonlinear
        width = host.upper - host.lower
        self._width = np.where(width > 0, width, np.inf)
        self._hint = np.where(start != 0, np.abs(start), 1.0)
        self._fallback = np.where(np.isfinite(self._width), self._width, np.maximum(self._hint, 1))
        self._rows = np.arange(len(host.row_lower)).repeat(np.diff(host.matrix.indptr))
        bounds = np.abs([host.row_lower, host.row_upper])
        self._row_bounds = np.where(np.isfinite(bounds), bounds, 0).max(axis=0)
        self.variables = self._fallback
        #: The largest unit that each nonlinear side has had, up to one. It may vanish at a solution.
        self.sides = np.zeros(host.functions.count - 1)
        self.update(
            start, Entries(np.empty(0, int), np.empty(0, int), np.empty(0)), np.zeros(1), np.zeros(1, bool)
        )

    def update(self, x: Floats, slopes: Entries, levels: Floats, violated: Bools) -> Floats:
        """Rescale the variables at `x`, and return the size of each function's continuous terms.

        `levels` are sizes that the functions have apart from their terms. The cost comes last.
        """
        extent = np.minimum(np.abs(x), self._width)
        present = slopes.values != 0
        functions, variables, values = (part[present] for part in slopes)
        values = np.abs(values)
        # An integer's term may be a big-M, which says nothing of the others.
        terms = np.bincount(functions, values * (extent * ~self._host.integer)[variables], len(levels))
        with np.errstate(over="ignore"):
            mattering = (terms + levels)[functions] / values

        known = (mattering > 0) & np.isfinite(mattering)
        is_cost = functions == len(levels) - 1
        row_variables, row_mattering = self._from_rows(extent)
        typical = self._geometric_mean(
            np.concatenate([variables[known & ~is_cost], row_variables]),
            np.concatenate([mattering[known & ~is_cost], row_mattering]),
            self._geometric_mean(variables[known & is_cost], mattering[known & is_cost], self._fallback),
        )
        least = self._fallback.copy()
        is_constrained = np.bincount(variables[known & ~is_cost], minlength=len(x)) > 0
        limiting = known & ~(is_cost & is_constrained[variables])
        np.minimum.at(least, variables[limiting], mattering[limiting])
        # A slope that has just vanished says nothing of size.
        least = np.minimum(least, _GROWTH * self.variables)
        # Where one function's terms all vanish, another that is violated may still need a long move.
        needed = np.zeros(len(x))
        np.maximum.at(needed, variables[known & violated[functions]], mattering[known & violated[functions]])
        np.maximum.at(needed, variables[known], 1e-2 * mattering[known])
        least = np.maximum(least, 1e-2 * np.minimum(needed, self._fallback))
        near_zero = np.where(
            self._nonlinear, np.maximum(least, _NOISE * np.minimum(self._fallback, 1)), typical
        )
        sizes = np.minimum(self._width, np.maximum(extent, near_zero))
        self.variables = np.where(self._host.integer, np.maximum(1, sizes), sizes)
        return terms

    def narrow(self, x: Floats, radius: float) -> bool:
        """Steps of `radius` have failed: if a size came from wide bounds alone, take the step as the size."""
        is_guess = self._nonlinear & (self.variables > 1e3 * np.maximum(np.minimum(self._hint, 1), np.abs(x)))
        self._fallback = np.where(is_guess, radius * self.variables, self._fallback)
        return bool(is_guess.any())

    def _from_rows(self, extent: Floats) -> tuple[Ints, Floats]:
        if not len(self._rows):
            return np.empty(0, int), np.empty(0)
        matrix = self._host.absolute_matrix
        sizes = np.maximum(matrix @ extent, self._row_bounds)
        known = (sizes > _NOISE * (matrix @ self.variables))[self._rows]
        return matrix.indices[known], (sizes[self._rows] / matrix.data)[known]

    @staticmethod
    def _geometric_mean(variables: Ints, sizes: Floats, default: Floats) -> Floats:
        counts = np.bincount(variables, minlength=len(default))
        logs = np.bincount(variables, np.log(sizes), len(default))
        return np.where(counts > 0, np.exp(logs / np.maximum(counts, 1)), default)
