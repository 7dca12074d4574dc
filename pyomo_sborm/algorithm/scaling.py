"""Typical sizes of variables and functions near a design, so that units never matter.

A variable's size is its magnitude, or, near zero, the change that would matter to the functions
that use it. It never exceeds its range. Wide bounds alone say nothing about it.
"""

from __future__ import annotations

import numpy as np

from pyomo_sborm.algorithm.point import Entries
from pyomo_sborm.algorithm.problem import Problem
from pyomo_sborm.arrays import Floats, Ints

_NOISE = 1e-12


class Scaling:
    def __init__(self, problem: Problem, start: Floats) -> None:
        host = self._host = problem.host
        self._curved = problem.curved
        width = host.upper - host.lower
        self._width = np.where(width > 0, width, np.inf)
        self._fallback = np.where(
            np.isfinite(self._width), self._width, np.where(start != 0, np.abs(start), 1.0)
        )
        self._rows = np.arange(len(host.row_lower)).repeat(np.diff(host.matrix.indptr))
        bounds = np.abs([host.row_lower, host.row_upper])
        self._row_bounds = np.where(np.isfinite(bounds), bounds, 0).max(axis=0)
        self.variables = self._fallback
        self.update(start, Entries(np.empty(0, int), np.empty(0, int), np.empty(0)), np.zeros(1))

    def update(self, x: Floats, slopes: Entries, levels: Floats) -> Floats:
        """Rescale the variables at `x`, and return the size of each function's terms.

        `levels` are sizes that the functions have apart from their terms. The cost comes last.
        """
        extent = np.minimum(np.abs(x), self._width)
        present = slopes.values != 0
        functions, variables, values = (part[present] for part in slopes)
        values = np.abs(values)
        terms = np.bincount(functions, values * extent[variables], len(levels))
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
        np.minimum.at(least, variables[known], mattering[known])
        near_zero = np.where(self._curved, np.maximum(least, _NOISE * self._fallback), typical)
        self.variables = np.minimum(self._width, np.maximum(extent, near_zero))
        return terms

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
