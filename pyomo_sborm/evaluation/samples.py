"""What a sweep needs from a set of samples, wherever they are kept."""

from __future__ import annotations

from abc import ABC, abstractmethod

from pyomo_sborm.arrays import Floats, Ints


class Samples(ABC):
    """An immutable table of `size` samples of `width` random entries. Safe to read from threads."""

    size: int
    width: int
    #: Reads that start at multiples of this power of two waste no work.
    block: int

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
