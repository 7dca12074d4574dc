"""The least and the largest limit states that the surrogates' error allows, on some samples.

Each output is moved to either end of its own band in turn, and the changes of a limit state are added up. The
gates are monotone, so the system's limit state lies between its values on the least and on the largest.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyomo_sborm.arrays import Floats, Ints
from pyomo_sborm.evaluation.black_box import Signature
from pyomo_sborm.evaluation.programs.box_call import Interceptor, intercepting
from pyomo_sborm.evaluation.programs.box_runs import surrogate_at
from pyomo_sborm.evaluation.programs.program import Program
from pyomo_sborm.evaluation.system import SystemFunction

_SAMPLES_AT_ONCE = 2048


class Source(NamedTuple):
    """One output of one box."""

    signature: Signature
    output: int


def budgeted(program: Program) -> list[Signature]:
    return [box.signature for box in program.boxes if box.signature.has_budget]


def box_points(function: SystemFunction, x: Floats, columns: Floats) -> dict[Signature, Floats]:
    """The points at which the system asks each box with a budget, at this design and on these samples."""
    found = {}

    def note(signature: Signature, points: Floats, outputs: list[int]) -> Floats:
        found[signature] = points
        return np.ones((signature.output_count + 1, points.shape[1]))

    _leaves(function, x, columns, note)
    return found


class Change(NamedTuple):
    """How far down and up the error of one source alone can take some limit states, on each sample."""

    source: Source
    leaves: Ints
    down: Floats
    up: Floats


class Band:
    """`low`, `leaves` and `high` are limit states by samples. `reaches` replace some surrogates' errors."""

    def __init__(
        self,
        function: SystemFunction,
        x: Floats,
        columns: Floats,
        reaches: dict[Signature, Floats] | None = None,
    ) -> None:
        self._function, self._x, self._columns, self._reaches = function, x, columns, reaches or {}
        self.points: dict[Signature, Floats] = {}
        self._bands: dict[Source, Floats] = {}
        self.leaves = _leaves(function, x, columns, self._ask_surrogate)
        doubtful = [source for source, band in self._bands.items() if (band[0] != band[2]).any()]
        step = max(1, _SAMPLES_AT_ONCE // columns.shape[1])
        self.changes = [
            c for i in range(0, len(doubtful), step) for c in self._changes(doubtful[i : i + step])
        ]
        self.low, self.high = self.leaves.copy(), self.leaves.copy()
        for _, leaves, down, up in self.changes:
            self.low[leaves] += down
            self.high[leaves] += up

    def _ask_surrogate(self, signature: Signature, points: Floats, outputs: list[int]) -> Floats:
        band = surrogate_at(signature, points).band(points, outputs, self._reaches.get(signature))
        self.points[signature] = points
        self._bands.update((Source(signature, k), band[:, k]) for k in outputs)
        return np.asarray(band[1])

    def _changes(self, sources: list[Source]) -> Iterator[Change]:
        """From one evaluation, on a copy of the samples for each end of each source, and one more."""
        copies, size = 2 * len(sources) + 1, self._columns.shape[1]

        def answer(signature: Signature, points: Floats, outputs: list[int]) -> Floats:
            values = np.zeros((signature.output_count + 1, copies, size))
            for k in outputs:
                values[k] = (band := self._bands[source := Source(signature, k)])[1]
                if source in sources:
                    values[k, 2 * sources.index(source) :][:2] = band[::2]
            return values.reshape(len(values), -1)

        table = _leaves(self._function, self._x, np.tile(self._columns, copies), answer).reshape(
            -1, copies, size
        )
        with np.errstate(invalid="ignore"):
            moves = table[:, :-1] - table[:, -1:]
        for number, source in enumerate(sources):
            leaves = np.flatnonzero(moves[:, 2 * number : 2 * number + 2].any(axis=(1, 2)))
            ends = moves[leaves, 2 * number : 2 * number + 2]
            # A limit state that is undefined at one end is in doubt by more than its own size.
            unknown = (
                2 * np.abs(self.leaves[leaves]).max(axis=1, keepdims=True) * ~np.isfinite(ends).all(axis=1)
            )
            ends = np.where(np.isfinite(ends), ends, 0)
            yield Change(
                source, leaves, np.minimum(ends.min(axis=1), -unknown), np.maximum(ends.max(axis=1), unknown)
            )


def _leaves(function: SystemFunction, x: Floats, columns: Floats, interceptor: Interceptor) -> Floats:
    with intercepting(interceptor):  # a box with no free variable is among the features
        return np.array(function.program.values(x, function.program.features(columns)))
