"""A few thousand weighted samples that stand for all of a system's, near one design.

A sample is kept with a probability that falls with its depth: the probability of the samples that are worse,
by the system's limit state or by one that may soon matter, or that lie farther out. Its weight is divided by
that probability (Horvitz and Thompson, 1952), so any probability is estimated without bias.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pyomo_sborm.arrays import Floats, Ints
from pyomo_sborm.evaluation.deadline import check_deadline
from pyomo_sborm.evaluation.sampling.drawn import DrawnSamples
from pyomo_sborm.evaluation.sampling.samples import Samples, block_for, pieces, read_only, rows_of
from pyomo_sborm.evaluation.statistics.tail import tail_of
from pyomo_sborm.evaluation.system import System, SystemFunction

_SAMPLES_AT_ONCE = 1 << 17
# Beyond twice the target, the share that is kept falls as this power of the depth: the total is finite.
_DECAY = 1.5
# How much more thinly the samples are kept that only lie far out, or are bad for one limit state of several.
_OUTLYING, _ONE_OF_SEVERAL = 0.1, 0.5


class Table(Samples):
    """Holds only the `columns` that one system reads."""

    def __init__(self, values: Floats, probabilities: Floats, columns: Ints, width: int) -> None:
        self.values, self.probabilities, self._columns = values, probabilities, columns
        self.size, self.width, self.block = len(probabilities), width, block_for(width)

    @property
    def in_memory(self) -> bool:
        return True

    def read(self, start: int, stop: int, columns: Ints) -> Floats:
        return rows_of(self.values, start, stop, self._columns.searchsorted(columns))

    def weights(self, start: int, stop: int) -> Floats:
        return read_only(self.probabilities[start:stop])


@dataclass(frozen=True)
class Focus:
    function: SystemFunction
    table: Table
    #: The design that it was made for.
    x: Floats

    @property
    def system(self) -> System:
        return System(replace(self.function, hoisted=None), self.table)


def chunks_of(system: System, most: float) -> Iterator[tuple[Floats, Floats]]:
    """The columns and probabilities of about the `most` samples, or of all if they are weighted."""
    samples, columns = system.samples, system.function.columns
    is_even = samples.weights(0, 1) is None
    # Data may be in any order, so they are thinned throughout. Draws are made as they are read.
    size = int(min(most, samples.size)) if isinstance(samples, DrawnSamples) else samples.size
    share, generator = min(1.0, most / size) if is_even else 1.0, np.random.default_rng(0)
    for start, stop in pieces(0, size, int(_SAMPLES_AT_ONCE / max(share, 1 / 8))):
        check_deadline()
        values, weights = samples.read(start, stop, columns), samples.weights(start, stop)
        weights = np.full(stop - start, 1 / (size * share)) if weights is None else weights
        kept = (weights > 0) & (generator.random(stop - start) < share)
        if kept.any():
            yield values[:, kept], weights[kept]


def focus_on(system: System, x: Floats, target: float, tail_size: int, most: float) -> Focus:
    """It has about `tail_size` samples in the tail, and is chosen from about the `most` samples."""
    function, generator = replace(system.function, hoisted=None), np.random.default_rng(1)
    parts = []
    for values, weights in chunks_of(system, most):
        leaves = function.program.values(x, function.program.features(values))
        if not np.isfinite(leaves).all():
            raise function.undefined(x, function.program.features(values), np.arange(len(weights)))
        is_whole = system.samples.weights(0, 1) is None
        shares = weights / weights.sum() if is_whole else weights
        chances = np.minimum(
            1, tail_size * weights / target * _interest(function, values, leaves, shares, target)
        )
        kept = generator.random(len(weights)) < chances
        parts.append(np.vstack([values[:, kept], weights[kept] / chances[kept]]))
    table = np.hstack(parts)
    return Focus(function, Table(table[:-1], table[-1], function.columns, system.samples.width), x)


def _interest(
    function: SystemFunction, values: Floats, leaves: Floats, shares: Floats, target: float
) -> Floats:
    """One in the tail, and less the deeper a sample lies."""

    def by_depth(scores: Floats) -> Floats:
        order, depths = np.argsort(-scores), np.empty(len(scores))
        depths[order] = np.cumsum(shares[order])
        return np.minimum(1, 2 * target / depths) ** _DECAY

    system_values = function.circuit.system_values(leaves)
    centered = values - np.median(values[:, ::16], axis=1, keepdims=True)
    radii = ((centered / (centered.std(axis=1, keepdims=True) + np.finfo(float).tiny)) ** 2).sum(axis=0)
    interest = np.maximum(by_depth(system_values), _OUTLYING * by_depth(radii))
    if len(leaves) > 1:
        is_even = np.ptp(shares) == 0
        edges = np.array(
            [tail_of(g, float(shares[0]) if is_even else shares, target).quantile for g in leaves]
        )
        spreads = edges - np.median(leaves[:, ::16], axis=1)
        # Each is measured from its own tail, in its own spread, so that one ranking serves them all.
        near = (spreads > 0) & (np.abs(edges - min(0, edges.max())) < spreads)
        if near.sum() > 1:
            scores = ((leaves[near] - edges[near, None]) / spreads[near, None]).max(axis=0)
            interest = np.maximum(interest, _ONE_OF_SEVERAL * by_depth(scores))
    return interest
