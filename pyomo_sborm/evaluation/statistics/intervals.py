"""Confidence intervals for a probability that is estimated as a weighted mean of scores.

For scores z with weights w, the estimate is p = sum of w z, with variance s^2. A binomial count with
that mean and variance has n = p (1 - p) / s^2 trials and k = n p hits. With a = (1 - confidence) / 2
and B(a; ., .) the beta distribution's quantile, its Clopper-Pearson interval is

    B(a; k, n - k + 1)  to  B(1 - a; k + 1, n - k).

The upper end gains the Cornish-Fisher term max(0, S3 / S2 - S2 / S1) (2 u^2 + 1) / 6, where Sj is the
sum of (w z)^j and u the normal quantile at a. docs/validation.md measures the coverage.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pyomo_sborm.arrays import Floats, Ints
from pyomo_sborm.evaluation.sampling.adaptive import AdaptiveSamples
from pyomo_sborm.evaluation.sampling.samples import Samples
from pyomo_sborm.evaluation.statistics.tail import Weights


class Spread(NamedTuple):
    """Sums of w z, (w z)^2, (w z)^3 and w^2 z over scores z with weights w. Zero scores may be left out."""

    mean: float
    squares: float
    cubes: float
    weighted: float

    @classmethod
    def of(cls, scores: Floats, weights: Weights) -> Spread:
        terms = scores * weights
        squares = terms * terms
        return cls(*(float(part.sum()) for part in (terms, squares, squares * terms, terms * weights)))


def interval(
    spread: Spread, samples: Samples, squared_weights: float, confidence: float
) -> tuple[float, float]:
    """The Clopper-Pearson interval of a binomial count with the same mean and variance.

    For scores of 0 and 1 with equal weights, that is the exact binomial interval. Unequal terms are
    more skewed than a count, and the upper end makes up for that by a Cornish-Fisher term.
    """
    from scipy.special import betaincinv, ndtri

    p, alpha = min(spread.mean, 1.0), (1 - confidence) / 2
    if samples.self_normalized:
        variance = spread.squares - 2 * p * spread.weighted + p * p * squared_weights
    else:
        variance = spread.squares - spread.mean**2 / samples.size
    if spread.mean > 1 - 1e-12 and not samples.self_normalized and variance > 1e-9 * spread.squares:
        # Likelihood ratios can sum to one or more by chance, which says little about the probability.
        return min(1.0, max(0.0, spread.mean + float(ndtri(alpha)) * math.sqrt(variance))), 1.0
    informative = variance > 1e-12 * spread.squares and p < 1 - 1e-12
    trials = p * (1 - p) / variance if informative else 1 / squared_weights
    hits = p * trials
    lower = float(betaincinv(hits, trials - hits + 1, alpha))
    if p == 1 or spread.squares == 0:
        return lower, 1.0
    extra_skew = max(0.0, spread.cubes / spread.squares - spread.squares / spread.mean)
    upper = betaincinv(hits + 1, trials - hits, 1 - alpha) + extra_skew * (2 * ndtri(alpha) ** 2 + 1) / 6
    return lower, min(1.0, float(upper))


def widened(
    bounds: tuple[float, float], terms: Floats, numbers: Ints, samples: AdaptiveSamples, confidence: float
) -> tuple[float, float]:
    """The interval of the sum of `terms`, which are w z on the adaptive samples with these `numbers`.

    Chains are correlated, so it must also hold Student's interval from the independent replications, taken
    on the logarithm since they are skewed. The upper end allows for the share that is sampled too thinly.
    """
    from scipy.special import stdtrit

    lower, upper = bounds
    if samples.replications is not None and (total := float(terms.sum())) > 0:
        count = int(samples.replications[-1]) + 1
        error = (
            math.sqrt(count) * np.bincount(samples.replications[numbers], terms, count).std(ddof=1) / total
        )
        factor = math.exp(min(50.0, float(stdtrit(count - 1, (1 + confidence) / 2)) * error))
        lower, upper = min(lower, total / factor), max(upper, total * factor)
    return lower, min(1.0, upper / (1 - samples.unseen_share))


def unseen_frequency(size: int, confidence: float) -> float:
    """The upper end of the interval for an event that is in none of `size` samples."""
    return -math.expm1(math.log((1 - confidence) / 2) / size)
