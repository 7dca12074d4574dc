"""The vertices that each sample keeps, in a table of fixed shape that grows only when it must."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_sborm.algorithm.strategies.recourse.survey import Survey
from pyomo_sborm.arrays import Floats, Ints
from pyomo_sborm.evaluation.sampling.samples import Samples, block_for, read_only
from pyomo_sborm.evaluation.statistics.tail import select

# Of a vertex's terms. It is lowered by this, so that rounding cannot fail a design that ties with the data.
_ROUNDING = 1e-14
# As a share of their terms: values this close are the same, and at a kink they are as close as the second.
SAME, TIED = 1e-13, 1e-7
# A vertex keeps its slot for this many rounds after it was last wanted. That grows with the rounds, so in
# the end none is dropped, and the rounds cannot cycle.
_LEAST_PATIENCE, _PATIENCE_PER_ROUND = 2, 0.1
# So many idle members cost little, and each may be all that bounds some variable.
_IDLE_MEMBERS = 500


def patience_in(number: int) -> float:
    return _LEAST_PATIENCE + _PATIENCE_PER_ROUND * number


class _Offer(NamedTuple):
    """By program and sample: a vertex, and the sum of its terms that do not depend on the design."""

    rows: Ints
    offsets: Floats


class Slots:
    """A slot holds a vertex of each program. The tables have the member samples on their last axis."""

    def __init__(self, survey: Survey) -> None:
        self._survey, self.round = survey, 0
        self._members, self._places = np.empty(0, int), np.full(len(survey.values), -1)
        self._entries = np.empty((len(survey.system.function.columns), 0))
        shape = (1, len(survey.nodes), 0)
        self._rows, self._offsets = np.zeros(shape, int), np.zeros(shape)
        #: For each program, the sides that a vertex has a slope in, and what turns its weights into those.
        self.axes, self._foldings = zip(*(_axes(survey, b) for b in range(len(survey.nodes))))
        #: The last round in which each slot was wanted. A spare one never was.
        self._used = np.empty((1, 0))

    def __len__(self) -> int:
        return len(self._rows)

    def samples(self) -> Samples:
        survey, weights = self._survey, None
        if len(self._members) < len(survey.values) or not isinstance(survey.weights, float):
            weights = np.zeros(len(self._members)) + select(survey.weights, self._members)
        return _WithSlots(self._entries, self._rows.copy(), self._offsets.copy(), self._slopes(), weights)

    def columns_of(self, rows: Ints, sides: list[Floats]) -> list[Floats]:
        """What one slot would add to the entries of samples with these vertices and sides."""
        parts = zip(self._offer(rows, sides).offsets, self._slopes(), rows)
        return [part for offsets, slopes, own in parts for part in (offsets[None], slopes[own].T)]

    def offer(self, numbers: Ints, entries: Floats, sides: list[Floats], ranked: Ints) -> bool:
        """Give these samples the vertices in `ranked`, by rank and program. True if the first rank is
        news."""
        offers = [self._offer(rows, sides) for rows in ranked]
        is_new = self._places[numbers] < 0
        self._admit(numbers[is_new], entries[:, is_new], _Offer(*(each[:, is_new] for each in offers[0])))
        places = self._places[numbers]
        lags = self._lags(places, offers[0], sides)
        self._used[:, places] = np.where(lags <= TIED, self.round, self._used[:, places])
        lacks = lags.min(axis=0) > SAME
        self._fill(places[lacks], _Offer(*(each[:, lacks] for each in offers[0])), self.round)
        for offer in offers[1:]:
            is_held = (self._rows[..., places] == offer.rows).all(axis=1) & (self._used[:, places] > -np.inf)
            self._used[:, places] = np.maximum(
                self._used[:, places], np.where(is_held, self.round - 1, -np.inf)
            )
            is_absent = ~is_held.any(axis=0)
            self._fill(places[is_absent], _Offer(*(each[:, is_absent] for each in offer)), self.round - 1)
        return bool(lacks.any() or is_new.any())

    def drop_idle_members(self) -> None:
        """A poor design of an early round has a tail of other samples than the later ones."""
        last_use = self._used.max(axis=0)
        is_kept = last_use >= self.round - 2 * patience_in(self.round)
        is_kept[np.argsort(-last_use, kind="stable")[: is_kept.sum() + _IDLE_MEMBERS]] = True
        self._places[self._members] = np.where(is_kept, np.cumsum(is_kept) - 1, -1)
        self._members, self._entries = self._members[is_kept], self._entries[:, is_kept]
        self._rows, self._offsets = self._rows[..., is_kept], self._offsets[..., is_kept]
        self._used = self._used[:, is_kept]

    def _slopes(self) -> list[Floats]:
        return [each.table[:, :-2] @ folding for each, folding in zip(self._survey.vertices, self._foldings)]

    def _offer(self, rows: Ints, sides: list[Floats]) -> _Offer:
        offsets = np.empty(rows.shape)
        for b, (known, varies) in enumerate(zip(self._survey.vertices, self._survey.varies)):
            vertices = known.table[rows[b]]
            terms = vertices[:, :-2][:, ~varies] * sides[b][~varies].T
            size = np.abs(terms).sum(axis=1) + vertices[:, -1]
            offsets[b] = terms.sum(axis=1) + vertices[:, -2] - _ROUNDING * size
        return _Offer(rows, offsets)

    def _lags(self, places: Ints, offer: _Offer, sides: list[Floats]) -> Floats:
        """How far each slot of these members lies below the offer, as a share of the offer's terms."""
        lags = np.zeros((len(self), len(places)))
        for b, (slopes, axes) in enumerate(zip(self._slopes(), self.axes)):
            varying = sides[b][axes].T
            terms = slopes[offer.rows[b]] * varying
            value, size = (
                offer.offsets[b] + terms.sum(axis=1),
                np.abs(offer.offsets[b]) + np.abs(terms).sum(axis=1),
            )
            for lag, rows, offsets in zip(lags, self._rows[:, b, places], self._offsets[:, b, places]):
                below = value - offsets - np.einsum("ij,ij->i", slopes[rows], varying)
                np.maximum(lag, below / np.maximum(size + np.abs(below), np.finfo(float).tiny), out=lag)
        return lags

    def _admit(self, numbers: Ints, entries: Floats, offer: _Offer) -> None:
        if not len(numbers):
            return
        is_spare = (np.arange(len(self)) > 0)[:, None]
        self._places[numbers] = len(self._members) + np.arange(len(numbers))
        self._members, self._entries = np.append(self._members, numbers), np.hstack([self._entries, entries])
        self._rows = np.dstack([self._rows, np.tile(offer.rows, (len(self), 1, 1))])
        self._offsets = np.dstack([self._offsets, offer.offsets - is_spare[:, None] * _drops(offer.offsets)])
        self._used = np.hstack([self._used, np.where(is_spare, -np.inf, np.full(len(numbers), self.round))])

    def _fill(self, places: Ints, offer: _Offer, stamp: int) -> None:
        if (self._used[:, places].min(axis=0) >= self.round - patience_in(self.round)).any():
            self._rows = np.concatenate([self._rows, self._rows[:1]])
            self._offsets = np.concatenate([self._offsets, self._offsets[:1] - _drops(self._offsets[0])])
            self._used = np.vstack([self._used, np.full(len(self._members), -np.inf)])
        slots = self._used[:, places].argmin(axis=0)
        self._rows[slots, :, places], self._offsets[slots, :, places] = offer.rows.T, offer.offsets.T
        self._used[slots, places] = stamp


def _axes(survey: Survey, b: int) -> tuple[list[int], Floats]:
    """Of the sides that depend on the design. Opposite ones, as in -capacity <= flow <= capacity, are one."""
    nodes, places = survey.side_nodes[b], dict[int, int]()
    axes: list[int] = []
    folding = np.zeros((len(nodes), survey.varies[b].sum()))
    for side in np.flatnonzero(survey.varies[b]).tolist():
        if (opposite := survey.source.graph.negate(nodes[side])) in places:
            folding[side, places[opposite]] = -1.0
        else:
            places[nodes[side]], folding[side, len(axes)] = len(axes), 1.0
            axes.append(side)
    return axes, folding[:, : len(axes)]


def _drops(offsets: Floats) -> Floats:
    """A spare slot is a copy of another, lowered by this much so as not to tie with it."""
    return np.abs(offsets).mean(axis=1, keepdims=True)


class _WithSlots(Samples):
    """The members' entries, and then for each slot and program the offset and the slopes of its vertex."""

    def __init__(
        self, entries: Floats, rows: Ints, offsets: Floats, slopes: list[Floats], weights: Floats | None
    ) -> None:
        self._entries, self._rows, self._offsets, self._weights = entries, rows, offsets, weights
        self._slopes = [np.ascontiguousarray(table.T) for table in slopes]
        self.size = entries.shape[1]
        self.width = len(entries) + len(rows) * sum(1 + len(table) for table in self._slopes)
        self.block = block_for(self.width)

    @property
    def in_memory(self) -> bool:
        return True

    def read(self, start: int, stop: int, columns: Ints) -> Floats:
        parts = [self._entries[:, start:stop]]
        for rows, offsets in zip(self._rows[..., start:stop], self._offsets[..., start:stop]):
            for table, own, offset in zip(self._slopes, rows, offsets):
                parts += [offset[None], table.take(own, 1)]
        return read_only(np.vstack(parts)[columns])

    def weights(self, start: int, stop: int) -> Floats | None:
        return None if self._weights is None else read_only(self._weights[start:stop])
