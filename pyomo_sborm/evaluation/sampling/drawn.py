"""Samples drawn from distributions. Any block can be drawn again, alone, with the same values."""

from __future__ import annotations

import hashlib
import threading
from typing import Any

import numpy as np

from pyomo_sborm.arrays import Bools, Floats, Ints
from pyomo_sborm.evaluation.sampling.joint_distribution import Copula, JointDistribution
from pyomo_sborm.evaluation.sampling.samples import Samples, block_for, pieces, read_only, rows_of
from pyomo_sborm.evaluation.sampling.sobol import SobolPoints

_LARGEST_CACHE_BYTES = 512 << 20
# Stand where a column does in the key of a generator.
_SOBOL_SCRAMBLE, _SOBOL_ORDER = -1, -2


class _Cache:
    """The whole table. Its memory is only committed as blocks are drawn."""

    def __init__(self, width: int, size: int, block: int) -> None:
        blocks = -(-size // block)
        self.table = np.empty((width, size))
        self.is_drawn: Bools = np.zeros((blocks, width), bool)
        self.locks = [threading.Lock() for _ in range(blocks)]


class DrawnSamples(Samples):
    """Samples with different `stream` keys, which are tuples of strings and integers, are independent."""

    _lock: threading.Lock
    _thread: threading.local
    _cache: _Cache | None
    _sobol_points: SobolPoints | None

    def __init__(
        self,
        distribution: JointDistribution,
        size: int,
        stream: tuple[str | int, ...],
        sobol: bool = False,
        may_cache: bool = True,
    ) -> None:
        self.size, self.width = size, len(distribution.entries)
        self.block = block_for(self.width)
        self.independent = not sobol
        self._distribution = distribution
        self._key = hashlib.blake2b(ascii(stream).encode(), digest_size=32).digest()
        self._is_cached = may_cache and 8 * self.width * size <= _LARGEST_CACHE_BYTES
        vars(self).update(self._start_caches())

    def _start_caches(self) -> dict[str, Any]:
        return {
            "_lock": threading.Lock(),
            "_thread": threading.local(),
            "_cache": None,
            "_sobol_points": None,
        }

    @property
    def in_memory(self) -> bool:
        return self._is_cached

    def weights(self, start: int, stop: int) -> None:
        return None

    def read(self, start: int, stop: int, columns: Ints) -> Floats:
        if self._is_cached and len(columns):
            return self._read_cached(start, stop, np.asarray(columns))
        wanted = np.asarray(columns).tolist()
        out = np.empty((len(wanted), stop - start))
        for first, last in pieces(start, stop, self.block) if wanted else ():
            number, part = first // self.block, out[:, first - start : last - start]
            if last - first == self._length_of(number):
                self._draw(number, dict(zip(wanted, part)))
            else:
                part[:] = self._recent_block(number, wanted)[:, first % self.block :][:, : last - first]
        return read_only(out)

    def _read_cached(self, start: int, stop: int, columns: Ints) -> Floats:
        with self._lock:
            cache = self._cache = self._cache or _Cache(self.width, self.size, self.block)
        for first, _ in pieces(start, stop, self.block):
            number = first // self.block
            with cache.locks[number]:
                if missing := columns[~cache.is_drawn[number, columns]].tolist():
                    block = cache.table[:, number * self.block : (number + 1) * self.block]
                    self._draw(number, {column: block[column] for column in missing})
                    cache.is_drawn[number, missing] = True
        return rows_of(cache.table, start, stop, columns)

    def _recent_block(self, number: int, columns: list[int]) -> Floats:
        """Each thread keeps the block that it is part of the way through."""
        if getattr(self._thread, "holds", None) != (number, columns):
            values = np.empty((len(columns), self._length_of(number)))
            self._draw(number, dict(zip(columns, values)))
            self._thread.holds, self._thread.values = (number, columns), values
        return self._thread.values

    def _length_of(self, number: int) -> int:
        return min(self.block, self.size - number * self.block)

    def _draw(self, number: int, outs: dict[int, Floats]) -> None:
        groups = dict.fromkeys(self._distribution.group_of[column] for column in outs)
        count = self._length_of(number)
        if self.independent:
            for group in groups:
                group.draw(self._generator(group.columns[0], number), count, outs)
            return
        # In their own order, the points of two Sobol sequences would be strongly dependent.
        order = self._generator(_SOBOL_ORDER, number).permutation(count)
        points = self._scrambled_points()
        for group in groups:
            assert isinstance(group, Copula)
            group.transform(points.normal_scores(group.columns, number * self.block, order), outs)

    def _scrambled_points(self) -> SobolPoints:
        with self._lock:
            if self._sobol_points is None:
                # SciPy spawns from a generator's seed, and does not look at its state.
                seeded = np.random.default_rng(self._state(_SOBOL_SCRAMBLE, 0))
                self._sobol_points = SobolPoints(self.width, self.size, seeded)
            return self._sobol_points

    def _state(self, column: int, number: int) -> Ints:
        digest = hashlib.blake2b(b"%d %d" % (column, number), digest_size=32, key=self._key).digest()
        return np.frombuffer(digest, "<u8")

    def _generator(self, column: int, number: int) -> np.random.Generator:
        """This thread's generator, set to a state that is a hash of the stream, column and block."""
        if not hasattr(self._thread, "generator"):
            self._thread.generator = np.random.Generator(np.random.SFC64(0))
        self._thread.generator.bit_generator.state = {
            "bit_generator": "SFC64",
            "state": {"state": self._state(column, number)},
            "has_uint32": 0,
            "uinteger": 0,
        }
        return self._thread.generator
