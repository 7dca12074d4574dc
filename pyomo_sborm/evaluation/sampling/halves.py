"""Splits samples at random into two halves, without copying them."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from pyomo_sborm.arrays import Floats, Ints
from pyomo_sborm.errors import ModelingError
from pyomo_sborm.evaluation.sampling.samples import Samples, pieces, read_only

# Each run of this many samples is dealt out evenly, so a half's range comes from one nearby range.
# Short runs would make the halves of sorted data near copies of each other.
_RUN = 1 << 16
_SEED = 0x5B0


def split(samples: Samples) -> tuple[Samples, Samples]:
    """Two disjoint halves that each estimate the samples' distribution. The size alone decides the split."""
    if samples.size < 2:
        raise ModelingError("One sample cannot be split into two halves. Give more samples.")
    return _Half(samples, 0), _Half(samples, 1)


class _Half(Samples):
    def __init__(self, whole: Samples, side: int) -> None:
        self._whole, self._side = whole, side
        self.size, self.width = (whole.size + 1 - side) // 2, whole.width
        self.block = max(whole.block // 2, 1)
        self.self_normalized, self.independent = whole.self_normalized, whole.independent
        self._is_weighted = whole.weights(0, 1) is not None
        self._share = self.size / whole.size
        if self.self_normalized:
            self._share = sum(float(self._whole_weights(*run).sum()) for run in pieces(0, self.size, _RUN))
        if self._share == 0:
            raise ModelingError(
                "The samples cannot be split, because all their weight falls in one half. Give more samples "
                "with a positive weight."
            )

    @property
    def in_memory(self) -> bool:
        return self._whole.in_memory

    def read(self, start: int, stop: int, columns: Ints) -> Floats:
        return read_only(
            self._gather(start, stop, len(columns), lambda a, b: self._whole.read(a, b, columns))
        )

    def weights(self, start: int, stop: int) -> Floats | None:
        return read_only(self._whole_weights(start, stop) / self._share) if self._is_weighted else None

    def _whole_weights(self, start: int, stop: int) -> Floats:
        return self._gather(start, stop, 1, lambda a, b: np.asarray(self._whole.weights(a, b))[None])[0]

    def _gather(self, start: int, stop: int, height: int, read: Callable[[int, int], Floats]) -> Floats:
        out = np.empty((height, stop - start))
        if start == stop:
            return out
        numbers = np.concatenate([self._numbers(*piece) for piece in pieces(start, stop, _RUN // 2)])
        block = self._whole.block
        end = min((int(numbers[-1]) // block + 1) * block, self._whole.size)
        for first, last in pieces(int(numbers[0]) // block * block, end, block):
            low, high = np.searchsorted(numbers, [first, last])
            out[:, low:high] = read(first, last).take(numbers[low:high] - first, axis=1)
        return out

    def _numbers(self, start: int, stop: int) -> Ints:
        """Where a range of this half, within one run, lies in the whole."""
        run, offset = divmod(start, _RUN // 2)
        members = _dealt(run, min(_RUN, self._whole.size - run * _RUN))[self._side]
        return run * _RUN + members[offset : offset + stop - start].astype(np.int64)


@lru_cache(maxsize=32)
def _dealt(run: int, length: int) -> tuple[Ints, Ints]:
    """The positions in a run that go to each half: coin tosses, then random moves to even them out."""
    generator = np.random.default_rng([_SEED, run])
    is_second = generator.integers(2, size=length, dtype=bool)
    excess = int(np.count_nonzero(is_second)) - length // 2
    moved = generator.choice(np.flatnonzero(is_second == (excess > 0)), abs(excess), replace=False)
    is_second[moved] = excess < 0
    return np.flatnonzero(~is_second).astype(np.uint16), np.flatnonzero(is_second).astype(np.uint16)
