"""The samples in a system's tail, with shares that do not depend on the order of the samples."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing
from typing import NamedTuple

import numpy as np

from pyomo_sborm.arrays import Floats, Ints
from pyomo_sborm.evaluation.runner import Runner
from pyomo_sborm.evaluation.sampling.samples import pieces
from pyomo_sborm.evaluation.statistics.tail import tail_of
from pyomo_sborm.evaluation.sweeps.scan import WorstSamples
from pyomo_sborm.evaluation.sweeps.sweep import worst_samples
from pyomo_sborm.evaluation.system import System

_NEGLIGIBLE_SHARE = 1e-12
_RELATIVE_TIE = 1e-6


class TailSamples(NamedTuple):
    """Samples in ascending order of their `numbers`. Their `shares` are positive and sum to one."""

    numbers: Ints
    values: Floats
    shares: Floats
    quantile: float

    @property
    def tie_tolerance(self) -> float:
        """Limit states this close count as equal, since a solve makes them equal only up to rounding."""
        return _RELATIVE_TIE * float(self.shares @ self.values - self.quantile)


def worst_with_ties(system: System, x: Floats, mass: float) -> WorstSamples:
    """At least the worst `mass`, and every sample that ties with the least of those."""
    wanted = 1.25 * mass
    with closing(Runner()) as runner:
        while True:
            worst = worst_samples(system, x, wanted, runner, keep_features=False)
            is_everything = worst.mass <= wanted
            if is_everything or worst.values.min() < tail_of(worst.values, worst.weights, mass).quantile:
                return worst
            wanted *= 4


def tail_samples(worst: WorstSamples, mass: float) -> TailSamples:
    """The worst `mass` of those found. Samples at the quantile split what is left by their weights."""
    quantile = tail_of(worst.values, worst.weights, mass).quantile
    weights = np.broadcast_to(worst.weights, worst.values.shape)
    shares = np.where(worst.values > quantile, weights / mass, 0.0)
    tied = worst.values == quantile
    if (left := 1 - shares.sum()) > _NEGLIGIBLE_SHARE:
        shares[tied] = left * weights[tied] / weights[tied].sum()
    kept = shares > 0
    return TailSamples(worst.numbers[kept], worst.values[kept], shares[kept], quantile)


def entries_of(system: System, numbers: Ints) -> Iterator[tuple[slice, Floats]]:
    """Batches of the ascending `numbers`, each with the entries in use, a column for each sample."""
    samples, chunk = system.samples, system.function.chunk
    first, pending = 0, []
    for start, stop in pieces(0, samples.size, samples.block):
        begin, end = np.searchsorted(numbers, [start, stop])
        if begin < end:
            pending.append(samples.read(start, stop, system.function.columns)[:, numbers[begin:end] - start])
        if pending and (end - first >= chunk or end == len(numbers)):
            table = np.hstack(pending)
            for low, high in pieces(0, end - first, chunk):
                yield slice(first + low, first + high), np.ascontiguousarray(table[:, low:high])
            first, pending = end, []
