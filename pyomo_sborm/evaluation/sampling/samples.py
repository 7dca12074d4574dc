"""What a sweep needs from a set of samples, wherever they are kept."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np

from pyomo_sborm.arrays import Floats, Ints
from pyomo_sborm.errors import ModelingError

_PICKLE_FORMAT = 1
_ENTRIES_PER_BLOCK = 1 << 20
_SHORTEST_BLOCK = 1 << 11
_LONGEST_BLOCK = 1 << 17
_LOOKS, _WEIGHTS_PER_LOOK = 31, 256


class Shared:
    """An immutable object: copies of a model share it, and its pickles carry a format version."""

    def _start_caches(self) -> dict[str, Any]:
        """The first values of the attributes that are left out of pickles."""
        return {}

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        return self

    def __getstate__(self) -> dict[str, Any]:
        caches = self._start_caches()
        return {"format": _PICKLE_FORMAT} | {k: v for k, v in vars(self).items() if k not in caches}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state.get("format") != _PICKLE_FORMAT:
            raise ModelingError(
                f"These samples were pickled in format {state.get('format')}, and this pyomo_sborm reads "
                f"format {_PICKLE_FORMAT}. Load them with the version that saved them."
            )
        vars(self).update({k: v for k, v in state.items() if k != "format"}, **self._start_caches())


class Samples(Shared, ABC):
    """An immutable table of `size` samples of `width` random entries. Safe to read from threads."""

    size: int
    width: int
    #: Reads that start at multiples of this power of two waste no work.
    block: int
    #: Whether the weights were scaled to sum to one. False for equal weights and likelihood ratios.
    self_normalized: bool = False
    #: False for Sobol points, which avoid one another.
    independent: bool = True
    #: Whether every value is known to be finite. Draws may overflow, and files may change.
    is_finite: bool = False

    @property
    @abstractmethod
    def in_memory(self) -> bool:
        """Whether all samples are, or on first reading will be, held in this process's memory."""

    @abstractmethod
    def read(self, start: int, stop: int, columns: Ints) -> Floats:
        """Samples `start` to `stop` as float64, a row for each of the ascending `columns`. Read-only."""

    @abstractmethod
    def weights(self, start: int, stop: int) -> Floats | None:
        """The probabilities of those samples, or None if every sample has 1 / size."""


def tail_weight(samples: Samples, target: float) -> float:
    """About what one sample weighs near a tail of this probability, to turn counts into probabilities.

    Importance samples there weigh far less than 1 / size. Those that outweigh the tail are not part of it.
    """
    if samples.weights(0, 1) is None:
        return 1 / samples.size
    starts = range(0, samples.size, max(_WEIGHTS_PER_LOOK, samples.size // _LOOKS))
    parts = [samples.weights(start, min(start + _WEIGHTS_PER_LOOK, samples.size)) for start in starts]
    weights = np.concatenate([np.asarray(part) for part in parts])
    light = weights[(weights > 0) & (weights <= target)]
    return min(float(np.median(light)) if len(light) else 1.0, 1 / samples.size)


def block_for(width: int) -> int:
    """A block length that keeps a block of this width to a few megabytes."""
    fitting = min(max(_ENTRIES_PER_BLOCK // max(width, 1), _SHORTEST_BLOCK), _LONGEST_BLOCK)
    return 1 << fitting.bit_length() - 1


def pieces(start: int, stop: int, length: int) -> Iterator[tuple[int, int]]:
    """The range, cut at the multiples of `length`."""
    while start < stop:
        end = min(stop, (start // length + 1) * length)
        yield start, end
        start = end


def read_only(array: Floats) -> Floats:
    array.flags.writeable = False
    return array


def rows_of(table: Floats, start: int, stop: int, columns: Ints) -> Floats:
    """Part of a (width, size) table; a view if the ascending `columns` are consecutive."""
    if len(columns) and columns[-1] - columns[0] == len(columns) - 1:
        return read_only(table[columns[0] : columns[-1] + 1, start:stop])
    return read_only(table[columns if len(columns) else slice(0), start:stop])
