"""Random entries as functions of independent standard normals u (the Nataf model).

Entry i is F_i^-1(Phi(z_i)), and the normal scores are z = L u with L L' their correlation matrix. For
marginal distributions this is how the samples are drawn. For data and other multivariate distributions,
F_i and L are fitted to the samples.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_sborm.analysis.subject import Subject
from pyomo_sborm.analysis.tail_samples import entries_of
from pyomo_sborm.arrays import Floats, Ints
from pyomo_sborm.evaluation.sampling.joint_distribution import Copula
from pyomo_sborm.evaluation.sampling.marginals import LARGEST_SCORE, Marginal
from pyomo_sborm.evaluation.sampling.samples import pieces
from pyomo_sborm.evaluation.system import System

# Knots this far apart smooth over the gaps between samples, which would swamp a derivative.
_KNOTS = np.linspace(-LARGEST_SCORE, LARGEST_SCORE, 33)
# These locate the steps of a discrete entry to 0.01.
_FINE_KNOTS = np.linspace(-LARGEST_SCORE, LARGEST_SCORE, 1601)
# Besides the tail. They give a correlation to about 0.01.
_MOST_FITTED = 8192
_FEWEST_EFFECTIVE = 30


class TooFewSamples(Exception):
    pass


class Quantiles(NamedTuple):
    """One entry as a function of its score, and as a table for the way back."""

    at: Callable[[Floats], Floats]
    scores: Floats
    values: Floats
    is_discrete: bool

    def score_range(self, values: Floats) -> tuple[Floats, Floats]:
        """The least and the greatest score that give each value."""
        if not self.is_discrete:
            return (np.interp(values, self.values, self.scores),) * 2
        ends = [self.values.searchsorted(values), self.values.searchsorted(values, "right") - 1]
        low, high = np.sort(self.scores.take(ends, mode="clip"), axis=0)
        return low, high


class NormalSpace:
    """Of the entries that a constraint uses. `tail` numbers samples that a fit must not leave out."""

    def __init__(self, subject: Subject, tail: Ints) -> None:
        quantiles: dict[int, Quantiles] = {}
        copulas: dict[Copula, dict[int, int]] = {}
        for row, entry in enumerate(subject.entries):
            vector = entry.parent_component()
            column = vector.column(entry.index())
            if vector.is_drawn and isinstance(group := vector._source.group_of(column), Copula):
                place = copulas.setdefault(group, {})[row] = group.columns.index(column)
                quantiles[row] = _exact(group.marginal(place))
        blocks = [
            (list(places), group.score_correlation(list(places.values())))
            for group, places in copulas.items()
            if len(places) > 1
        ]
        count = len(subject.entries)
        self.fitted = [row for row in range(count) if row not in quantiles]
        if self.fitted:
            table, weights = _stratified(subject.system, tail)
            fits, scores = zip(*(_fitted(table[row], weights) for row in self.fitted))
            quantiles.update(zip(self.fitted, fits))
            blocks.append((self.fitted, _correlation(np.array(scores), weights)))
        self.quantiles = [quantiles[row] for row in range(count)]
        self.factor, self.inverse = np.eye(count), np.eye(count)
        for rows, correlation in blocks:
            variances, axes = np.linalg.eigh(correlation)
            is_kept = variances > 1e-10  # perfectly correlated entries have fewer dimensions
            roots, axes = np.sqrt(variances[is_kept]), axes[:, is_kept]
            self.factor[np.ix_(rows, rows)] = axes * roots @ axes.T
            self.inverse[np.ix_(rows, rows)] = axes / roots @ axes.T

    def central_scores(self, entries: Floats) -> Floats:
        """The scores nearest to zero that give these values, a row for each entry."""
        return np.array([np.clip(0, *one.score_range(row)) for one, row in zip(self.quantiles, entries)])


def _exact(marginal: Marginal) -> Quantiles:
    knots = _FINE_KNOTS if marginal.is_discrete else _KNOTS
    with np.errstate(all="ignore"):
        values = marginal.at_scores(knots)
    known = np.isfinite(values)
    return Quantiles(marginal.at_scores, knots[known], values[known], marginal.is_discrete)


def _stratified(system: System, tail: Ints) -> tuple[Floats, Floats]:
    """The entries and probabilities of the tail and of a random part of the other samples."""
    samples = system.samples
    part = np.random.default_rng(0).choice(samples.size, min(samples.size, _MOST_FITTED), replace=False)
    numbers = np.union1d(part, tail)
    weights = np.where(np.isin(numbers, tail), 1.0, samples.size / len(part))
    for start, stop in pieces(0, samples.size, samples.block):
        if (given := samples.weights(start, stop)) is not None:
            inside = slice(*numbers.searchsorted([start, stop]))
            weights[inside] *= given[numbers[inside] - start]
    if weights.sum() ** 2 < _FEWEST_EFFECTIVE * (weights @ weights):
        raise TooFewSamples
    table = np.hstack([columns for _, columns in entries_of(system, numbers[weights > 0])])
    return table, weights[weights > 0] / weights.sum()


def _fitted(values: Floats, weights: Floats) -> tuple[Quantiles, Floats]:
    """An entry's quantiles, and the score of each sample."""
    from scipy.special import ndtr, ndtri

    levels, level_of = np.unique(values, return_inverse=True)
    masses = np.bincount(level_of, weights)
    below = masses.cumsum()
    scores = ndtri(np.clip(below - masses / 2, 1e-15, 1 - 1e-15))
    if is_discrete := len(levels) <= len(_KNOTS):
        knots, table = _FINE_KNOTS, levels.take(below.searchsorted(ndtr(_FINE_KNOTS)), mode="clip")
    else:
        knots = np.unique(_KNOTS.clip(scores[0], scores[-1]))
        table = levels.take(below.searchsorted(ndtr(knots)), mode="clip")
    return Quantiles(lambda z: np.interp(z, knots, table), knots, table, is_discrete), scores[level_of]


def _correlation(scores: Floats, weights: Floats) -> Floats:
    centered = (scores - (scores @ weights)[:, None]) * np.sqrt(weights)
    centered /= np.maximum(np.linalg.norm(centered, axis=1), 1e-9)[:, None]  # a column may be constant
    correlation = centered @ centered.T
    np.fill_diagonal(correlation, 1)
    return correlation
