"""Weighted samples that were drawn for the tail of one system at one design."""

from __future__ import annotations

import numpy as np

from pyomo_sborm.arrays import Floats, Ints
from pyomo_sborm.evaluation.sampling.samples import Samples, block_for, read_only, rows_of

_LONGEST_BLOCK = 1 << 13


class AdaptiveSamples(Samples):
    """Only the `columns` that the `table` has a row for can be read. The first samples are plain."""

    def __init__(
        self,
        table: Floats,
        columns: Ints,
        width: int,
        weights: Floats,
        replications: Ints | None,
        error: float,
        unseen_share: float,
    ) -> None:
        self.size, self.width, self.block = len(weights), width, min(block_for(width), _LONGEST_BLOCK)
        self._table, self._columns, self._weights = read_only(table), columns, read_only(weights)
        #: If some are from Markov chains: the number of each sample's independent replication.
        self.replications = replications
        #: The relative standard error of the tail's probability, at the design that they were drawn for.
        self.error = error
        #: Of the tail: what is known to be sampled too thinly to show in the estimates.
        self.unseen_share = unseen_share

    @property
    def in_memory(self) -> bool:
        return True

    def read(self, start: int, stop: int, columns: Ints) -> Floats:
        return rows_of(self._table, start, stop, np.searchsorted(self._columns, columns))

    def weights(self, start: int, stop: int) -> Floats:
        return self._weights[start:stop]
