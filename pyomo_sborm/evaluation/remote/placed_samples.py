"""Samples as a worker sees them: read at their source if it can, or else from pieces sent to it."""

from __future__ import annotations

import threading
from collections.abc import Sequence

import numpy as np

from pyomo_sborm.arrays import Floats, Ints
from pyomo_sborm.errors import ModelingError
from pyomo_sborm.evaluation.remote.messages import Call, Description, Piece
from pyomo_sborm.evaluation.runner import segment_length
from pyomo_sborm.evaluation.sampling.samples import Samples, pieces, read_only


class Absent(Exception):
    """The work needs these objects or pieces first."""

    def __init__(self, wanted: Sequence[int | Piece]) -> None:
        super().__init__()
        self.wanted = list(wanted)


def read_piece(samples: Samples, piece: Piece) -> Floats:
    if piece.columns is None:
        return np.asarray(samples.weights(piece.start, piece.stop))
    return samples.read(piece.start, piece.stop, np.array(piece.columns, int))


def bytes_of(piece: Piece) -> int:
    return 8 * (piece.stop - piece.start) * (1 if piece.columns is None else len(piece.columns))


class PieceCache:
    """The pieces that a worker keeps. The first ones stay, since sweeps would cycle through any others."""

    def __init__(self) -> None:
        self.tables: dict[Piece, Floats] = {}
        self._booked: set[Piece] = set()
        self._bytes = 0
        self._lock = threading.Lock()

    def reserve(self, piece: Piece, allowance: int) -> bool:
        """Book room for the piece if the allowance permits, and return whether it has room."""
        with self._lock:
            if piece not in self._booked and self._bytes + bytes_of(piece) <= allowance:
                self._booked.add(piece)
                self._bytes += bytes_of(piece)
            return piece in self._booked


class PlacedSamples(Samples):
    """The samples during one call. `source` is None if they are data that this worker cannot reach."""

    def __init__(
        self, description: Description, source: Samples | None, cache: PieceCache, call: Call
    ) -> None:
        self.size, self.width, self.block = description.size, description.width, description.block
        self.self_normalized, self.independent = description.self_normalized, description.independent
        self._description, self._source, self._cache, self._call = description, source, cache, call
        self._segment_length = segment_length(self)
        for piece, table in call.enclosed.items():
            if not isinstance(piece, Piece) or piece.key != description.key:
                continue
            if self.in_memory or cache.reserve(piece, call.allowance):
                cache.tables[piece] = table

    @property
    def in_memory(self) -> bool:
        return self._description.in_memory

    def read(self, start: int, stop: int, columns: Ints) -> Floats:
        if start == stop or not len(columns):
            return np.empty((len(columns), stop - start))
        return self._read(start, stop, tuple(np.asarray(columns).tolist()))

    def weights(self, start: int, stop: int) -> Floats | None:
        if not self._description.is_weighted:
            return None
        return self._read(start, stop, None) if start < stop else np.empty(0)

    def _read(self, start: int, stop: int, columns: tuple[int, ...] | None) -> Floats:
        if self._source is not None and (self.in_memory or self._description.reads_files):
            try:
                return read_piece(self._source, Piece(self._description.key, start, stop, columns))
            except ModelingError:
                if not self._description.reads_files:
                    raise
                self._source = None  # the file is not on this machine
        parts = [
            self._part(first, last, columns) for first, last in pieces(start, stop, self._segment_length)
        ]
        return read_only(parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1))

    def _part(self, start: int, stop: int, columns: tuple[int, ...] | None) -> Floats:
        piece = self._piece_around(start, columns)
        table = self._held(piece)
        if table is None:
            if self._source is None:
                scope = pieces(*(self._call.scope or (0, self.size)), self._segment_length)
                wanted = dict.fromkeys([piece, *(self._piece_around(first, columns) for first, _ in scope)])
                raise Absent([other for other in wanted if self._held(other) is None])
            if not self._cache.reserve(piece, self._call.allowance):
                return read_piece(self._source, piece._replace(start=start, stop=stop))
            table = self._cache.tables[piece] = read_piece(self._source, piece)
        return table[..., start - piece.start : stop - piece.start]

    def _held(self, piece: Piece) -> Floats | None:
        return self._cache.tables.get(piece, self._call.enclosed.get(piece))

    def _piece_around(self, sample: int, columns: tuple[int, ...] | None) -> Piece:
        start = sample - sample % self._segment_length
        return Piece(self._description.key, start, min(start + self._segment_length, self.size), columns)
