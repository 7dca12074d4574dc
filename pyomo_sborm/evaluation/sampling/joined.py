"""Samples made of the columns of other samples."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyomo_sborm.arrays import Floats, Ints
from pyomo_sborm.errors import ModelingError
from pyomo_sborm.evaluation.sampling.samples import Samples, block_for, pieces, read_only
from pyomo_sborm.evaluation.sampling.weighting import Weighting


class JoinedSamples(Samples):
    """Equally many samples of independent vectors, side by side. No parts give one empty sample."""

    def __init__(self, parts: Sequence[Samples]) -> None:
        self._parts = list(parts)
        self._offsets = np.cumsum([0, *(part.width for part in parts)])
        self.size = parts[0].size if parts else 1
        self.width = int(self._offsets[-1])
        self.block = min(max((part.block for part in parts), default=1), block_for(self.width))
        self.independent = all(part.independent for part in parts)
        self._weighted = [part for part in parts if part.weights(0, 1) is not None]
        frequencies = [part for part in self._weighted if part.self_normalized]
        self.self_normalized = bool(frequencies) and len(frequencies) == len(self._weighted)
        # Frequencies together sum to one again. Likelihood ratios multiply that, and are not rescaled.
        self._divisor = float(self.size)
        if len(frequencies) > 1:
            ranges = pieces(0, self.size, block_for(1))
            self._divisor = sum(float(self._product(frequencies, *piece).sum()) for piece in ranges)
        if self._divisor == 0:
            raise ModelingError(
                "no sample has a positive weight in all of its random vectors. Put entries that were "
                "observed together in one RandomVector."
            )

    @property
    def in_memory(self) -> bool:
        return all(part.in_memory for part in self._parts)

    def read(self, start: int, stop: int, columns: Ints) -> Floats:
        shares = np.split(np.asarray(columns), np.searchsorted(columns, self._offsets[1:-1]))
        tables = [
            part.read(start, stop, share - offset)
            for part, share, offset in zip(self._parts, shares, self._offsets)
            if len(share)
        ]
        return tables[0] if len(tables) == 1 else read_only(np.vstack([np.empty((0, stop - start)), *tables]))

    def weights(self, start: int, stop: int) -> Floats | None:
        if len(self._weighted) < 2:
            return self._weighted[0].weights(start, stop) if self._weighted else None
        return read_only(self._product(self._weighted, start, stop) / self._divisor)

    def _product(self, parts: list[Samples], start: int, stop: int) -> Floats:
        product = np.ones(stop - start)
        for part in parts:
            product *= self.size * np.asarray(part.weights(start, stop))
        return product


class RearrangedSamples(Samples):
    """Column c is column `origins[c]` of `samples`; no other can be read. `weighting` replaces theirs."""

    def __init__(
        self, samples: Samples, origins: dict[int, int], width: int, weighting: Weighting | None = None
    ) -> None:
        self._samples, self._origins, self._weighting = samples, origins, weighting
        self.size, self.width, self.block = samples.size, width, samples.block
        self.independent = samples.independent
        self.self_normalized = weighting.self_normalized if weighting else samples.self_normalized

    @property
    def in_memory(self) -> bool:
        return self._samples.in_memory

    def read(self, start: int, stop: int, columns: Ints) -> Floats:
        origins = np.array([self._origins[int(column)] for column in columns], int)
        if (np.diff(origins) > 0).all():
            return self._samples.read(start, stop, origins)
        ascending, positions = np.unique(origins, return_inverse=True)
        return read_only(self._samples.read(start, stop, ascending)[positions])

    def weights(self, start: int, stop: int) -> Floats | None:
        return self._weighting.read(start, stop) if self._weighting else self._samples.weights(start, stop)


def side_by_side(parts: Sequence[Samples]) -> Samples:
    return parts[0] if len(parts) == 1 else JoinedSamples(parts)
