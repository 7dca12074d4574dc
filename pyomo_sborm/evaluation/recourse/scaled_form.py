"""A linear program's matrix and costs in units that suit HiGHS's absolute tolerances."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pyomo_sborm.arrays import Floats, Ints

_SCALING_PASSES = 6


class ScaledForm:
    """With z = (y, s), the rows are `whole` z = `matrix` y - s = 0. Units are powers of two, so exact."""

    def __init__(self, matrix: sparse.csr_array, cost: Floats) -> None:
        height, width = matrix.shape
        #: Of the entries of z.
        self.units = units = _geometric_units(matrix)
        rows, columns = sparse.diags_array(1 / units[width:]), sparse.diags_array(units[:width])
        self.matrix = sparse.csr_array(rows @ matrix @ columns)
        self.absolute = abs(self.matrix)
        squares = self.absolute.multiply(self.absolute)
        self.column_squares, self.row_squares = (np.maximum(squares.sum(axis=k), 1e-300) for k in (0, 1))
        self.whole = sparse.hstack([self.matrix, -sparse.eye_array(height)], format="csc")
        cost = np.append(cost, np.zeros(height)) * units
        self.cost_unit = power_of_two(cost) or 1.0
        self.cost = cost / self.cost_unit


def power_of_two(sizes: Floats) -> float:
    """Near the median of those that are not zero. Zero if there are none."""
    sizes = np.abs(sizes[np.isfinite(sizes) & (sizes != 0)])
    return float(np.exp2(np.round(np.log2(np.median(sizes))))) if len(sizes) else 0.0


def _geometric_units(matrix: sparse.csr_array) -> Floats:
    """In these, the matrix has entries near one."""
    entries = matrix.tocoo()
    logs = np.log2(np.abs(entries.data))
    rows, columns = np.zeros(entries.shape[0]), np.zeros(entries.shape[1])
    for _ in range(_SCALING_PASSES):
        rows = _means(entries.row, logs + columns[entries.col], len(rows))
        columns = _means(entries.col, rows[entries.row] - logs, len(columns))
    return np.exp2(np.round(np.concatenate([columns, rows])))


def _means(groups: Ints, values: Floats, count: int) -> Floats:
    return np.bincount(groups, values, count) / np.maximum(1, np.bincount(groups, minlength=count))
