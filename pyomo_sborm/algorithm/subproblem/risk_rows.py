"""The rows by which a master problem sees one convex model.

A sample is either summed into cuts, or written out as in the form of Rockafellar and Uryasev (2000):

    quantile + sum of p[n] * overshoot[n] / target + the cut over the other samples <= violation,
    piece <= quantile + overshoot[n]  for each piece of a sample n that is written out.

With no sample written out these are plain cutting planes; with all, one such row is exact. Of a
doubtful sample's pieces, only those that have been the largest get a row.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from pyomo_sborm.algorithm.masters.master import Rows, Writer
from pyomo_sborm.algorithm.subproblem.convex_model import Binding, ConvexModel, Cut
from pyomo_sborm.arrays import Floats, Ints, union
from pyomo_sborm.evaluation.statistics.tail import largest, select

# In units of the superquantile. A solver's tolerance is absolute, so larger rows would ask too much of it.
LARGEST_ROW = 100.0
# Where each solve is dear, so many tails are written out at once, if that takes no more entries than this.
_TAILS_WRITTEN_OUT, _MOST_ENTRIES_WRITTEN_OUT = 2.0, 100_000


def _doubt(model: ConvexModel, cut: Cut) -> Floats:
    """How near each sample is to entering or leaving the tail, or to having another piece as its largest."""
    doubt = np.abs(cut.worst - cut.tail.quantile)
    if len(cut.pieces) > len(cut.worst):
        others = cut.pieces.copy()
        others[cut.critical] = -np.inf
        lead = (cut.worst - model.worst_pieces(others))[cut.tail.samples]
        doubt[cut.tail.samples] = np.minimum(doubt[cut.tail.samples], lead)
    return doubt


class RiskRows:
    def __init__(
        self, model: ConvexModel, writer: Writer, violation: int, unit: float, scales: Floats
    ) -> None:
        """`scales` are those of the continuous variables, and zero for integers."""
        self._model = model
        self._writer = writer
        self._unit = unit
        self._scales = scales[model.variables] / unit
        self._columns = np.append(model.variables, violation).astype(np.int32)
        self._is_written = np.zeros(len(model.firsts), bool)
        self._overshoots = np.zeros(len(model.firsts), int)
        self._has_row = np.zeros(model.piece_count, bool)
        #: The quantile's column, then the overshoots', and their weights.
        self._written_columns, self._written_shares = np.empty(0, int), np.empty(0)
        #: Rows, the pieces in them, and their coefficients.
        self._terms: list[tuple[Ints, Ints, Floats]] = []
        #: Rows, and the margins in them.
        self._planes: list[tuple[Ints, Floats]] = []
        self._doubt: tuple[Cut, Floats] | None = None

    def price_of_margins(self, row_duals: Floats) -> float:
        return (
            float(self._price_in_planes(row_duals) + self.prices(row_duals) @ self._model.margins)
            / self._unit
        )

    def _price_in_planes(self, row_duals: Floats) -> float:
        solved = (plane for plane in self._planes if plane[0][-1] < len(row_duals))
        return sum(float(np.abs(row_duals[rows]) @ margins) for rows, margins in solved)

    def binding(self, row_duals: Floats, scales: Floats) -> Binding | None:
        return self._model.binding(self.prices(row_duals), scales)

    def prices(self, row_duals: Floats) -> Floats:
        """The multiplier of each piece."""
        prices = np.zeros(len(self._model.values))
        for rows, pieces, coefficients in self._terms:
            if rows[-1] < len(row_duals):  # others were added after the solve
                prices[pieces] += np.abs(row_duals[rows]) * coefficients
        return prices

    @property
    def has_written_samples(self) -> bool:
        return bool(len(self._written_columns))

    def add_planes(self, slopes: Floats, values: Floats, errors: Floats) -> None:
        """Bound the superquantile from below by planes that have these `values` at the center."""
        gains, margins = self._gains(slopes), np.abs(slopes) @ errors[self._model.variables]
        table = np.column_stack([slopes / self._unit, -np.ones(len(values))]) * gains[:, None]
        upper = gains * (slopes @ self._model.origin - values - margins) / self._unit
        rows = Rows.table(self._columns[None].repeat(len(values), 0), table)
        self._planes.append((self._writer.add_rows("cut", rows, -np.inf, upper), gains * margins))

    def add_cut(self, cut: Cut) -> None:
        """Add a row that is exact where `cut` was taken."""
        model, name, shares, pieces, slope = (
            self._model,
            "cut",
            cut.tail.shares,
            cut.critical,
            cut.subgradient,
        )
        if self.has_written_samples:
            summed = ~self._is_written[cut.tail.samples]
            self._write_pieces(pieces[~summed])
            name, shares, pieces = "superquantile", shares[summed], pieces[summed]
            slope = model.mean_gradient(pieces, shares)
            self._written_shares[0] = 1 - shares.sum()
        gain = float(self._gains(slope))
        row = Rows.single(
            np.concatenate([self._columns, self._written_columns]),
            gain * np.concatenate([slope / self._unit, [-1.0], self._written_shares]),
        )
        upper = gain * (slope @ model.origin - shares @ model.values[pieces]) / self._unit
        self._terms.append((self._writer.add_rows(name, row, -np.inf, upper), pieces, gain * shares))

    def _gains(self, slopes: Any) -> Floats:
        """Factors that bring rows of steep limit states down to a size that a solver's tolerances suit."""
        return LARGEST_ROW / np.maximum(LARGEST_ROW, abs(slopes) @ self._scales)

    def write_out(self, samples: Ints, pieces: Ints | None = None) -> None:
        """Write out these samples, with these or else all of their pieces. They count from the next cut."""
        model, writer, linearization = self._model, self._writer, self._model.linearization
        if not len(self._written_columns):
            self._written_columns = writer.add_columns("quantile", np.zeros(1), -np.inf, np.inf)
            self._written_shares = np.ones(1)
        overshoot = writer.add_columns("overshoot", np.zeros(len(samples)), 0.0, np.inf)
        shares = np.full(len(samples), select(linearization.weights, samples) / linearization.target)
        self._written_columns = np.concatenate([self._written_columns, overshoot])
        self._written_shares = np.concatenate([self._written_shares, shares])
        self._is_written[samples], self._overshoots[samples] = True, overshoot
        if pieces is None:
            is_new = np.zeros(len(self._is_written), bool)
            is_new[samples] = True
            pieces = is_new[model.samples].nonzero()[0]
        self._write_pieces(pieces)

    def _write_pieces(self, pieces: Ints) -> None:
        model, writer = self._model, self._writer
        pieces = pieces[~self._has_row[pieces]]
        if not len(pieces):
            return
        self._has_row[pieces] = True
        gradients = model.gradients[pieces]
        gains, overshoots = self._gains(gradients), self._overshoots[model.samples[pieces]]
        if sparse.issparse(gradients):
            numbers = np.arange(len(pieces))
            owners = numbers.repeat(np.diff(gradients.indptr))
            rows = Rows.from_entries(
                len(pieces),
                (owners, model.variables[gradients.indices], gains[owners] * gradients.data / self._unit),
                (numbers, self._written_columns[0], -gains),
                (numbers, overshoots, -gains),
            )
        else:
            shape = len(pieces), len(model.variables) + 2
            columns, table = np.empty(shape, np.int32), np.empty(shape)
            columns[:, :-2], columns[:, -2], columns[:, -1] = (
                model.variables,
                self._written_columns[0],
                overshoots,
            )
            table[:, :-2], table[:, -2:] = gains[:, None] * gradients / self._unit, -gains[:, None]
            owners, places = table.nonzero()
            starts = owners.searchsorted(np.arange(len(pieces) + 1))
            rows = Rows(starts, columns[owners, places], table[owners, places])
        upper = gains * (gradients @ model.origin - model.values[pieces]) / self._unit
        self._terms.append((writer.add_rows("limit_state", rows, -np.inf, upper), pieces, gains))

    def write_out_tails(self, far: Cut) -> bool:
        """Write out the samples in or near the tail, at `far` and at the center. False if that is too
        much."""
        model, weights = self._model, self._model.linearization.weights
        is_wanted = np.zeros(len(model.firsts), bool)
        for cut in (far, model.at_center):
            is_wanted[largest(cut.worst, weights, _TAILS_WRITTEN_OUT * model.linearization.target)] = True
        samples = np.flatnonzero(is_wanted)
        if len(samples) * (2 + model.gradients.size / model.piece_count) > _MOST_ENTRIES_WRITTEN_OUT:
            return False
        pieces = [model.attaining(cut.pieces, cut.worst, samples) for cut in (far, model.at_center)]
        self.write_out(samples[~self._is_written[samples]], union(*pieces))
        return True

    def write_out_doubtful(self, near: Cut, far: Cut | None, count: int) -> bool:
        """Write out the `count` samples nearest to changing their role at `near`.

        With `far`, only those whose role is another there: in or out of the tail, or by which piece.
        False if there are none.
        """
        model = self._model
        if self._doubt is None or self._doubt[0] is not near:
            self._doubt = near, _doubt(model, near)
        doubt, candidates = self._doubt[1], ~self._is_written
        if far is not None:
            near_roles, far_roles = np.full((2, len(doubt)), -1)
            near_roles[near.tail.samples], far_roles[far.tail.samples] = near.critical, far.critical
            candidates &= near_roles != far_roles
        samples = candidates.nonzero()[0]
        if len(samples) > count:
            samples = samples[doubt[samples] <= np.partition(doubt[samples], count)[count]]
            samples = np.sort(samples[np.argsort(doubt[samples], kind="stable")[:count]])
        if len(samples):
            self.write_out(samples, model.attaining(near.pieces, near.worst, samples))
        return bool(len(samples))
