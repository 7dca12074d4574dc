"""The rows by which a master problem sees one convex model.

A sample is either summed into cuts, or written out as in Rockafellar and Uryasev's form:

    quantile + sum of p[n] * overshoot[n] / target + the cut over the other samples <= violation,
    piece <= quantile + overshoot[n]  for each piece of a sample n that is written out.

With no sample written out these are plain cutting planes; with all, one such row is exact. Where
samples have many pieces, only those that have been the largest get a row.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from pyomo_sborm.algorithm.masters.master import Rows, Writer
from pyomo_sborm.algorithm.subproblem.convex_model import ConvexModel, Cut
from pyomo_sborm.arrays import Floats, Ints

_FEW_PIECES = 3


def _entries(matrix: Any) -> tuple[Ints, Ints, Floats]:
    if sparse.issparse(matrix):
        return np.arange(matrix.shape[0]).repeat(np.diff(matrix.indptr)), matrix.indices, matrix.data
    rows, columns = matrix.nonzero()
    return rows, columns, matrix[rows, columns]


class RiskRows:
    def __init__(
        self, model: ConvexModel, writer: Writer, violation: int, unit: float, margin: float
    ) -> None:
        self._model = model
        self._writer = writer
        self._unit = unit
        self._margin = margin
        self._columns = np.append(model.variables, violation).astype(np.int32)
        self._is_written = np.zeros(len(model.firsts), bool)
        self._overshoots = np.zeros(len(model.firsts), int)
        self._has_row = np.zeros(len(model.values), bool)
        #: The quantile's column, then the overshoots', and their weights.
        self._written_columns, self._written_shares = np.empty(0, int), np.empty(0)
        #: Rows, the pieces in them, and their coefficients.
        self._terms: list[tuple[Ints, Ints, Floats | float]] = []

    def prices(self, row_duals: Floats) -> Floats:
        """The multiplier of each piece."""
        prices = np.zeros(len(self._model.values))
        for rows, pieces, coefficients in self._terms:
            if rows[-1] < len(row_duals):  # others were added after the solve
                prices[pieces] += np.abs(row_duals[rows]) * coefficients
        return prices

    def add_planes(self, slopes: Floats, values: Floats, x: Floats) -> None:
        """Bound the superquantile from below by planes that have these `values` at `x`."""
        table = np.full((len(values), len(self._columns)), -1.0)
        table[:, :-1] = slopes / self._unit
        upper = (slopes @ x[self._model.variables] - values - self._margin) / self._unit
        self._writer.add_rows(
            "cut", Rows.table(self._columns[None].repeat(len(values), 0), table), -np.inf, upper
        )

    def add_cut(self, cut: Cut, x: Floats) -> None:
        """Add a row that is exact at `x`."""
        if not len(self._written_columns):
            upper = (
                cut.slope @ x[self._model.variables] - cut.tail.superquantile - self._margin
            ) / self._unit
            row = Rows.single(self._columns, np.append(cut.slope / self._unit, -1.0))
            self._terms.append(
                (self._writer.add_rows("cut", row, -np.inf, upper), cut.critical, cut.tail.shares)
            )
            return
        summed = ~self._is_written[cut.tail.samples]
        self._write_pieces(cut.critical[~summed])
        shares, pieces = cut.tail.shares[summed], cut.critical[summed]
        slope = self._model.mean_gradient(pieces, shares)
        self._written_shares[0] = 1 - shares.sum()
        row = Rows.single(
            np.concatenate([self._columns, self._written_columns]),
            np.concatenate([slope / self._unit, [-1.0], self._written_shares]),
        )
        upper = (slope @ x[self._model.variables] - shares @ cut.pieces[pieces] - self._margin) / self._unit
        self._terms.append((self._writer.add_rows("superquantile", row, -np.inf, upper), pieces, shares))

    def write_out(self, samples: Ints, pieces: Ints | None = None) -> None:
        """Write out these samples, with these or else all of their pieces. They count from the next cut."""
        model, writer, linearization = self._model, self._writer, self._model.linearization
        if not len(self._written_columns):
            self._written_columns = writer.add_columns("quantile", np.zeros(1), -np.inf, np.inf)
            self._written_shares = np.ones(1)
        overshoot = writer.add_columns("overshoot", np.zeros(len(samples)), 0.0, np.inf)
        shares = np.broadcast_to(linearization.weights, len(self._is_written))[samples] / linearization.target
        self._written_columns = np.concatenate([self._written_columns, overshoot])
        self._written_shares = np.concatenate([self._written_shares, shares])
        self._is_written[samples], self._overshoots[samples] = True, overshoot
        if pieces is None:
            pieces = np.flatnonzero(np.isin(model.samples, samples, kind="table"))
        self._write_pieces(pieces)

    def _write_pieces(self, pieces: Ints) -> None:
        model, writer, linearization = self._model, self._writer, self._model.linearization
        pieces = pieces[~self._has_row[pieces]]
        if not len(pieces):
            return
        self._has_row[pieces] = True
        gradients, numbers = model.gradients[pieces], np.arange(len(pieces))
        owners, columns, slopes = _entries(gradients)
        rows = Rows.from_entries(
            len(pieces),
            (owners, model.variables[columns], slopes / self._unit),
            (numbers, self._written_columns[0], -1.0),
            (numbers, self._overshoots[model.samples[pieces]], -1.0),
        )
        upper = (gradients @ linearization.center[model.variables] - model.values[pieces]) / self._unit
        self._terms.append((writer.add_rows("limit_state", rows, -np.inf, upper), pieces, 1.0))

    def write_out_doubtful(self, near: Cut, far: Cut | None, count: int) -> None:
        """Write out the `count` samples nearest to changing their role at `near`.

        With `far`, only those whose role is another there: in or out of the tail, or by which piece.
        """
        model = self._model
        doubt = np.abs(near.worst - near.tail.quantile)
        if len(near.pieces) > len(near.worst):
            others = near.pieces.copy()
            others[near.critical] = -np.inf
            lead = (near.worst - model.worst_pieces(others))[near.tail.samples]
            doubt[near.tail.samples] = np.minimum(doubt[near.tail.samples], lead)
        candidates = ~self._is_written
        if far is not None:
            roles = np.full((2, len(doubt)), -1)
            roles[0, near.tail.samples], roles[1, far.tail.samples] = near.critical, far.critical
            candidates &= roles[0] != roles[1]
        samples = np.flatnonzero(candidates)
        samples = np.sort(samples[np.argsort(doubt[samples], kind="stable")[:count]])
        has_many = len(near.pieces) > _FEW_PIECES * len(near.worst)
        if len(samples):
            self.write_out(samples, model.attaining(near.pieces, near.worst, samples) if has_many else None)
