"""Statistics of the largest values of a weighted sample.

Sort the values y from the largest, with probabilities w. For a target p, the quantile q is the first
value at which the running sum of w exceeds p, and

    superquantile = q + sum of w[n] * max(0, y[n] - q) / p.

It is at most zero exactly when the buffered failure probability is at most p: see section 2.2 of the
paper (docs/paper.md).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_sborm.arrays import Floats, Ints

#: The probability of each sample, or the one that all samples have.
Weights = Floats | float


def select(weights: Weights, which: Ints) -> Weights:
    return weights if isinstance(weights, float) else weights[which]


def total(weights: Weights, count: int) -> float:
    return weights * count if isinstance(weights, float) else float(weights.sum())


def largest(values: Floats, weights: Weights, mass: float) -> Ints:
    """The fewest largest values with more probability than `mass`, or all; the least comes last."""
    if isinstance(weights, float):
        count = min(int(mass / weights * (1 + 1e-12)) + 1, len(values))
        if not count:
            return np.empty(0, int)
        # NumPy partitions values several times as fast as their positions, unless most tie at the least.
        negated = -values
        negated.partition(count - 1)
        least = -negated[count - 1]
        above = (~(values <= least)).nonzero()[0]
        if len(above) >= count:  # some are NaN
            return np.argsort(values)[: -count - 1 : -1]
        return np.concatenate([above, (values == least).nonzero()[0][: count - len(above)]])
    order = np.argsort(-values)
    return order[: np.searchsorted(np.cumsum(weights[order]), mass * (1 + 1e-12), "right") + 1]


class Tail(NamedTuple):
    """The worst `target` of probability. The boundary sample counts in part, and `shares` sum to one."""

    samples: Ints
    shares: Floats
    quantile: float
    superquantile: float


def tail_of(values: Floats, weights: Weights, target: float) -> Tail:
    samples = largest(values, weights, target)
    if isinstance(weights, float):
        shares = np.empty(len(samples))
        shares.fill(weights / target)
        shares[-1] = max(0.0, 1 - (len(samples) - 1) * weights / target)
    else:
        shares = weights[samples] / target
        shares[-1] = max(0.0, 1 - shares[:-1].sum())
    worst = values[samples]
    # Measured from the quantile, so that tied values give exactly their value.
    return Tail(samples, shares, float(worst[-1]), float(worst[-1] + shares @ (worst - worst[-1])))


def buffer_threshold(values: Floats, weights: Weights) -> float | None:
    """The value at which the running mean of the worst values turns negative, if it does."""
    order = np.argsort(-values)
    ordered = values[order]
    negative = np.cumsum(select(weights, order) * ordered) < 0
    return float(ordered[negative.argmax()]) if negative.any() else None
