"""What is known of one linear program: dual vertices bound it from below, and responses from above."""

from __future__ import annotations

import numpy as np

from pyomo_sborm.arrays import Bools, Floats, Ints
from pyomo_sborm.evaluation.recourse.linear_program import NO_SIDE, LinearProgram
from pyomo_sborm.evaluation.recourse.simplex import Solved

# Trying this many vertices on a sample costs a small part of one warm solve.
_MOST_TRIED = 256
# Their bounds on this many samples stay in the cache.
_AT_ONCE = 256
# A response that fits sides this much tighter stays feasible while the design settles.
_SLACK = 0.03
_MOST_BYTES_OF_RESPONSES = 256 << 20


class Vertices:
    """Each keeps its row in `table`."""

    def __init__(self, program: LinearProgram) -> None:
        self.table = np.empty((0, program.side_count + 2))
        self._rows: dict[bytes, int] = {}
        self._usefulness = np.empty(0)

    def add(self, vertices: Floats) -> Ints:
        """The row of each. Those that agree to twelve digits are one."""
        mantissas, exponents = np.frexp(vertices[:, :-1])
        keys, known = np.ldexp(mantissas.round(12), exponents) + 0.0, len(self._rows)
        rows = np.array([self._rows.setdefault(key.tobytes(), len(self._rows)) for key in keys], int)
        distinct, firsts = np.unique(rows, return_index=True)
        if len(new := firsts[distinct >= known]):
            self.table = np.vstack([self.table, vertices[new]])
            self._usefulness = np.append(self._usefulness, np.zeros(len(new)))
        self.note_use(rows)
        return rows

    def note_use(self, rows: Ints) -> None:
        self._usefulness += np.bincount(rows, minlength=len(self.table)) > 0
        self._usefulness += np.bincount(rows, minlength=len(self.table)) / max(1, len(rows))

    def age(self) -> None:
        self._usefulness *= 0.9

    def most_useful(self, rows: Ints | None = None) -> Ints:
        """Of these rows, or of all."""
        rows = np.arange(len(self.table)) if rows is None else rows
        return rows[np.argsort(-self._usefulness[rows], kind="stable")[:_MOST_TRIED]]

    def best(self, rows: Ints, sides: Floats, count: int = 1) -> Ints:
        """For each sample, the `count` of these rows that give the highest bounds: a row for each rank."""
        table, best = self.table[rows], np.empty((count, sides.shape[1]), int)
        used = np.flatnonzero(table[:, :-2].any(axis=0))
        weights, sides = table[:, [*used, -2]].T, np.vstack([sides[used], np.ones(sides.shape[1])])
        for first in range(0, sides.shape[1], _AT_ONCE):
            bounds = sides[:, first : first + _AT_ONCE].T @ weights
            for own in best[:, first : first + _AT_ONCE]:
                own[:] = bounds.argmax(axis=1)
                bounds[np.arange(len(bounds)), own] = -np.inf
        return rows[best]


class Responses:
    """Each sample's latest response, where the design bounds it. While that fits, its cost is a ceiling."""

    def __init__(self, program: LinearProgram, varies: Bools, size: int) -> None:
        """`varies` marks the sides that depend on the design."""
        self._program = program
        is_bounded = (program.sides != NO_SIDE) & varies[program.sides]
        self._positions = np.flatnonzero(is_bounded.any(axis=0))
        self._tightening = np.zeros(program.side_count)
        lower, upper = (np.unique(sides[mask]) for sides, mask in zip(program.sides, is_bounded))
        self._tightening[lower], self._tightening[upper] = _SLACK, -_SLACK
        #: An equality that holds the design fits at one design only.
        self.are_worth_keeping = (
            not np.isin(lower, upper).any() and 8 * size * len(self._positions) <= _MOST_BYTES_OF_RESPONSES
        )
        self._kept = np.zeros((size * self.are_worth_keeping, len(self._positions)))
        self._costs = np.full(size, np.nan)

    def tightened(self, sides: Floats) -> Floats:
        return sides + self._tightening[:, None] * np.abs(sides)

    def keep(self, numbers: Ints, sides: Floats, solved: Solved) -> None:
        self._kept[numbers] = solved.responses[:, self._positions].clip(*self._bounds(sides))
        self._costs[numbers] = solved.values

    def ceilings(self, numbers: Ints, sides: Floats) -> Floats:
        """NaN where none is known."""
        (lower, upper), kept = self._bounds(sides), self._kept[numbers]
        return np.where(((lower <= kept) & (kept <= upper)).all(axis=1), self._costs[numbers], np.nan)

    def _bounds(self, sides: Floats) -> tuple[Floats, Floats]:
        lower, upper = self._program.bounds_on(sides)
        return lower[:, self._positions], upper[:, self._positions]
