"""The buffered constraint that stands in for a conventional one during one inner solve."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_sborm.arrays import Bools, Floats, Ints
from pyomo_sborm.evaluation.sampling.samples import Samples, block_for, read_only, rows_of
from pyomo_sborm.evaluation.statistics.tail import select, tail_of
from pyomo_sborm.evaluation.sweeps.pool import Pool
from pyomo_sborm.evaluation.sweeps.scan import sample_weights
from pyomo_sborm.evaluation.system import System


@dataclass(frozen=True)
class StandIn:
    """Some samples of a pool are set aside, and the mean of the worst `band` of the rest is at most zero.

    With a `band` of zero, each of the rest must be safe. The pool may grow meanwhile.
    """

    pool: Pool
    #: Positions in the pool.
    aside: Ints
    band: float

    def on_pool(self) -> tuple[System, float]:
        """As a system and its target, with only the pool's samples: a relaxation of `on_all_samples`."""
        function, members, kept = self.pool.function, self.pool.members, np.flatnonzero(self._is_kept())
        weights = np.broadcast_to(select(members.weights, kept), len(kept))
        is_even = isinstance(members.weights, float) or not self.band
        samples = _Table(members.features.take(kept, 1), None if is_even else weights / weights.sum())
        program: Any = copy.copy(function.program)
        program.features, program.hoists, program.monotone_columns = np.asarray, False, None
        function = replace(function, program=program, columns=np.arange(samples.width), hoisted=None)
        return System(function, samples), min(self.band / weights.sum(), 1 - 1e-9) or 0.5 / len(kept)

    def on_all_samples(self) -> tuple[System, float]:
        system = self.pool.system
        samples = _Without(system.samples, np.sort(self.pool.members.numbers[self.aside]), not self.band)
        return System(system.function, samples), self.band or 0.5 / samples.size

    def excess(self, values: Floats) -> float:
        """What must be at most zero, given the system's limit state on the first samples of the pool."""
        kept = np.flatnonzero(self._is_kept()[: len(values)])
        if not self.band:
            return float(values[kept].max())
        return tail_of(values[kept], select(self.pool.members.weights, kept), self.band).superquantile

    def distance(self, other: StandIn) -> float:
        """The probability that this one sets aside and the other does not."""
        only = self.aside[other._is_kept()[self.aside]]
        return float(np.broadcast_to(select(self.pool.members.weights, only), len(only)).sum())

    def _is_kept(self) -> Bools:
        is_kept = np.ones(len(self.pool.members.numbers), bool)
        is_kept[self.aside] = False
        return is_kept


class _Table(Samples):
    """Features that serve as samples."""

    def __init__(self, features: Floats, weights: Floats | None) -> None:
        self.width, self.size = features.shape
        self.block = block_for(self.width)
        self._features, self._weights = features, weights

    @property
    def in_memory(self) -> bool:
        return True

    def read(self, start: int, stop: int, columns: Ints) -> Floats:
        return rows_of(self._features, start, stop, columns)

    def weights(self, start: int, stop: int) -> Floats | None:
        return None if self._weights is None else read_only(self._weights[start:stop])


class _Without(Samples):
    """The samples with these ascending `numbers` have no weight. If `is_even`, the others weigh the same."""

    def __init__(self, samples: Samples, numbers: Ints, is_even: bool) -> None:
        self.size, self.width, self.block = samples.size, samples.width, samples.block
        self._samples, self._numbers, self._is_even = samples, numbers, is_even

    @property
    def in_memory(self) -> bool:
        return self._samples.in_memory

    def read(self, start: int, stop: int, columns: Ints) -> Floats:
        return self._samples.read(start, stop, columns)

    def weights(self, start: int, stop: int) -> Floats | None:
        weights = np.zeros(stop - start) + sample_weights(self._samples, start, stop)
        weights[self._numbers[slice(*self._numbers.searchsorted([start, stop]))] - start] = 0
        return (weights > 0) / self.size if self._is_even else weights
