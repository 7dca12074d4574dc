"""The rows by which a master problem sees a series system with many limit states.

The system's superquantile is at least that of each limit state, so the first cuts are on those. Then the form
of Rockafellar and Uryasev (2000) is summed over the groups G of a partition. With w[n] = p[n] / target,

    quantile + sum of overshoot[G] over the largest groups <= violation,
    sum of overshoot over the parts of G <= overshoot[G],
    sum over n in G of w[n] * (g[q, n] - quantile) <= overshoot[G]   for some limit states q.

Each row has the variables of one limit state only, and their number hardly grows with the samples.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_sborm.algorithm.masters.master import Rows, Writer
from pyomo_sborm.algorithm.subproblem.convex_model import Binding, Cut
from pyomo_sborm.algorithm.subproblem.partition import NONE, Partition
from pyomo_sborm.algorithm.subproblem.risk_rows import LARGEST_ROW, RiskRows
from pyomo_sborm.algorithm.subproblem.series_model import SeriesModel
from pyomo_sborm.arrays import Floats, Ints, union
from pyomo_sborm.evaluation.statistics.tail import tail_of

# Cuts on single limit states will do while one of them shows this share of what the master misses.
_OWN_SHARE = 0.3
# The groups that hide this share of it are split. Splitting all saves a third of the rounds, for several
# times the rows.
_SPLIT_SHARE = 0.8
# A row is of the group's mean, unless that would magnify its overshoot beyond the inverse of this.
_LIGHTEST_GROUP = 1e-4
# In place of a group, for a term of a cut on the whole tail.
_IN_A_SUM = -2


class Lesson(NamedTuple):
    """The cuts that mattered at one center. They are on samples, so they serve at every other."""

    #: Cuts on own tails: limit states, and a row of mean features for each.
    own_limit_states: Ints
    own_means: Floats
    #: The group of each sample, if there were groups, and pairs of a group and a limit state.
    labels: Ints
    groups: Ints
    limit_states: Ints


class _Terms(NamedTuple):
    """Of rows. Each is a limit state on a sum of features, weighted by probability over target."""

    rows: Ints
    gains: Floats
    limit_states: Ints
    groups: Ints
    sums: Floats


class GroupRows(RiskRows):
    _model: SeriesModel

    def __init__(
        self, model: SeriesModel, writer: Writer, violation: int, unit: float, scales: Floats
    ) -> None:
        super().__init__(model, writer, violation, unit, scales)
        linearization = model.linearization
        # No sample is more than the whole tail, and a rare target would give weights of any size.
        self._weights = np.full(
            len(model.firsts), np.minimum(linearization.weights / linearization.target, 1)
        )
        self._partition: Partition | None = None
        self._quantile = NONE
        #: The column of each group that has been written.
        self._overshoots = np.empty(0, int)
        self._written: list[_Terms] = []
        #: A master may violate a row that it has, within its tolerance.
        self._keys: set[tuple[int, int]] = set()
        self._do_own_tails_pay = True

    def lesson(self, row_duals: Floats) -> Lesson:
        """The cuts that have a multiplier, and each limit state's last on its own tail."""
        terms, prices = self._priced(row_duals)
        own = np.flatnonzero(terms.groups == NONE)[::-1]
        last = own[np.unique(terms.limit_states[own], return_index=True)[1]]
        own = union(last, own[prices[own] > 0])
        merged = (np.empty(0, int),) * 3
        if self._partition is not None:
            kept = (terms.groups >= 0) & (prices > 0)
            merged = self._partition.merged(terms.groups[kept], terms.limit_states[kept], prices[kept])
        return Lesson(terms.limit_states[own], terms.sums[own], *merged)

    def restore(self, lesson: Lesson) -> None:
        self._write_cuts(lesson.own_limit_states, np.full(len(lesson.own_means), NONE), lesson.own_means)
        if len(lesson.groups) and len(lesson.labels) <= (size := len(self._weights)):
            # Samples that have joined the pool become one group.
            labels = np.pad(
                lesson.labels, (0, size - len(lesson.labels)), constant_values=lesson.labels.max() + 1
            )
            self._write_groups(Partition(labels))
            sums = self._model.sums(labels, np.arange(size), self._weights)[1]
            self._write_cuts(lesson.limit_states, lesson.groups, sums[lesson.groups])

    def add_cut(self, cut: Cut) -> None:
        model = self._model
        used, sums = model.sums(cut.critical % model.count, cut.tail.samples, cut.tail.shares)
        level = model.levels(used, sums).sum() + model.margin_of(cut)
        gain, places = float(self._gains(cut.subgradient)), np.flatnonzero(cut.subgradient)
        row = Rows.single(
            self._columns[np.append(places, -1)], gain * np.append(cut.subgradient[places] / self._unit, -1.0)
        )
        upper = gain * (cut.subgradient @ model.origin - level) / self._unit
        rows = self._writer.add_rows("cut", row, -np.inf, upper)
        self._planes.append((rows, np.array([gain * model.margin_of(cut)])))
        rows, gains, groups = (np.full(len(used), each) for each in (rows[0], gain, _IN_A_SUM))
        self._written.append(_Terms(rows, gains, used, groups, sums))

    def refine(self, cut: Cut, solution: Floats, cuts_are_slow: bool) -> bool:
        """Add rows that the master's `solution`, where `cut` was taken, violates. False if none is new."""
        level = solution[self._columns[-1]] * self._unit
        if self._do_own_tails_pay and not cuts_are_slow and self.cut_own_tails(cut, level):
            return True
        self._do_own_tails_pay = False
        partition = self._partition or Partition(np.zeros(len(self._weights), int))
        self._write_groups(partition)
        # A master has no values for the columns that were added after its solve.
        is_known = self._overshoots.max() < len(solution)
        quantile = solution[self._quantile] * self._unit if is_known else cut.tail.quantile
        excess = self._weights * np.maximum(cut.worst - quantile, 0)
        missed = np.bincount(partition.leaves, excess, len(partition.parents))
        missed = np.maximum(0, missed - is_known * solution.take(self._overshoots, mode="clip") * self._unit)
        if not missed.any():
            return False
        ordered = -np.sort(-missed)
        # Each solve by a subsolver is dear, whatever its size.
        share = 0.99 if self._writer.prefers_whole_model else _SPLIT_SHARE
        least = ordered[np.searchsorted(np.cumsum(ordered), share * ordered.sum())]
        samples = np.flatnonzero(missed[partition.leaves] >= least)
        roles, is_above = np.full(len(self._weights), NONE), excess[samples] > 0
        above = samples[is_above]
        roles[above] = cut.pieces.leaders(above)
        partition.split(samples, roles[samples])
        self._write_groups(partition)
        groups, sums = self._model.sums(partition.leaves[above], above, self._weights[above])
        role_of = np.empty(len(partition.parents), int)
        role_of[partition.leaves[above]] = roles[above]
        return self._write_cuts(role_of[groups], groups, sums)

    def price_of_margins(self, row_duals: Floats) -> float:
        return self._price_in_planes(row_duals) / self._unit

    def binding(self, row_duals: Floats, scales: Floats) -> Binding | None:
        terms, prices = self._priced(row_duals)
        shares = prices * terms.sums[:, -1]
        if not (kept := shares > 0).any():
            return None
        means = terms.sums[kept, :-1].T / terms.sums[kept, -1]
        return Binding(terms.limit_states[kept], np.empty(0, int), shares[kept] / shares.sum(), means)

    def _priced(self, row_duals: Floats) -> tuple[_Terms, Floats]:
        """All terms, and their multipliers. Rows that were added after the solve have none."""
        terms = _Terms(*map(np.concatenate, zip(*self._written)))
        duals = row_duals.take(terms.rows, mode="clip") * (terms.rows < len(row_duals))
        return terms, np.abs(duals) * terms.gains

    def cut_own_tails(self, cut: Cut, level: float) -> bool:
        """True if such cuts are new, and show enough of what the master misses."""
        model, (limit_states, values) = self._model, cut.pieces
        weights, target = model.linearization.weights, model.linearization.target
        reaching = np.flatnonzero(values.max(axis=1) > level)
        tails = {row: tail_of(values[row], weights, target) for row in reaching.tolist()}
        tails = {row: tail for row, tail in tails.items() if tail.superquantile > level}
        if not tails:
            return False
        sums = np.array([model.features.take(tail.samples, 1) @ tail.shares for tail in tails.values()])
        is_new = self._write_cuts(limit_states[list(tails)], np.full(len(tails), NONE), sums)
        shown = max(tail.superquantile for tail in tails.values()) - level
        return is_new and shown > _OWN_SHARE * (cut.tail.superquantile - level)

    def _write_groups(self, partition: Partition) -> None:
        """Give each new group its column, and bound its parent by it."""
        self._partition, writer = partition, self._writer
        if self._quantile == NONE:
            self._quantile = int(writer.add_columns("quantile", np.zeros(1), -np.inf, np.inf)[0])
        parents = partition.parents[len(self._overshoots) :]
        if not len(parents):
            return
        columns = writer.add_columns("overshoot", np.zeros(len(parents)), 0.0, np.inf)
        self._overshoots = np.append(self._overshoots, columns)
        wholes, rows = np.unique(parents, return_inverse=True)
        is_top = wholes == NONE
        terms = Rows.from_entries(
            len(wholes),
            (rows, columns, 1.0),
            (np.arange(len(wholes)), np.where(is_top, self._columns[-1], self._overshoots[wholes]), -1.0),
            (np.flatnonzero(is_top), self._quantile, 1.0),
        )
        writer.add_rows("group", terms, -np.inf, 0.0)

    def _write_cuts(self, limit_states: Ints, groups: Ints, sums: Floats) -> bool:
        """False if none is new."""
        keys = [
            (limit_state, hash(row.tobytes()) if group == NONE else group)
            for limit_state, group, row in zip(limit_states.tolist(), groups.tolist(), sums)
        ]
        is_new = np.array([key not in self._keys for key in keys], bool)
        self._keys.update(keys)
        limit_states, groups, sums = limit_states[is_new], groups[is_new], sums[is_new]
        model, count, masses = self._model, len(groups), sums[:, -1]
        if not count:
            return False
        owners, places, slopes = model.slopes(limit_states, sums)
        swings = np.bincount(owners, np.abs(slopes) * self._scales[places], count)
        gains = 1 / np.maximum(masses.clip(_LIGHTEST_GROUP, 1), swings / LARGEST_ROW)
        grouped, bounded = np.flatnonzero(groups != NONE), np.full(count, self._columns[-1])
        bounded[grouped] = self._overshoots[groups[grouped]]
        terms = Rows.from_entries(
            count,
            (owners, model.variables[places], gains[owners] * slopes / self._unit),
            (np.arange(count), bounded, -gains),
            (grouped, self._quantile, -(gains * masses)[grouped]),
        )
        margins = np.bincount(owners, np.abs(slopes) * model.errors[places], count)
        levels = model.levels(limit_states, sums) + margins
        upper = gains * (np.bincount(owners, slopes * model.origin[places], count) - levels) / self._unit
        rows = self._writer.add_rows("limit_state", terms, -np.inf, upper)
        self._planes.append((rows, gains * margins))
        self._written.append(_Terms(rows, gains, limit_states, groups, sums))
        return True
