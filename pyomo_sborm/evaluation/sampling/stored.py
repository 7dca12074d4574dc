"""Samples that the user supplies as data, in memory or in memory-mapped files."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyomo_sborm.arrays import Floats, Ints
from pyomo_sborm.errors import ModelingError
from pyomo_sborm.evaluation.sampling.data_columns import check_same_order, numeric_column
from pyomo_sborm.evaluation.sampling.mapped import FileColumn, MappedFile, detached, is_mapped, read_columns
from pyomo_sborm.evaluation.sampling.samples import Samples, block_for, pieces, read_only, rows_of
from pyomo_sborm.evaluation.sampling.weighting import Weighting, weighting_of

# Memory can be read from anywhere, and short blocks share out well among threads.
_LONGEST_BLOCK_IN_MEMORY = 1 << 13


class StoredSamples(Samples):
    #: The weighted mean of each column.
    means: Floats

    def __init__(self, size: int, width: int, weighting: Weighting | None) -> None:
        self.size, self.width = size, width
        self._weighting = weighting
        self.self_normalized = weighting is not None and weighting.self_normalized

    def weights(self, start: int, stop: int) -> Floats | None:
        return None if self._weighting is None else self._weighting.read(start, stop)


class MemorySamples(StoredSamples):
    is_finite = True  # see `_checked_means`

    def __init__(self, arrays: Sequence[NDArray[Any]], weighting: Weighting | None) -> None:
        super().__init__(len(arrays[0]), len(arrays), weighting)
        self.block = min(block_for(self.width), _LONGEST_BLOCK_IN_MEMORY)
        table = np.empty((self.width, self.size))
        # In pieces, so that a row-major source is transposed within the cache.
        for start, stop in pieces(0, self.size, self.block):
            read_columns(arrays, start, stop, table[:, start:stop])
        self._table = read_only(table)

    @property
    def in_memory(self) -> bool:
        return True

    def read(self, start: int, stop: int, columns: Ints) -> Floats:
        return rows_of(self._table, start, stop, columns)


class MappedSamples(StoredSamples):
    def __init__(self, arrays: Sequence[NDArray[Any]], weighting: Weighting | None) -> None:
        super().__init__(len(arrays[0]), len(arrays), weighting)
        files: dict[str, MappedFile] = {}
        self._columns = [detached(array, files) for array in arrays]
        # Reading one column of a row-major file touches whole rows.
        strides = [abs(column.stride) // 8 for column in self._columns if isinstance(column, FileColumn)]
        self.block = block_for(max([self.width, *strides]))

    @property
    def in_memory(self) -> bool:
        return False

    def read(self, start: int, stop: int, columns: Ints) -> Floats:
        chosen = [self._columns[column] for column in columns]
        out = np.empty((len(chosen), stop - start))
        for first, last in pieces(start, stop, self.block):
            read_columns(chosen, first, last, out[:, first - start : last - start])
        return read_only(out)


def stored_samples(
    items: Sequence[tuple[Any, Any]], weights: Any = None, likelihood_ratios: Any = None
) -> StoredSamples:
    """Checked samples from (name, column) pairs."""
    labelled = [(f"column {name!r}", values) for name, values in items]
    arrays = [numeric_column(values, label) for label, values in labelled]
    for (label, _), array in zip(labelled, arrays):
        if len(array) != len(arrays[0]):
            raise ModelingError(
                f"{label} has {len(array)} samples and {labelled[0][0]} has {len(arrays[0])}. Give all "
                "columns the same length."
            )
    check_same_order([*labelled, ("weights=", weights), ("likelihood_ratios=", likelihood_ratios)])
    weighting = weighting_of(weights, likelihood_ratios, len(arrays[0]))
    kind = MappedSamples if any(map(is_mapped, arrays)) else MemorySamples
    samples = kind(arrays, weighting)
    samples.means = _checked_means(samples, [label for label, _ in labelled])
    return samples


def _checked_means(samples: Samples, labels: list[str]) -> Floats:
    columns = np.arange(samples.width)
    sums, mass = np.zeros(samples.width), 0.0
    for start, stop in pieces(0, samples.size, samples.block):
        values = samples.read(start, stop, columns)
        if not (finite := np.isfinite(values)).all():
            row, column = divmod(int(finite.T.argmin()), samples.width)
            raise ModelingError(
                f"{labels[column]} is {values[column, row]} in row {start + row} (counting from 0). Samples "
                "must be finite: fill in the value or drop the row."
            )
        weights = samples.weights(start, stop)
        sums += values.sum(axis=1) if weights is None else values @ weights
        mass += stop - start if weights is None else float(weights.sum())
    return sums / mass
