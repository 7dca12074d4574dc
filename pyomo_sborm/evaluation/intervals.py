"""Confidence intervals for a probability that is estimated as a weighted mean of scores."""

from __future__ import annotations

from typing import NamedTuple

from pyomo_sborm.arrays import Floats
from pyomo_sborm.evaluation.sampling.samples import Samples
from pyomo_sborm.evaluation.tail import Weights


class Spread(NamedTuple):
    """Sums of w z, (w z)^2 and w^2 z over scores z with weights w. Zero scores may be left out."""

    mean: float
    squares: float
    weighted: float

    @classmethod
    def of(cls, scores: Floats, weights: Weights) -> Spread:
        terms = scores * weights
        return cls(float(terms.sum()), float(terms @ terms), float((terms * weights).sum()))


def interval(
    spread: Spread, samples: Samples, squared_weights: float, confidence: float
) -> tuple[float, float]:
    """The Clopper-Pearson interval of a binomial count with the same mean and variance.

    For scores of 0 and 1 with equal weights, that is the exact binomial interval.
    """
    from scipy.special import betaincinv

    p = min(spread.mean, 1.0)
    if samples.self_normalized:
        variance = spread.squares - 2 * p * spread.weighted + p * p * squared_weights
    else:
        variance = spread.squares - p * p / samples.size
    informative = variance > 1e-12 * spread.squares and p < 1
    trials = p * (1 - p) / variance if informative else 1 / squared_weights
    hits, alpha = p * trials, (1 - confidence) / 2
    upper = betaincinv(hits + 1, trials - hits, 1 - alpha) if p < 1 else 1.0
    return float(betaincinv(hits, trials - hits + 1, alpha)), float(upper)
