"""Subset simulation that starts from independent weighted samples.

Level k is the set where a score is above b_k, and has the probability P_k. Its n samples come from Markov
chains. They join a batch of the proposal q, which has m samples, by the balance heuristic: a sample at u
weighs

    c / (m q(u) / phi(u) + sum of C n / P_k over the levels that hold u),

where c is 1 for an independent sample, and C < 1 for one of a chain. Each P_k, and the seeds of its chains,
come from all the samples before it. So the chains carry only the part of the tail that q misses.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_sborm.arrays import Floats, Ints
from pyomo_sborm.evaluation.rare.chains import Chains, Rating
from pyomo_sborm.evaluation.rare.proposal import Proposal
from pyomo_sborm.evaluation.statistics.tail import largest

# Each level has a fifth of the probability of the one before, and each seed takes as many steps.
_STEPS, _SEEDS = 5, 400
# C: a whole chain tells about as much as one independent sample.
_WORTH = 1 / _STEPS
_MOST_LEVELS = 60


class Weighted(NamedTuple):
    """Points, their ratings and their probabilities."""

    points: Floats
    ratings: Floats
    weights: Floats

    def subset(self, which: Ints) -> Weighted:
        return Weighted(self.points.take(which, 1), self.ratings[:, which], self.weights[which])


def resampled(weights: Floats, count: int, generator: np.random.Generator) -> Ints:
    """Systematic resampling: each position appears in proportion to its weight."""
    depths = np.cumsum(weights)
    marks = (np.arange(count) + generator.random()) * (depths[-1] / count)
    return depths.searchsorted(marks).clip(0, len(weights) - 1)


def with_levels(
    batch: Weighted,
    proposal: Proposal,
    rate: Rating,
    least: float,
    generator: np.random.Generator,
) -> Weighted:
    """The `batch` of the proposal, followed by levels down to the probability `least`."""
    chains, level_density = Chains(rate, generator), 0.0
    points, ratings, densities = [batch.points], [batch.ratings], [1 / batch.weights]
    worths, thresholds, level_densities = [np.ones(len(batch.weights))], [], [0.0]
    inside = np.flatnonzero(~np.isnan(batch.ratings[0]))
    held = [array[..., inside] for array in (points[0], ratings[0], densities[0], worths[0])]
    for _ in range(_MOST_LEVELS if len(inside) else 0):
        scores, weights = held[1][0], held[3] / (held[2] + level_density)
        threshold = scores[largest(scores, weights, weights.sum() / _STEPS)[-1]]
        above = np.flatnonzero(scores > threshold)
        if (probability := weights[above].sum()) < least:
            break
        chosen = above[resampled(weights[above], _SEEDS, generator)]
        states = [(held[0].take(chosen, 1), held[1][:, chosen])]
        for _ in range(_STEPS):
            states.append(chains.moved(*states[-1], threshold))
        new_points, new_ratings = (np.hstack(parts) for parts in zip(*states[1:]))
        new = new_points, new_ratings, proposal.density(new_points), np.full(_STEPS * _SEEDS, _WORTH)
        for parts, part in zip((points, ratings, densities, worths), new):
            parts.append(part)
        held = [np.concatenate([old.take(above, -1), part], axis=-1) for old, part in zip(held, new)]
        level_density += _WORTH * _STEPS * _SEEDS / probability
        thresholds.append(threshold)
        level_densities.append(level_density)
    rated = np.hstack(ratings)
    depths = np.searchsorted(thresholds, np.nan_to_num(rated[0], nan=-np.inf))
    weights = np.concatenate(worths) / (np.concatenate(densities) + np.array(level_densities)[depths])
    return Weighted(np.hstack(points), rated, weights)
