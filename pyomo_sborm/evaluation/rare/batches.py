"""Independent batches of rated samples, each of which estimates the whole distribution."""

from __future__ import annotations

import numpy as np

from pyomo_sborm.arrays import Floats, Ints
from pyomo_sborm.evaluation.rare.levels import Weighted
from pyomo_sborm.evaluation.rare.space import Response
from pyomo_sborm.evaluation.statistics.tail import tail_of
from pyomo_sborm.evaluation.system import UndefinedSample

# One in so many of the chains' samples is kept, outside this many tails.
_THINNING, _TAILS_KEPT_WHOLE = 16, 4


def joined(batches: list[Weighted]) -> tuple[Weighted, Ints]:
    """And the number of each sample's batch."""
    points, ratings, weights = (np.concatenate(arrays, axis=-1) for arrays in zip(*batches))
    numbers = np.arange(len(batches)).repeat([len(batch.weights) for batch in batches])
    return Weighted(points, ratings, weights / len(batches)), numbers


def relative_error(terms: Floats, replications: Ints | None, least: float) -> float:
    """The largest standard error of a row's sum, against that sum or the `least` that matters."""
    sums = terms.sum(axis=1)
    variances = (terms**2).sum(axis=1) - sums**2 / terms.shape[1]
    if replications is not None:
        parts = np.array([np.bincount(replications, row) for row in terms])
        variances = parts.shape[1] * parts.var(axis=1, ddof=1)
    return float((np.sqrt(variances.clip(0)) / np.maximum(sums, least)).max())


def thinned(found: Weighted, probability: float, spared: int, generator: np.random.Generator) -> Weighted:
    """Most samples of chains lie far below the tail, where fewer will do. The first are `spared`."""
    values = np.nan_to_num(found.ratings[1], nan=1e300)
    edge = tail_of(values, found.weights, min(0.5, _TAILS_KEPT_WHOLE * probability)).quantile
    is_thinned = (values < edge) & (np.arange(len(values)) >= spared)
    kept = np.flatnonzero(~is_thinned | (generator.random(len(values)) < 1 / _THINNING))
    return found._replace(weights=found.weights * np.where(is_thinned, _THINNING, 1)).subset(kept)


def refuse_undefined(found: Weighted, response: Response, most: float) -> None:
    """A formula may lose its meaning far beyond the tail, as the root of a normal strength does."""
    weights = found.weights * np.isnan(found.ratings[0])
    if weights.sum() > most:
        function, number = response.function, int(weights.argmax())
        features = function.program.features(response.space.entries(found.points[:, [number]]))
        error = function.undefined(response.x, features, np.array([number]))
        message = f"{error} Such samples have a probability of about {weights.sum():.1g}."
        raise UndefinedSample(message, error.number, error.features)
