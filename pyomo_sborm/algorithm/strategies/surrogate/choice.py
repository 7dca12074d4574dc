"""Chooses a batch of runs that removes the most doubt.

A run at c leaves the share 1 - corr(i, c)^2 of the variance at i, whatever it returns. So with a stake s[i]
on each doubtful point, the run with the largest sum of s[i] corr(i, c)^2 is taken, the covariances are
conditioned on it, and so on.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_sborm.arrays import Floats
from pyomo_sborm.evaluation.black_box import Signature
from pyomo_sborm.evaluation.doubt.band import Source
from pyomo_sborm.evaluation.programs.box_runs import ledger_of

_MOST_CANDIDATES = 250


class Doubt(NamedTuple):
    """The stake on one output's error, at each of some points."""

    source: Source
    points: Floats
    stakes: Floats


def best_points(signature: Signature, doubts: Sequence[Doubt], count: int) -> Floats:
    """At most `count` points, none of which has been run."""
    ledger = ledger_of(signature)
    doubts = [doubt for doubt in doubts if doubt.source.signature is signature and doubt.stakes.any()]
    if not doubts or count < 1:
        return np.empty((len(ledger.inputs), 0))
    points, stakes = _candidates(doubts, signature.output_count + 1, max(_MOST_CANDIDATES, 2 * count))
    covariances = {
        k: ledger.surrogate.covariances(points, k) for k in np.flatnonzero(stakes.any(axis=1)).tolist()
    }
    is_new = np.array([inputs not in ledger.latest for inputs in map(tuple, points.T.tolist())])
    chosen: list[int] = []
    while len(chosen) < count and is_new.any():
        shares = {k: _squared_correlations(table) for k, table in covariances.items()}
        chosen.append(
            best := int(np.argmax(np.where(is_new, sum(stakes[k] @ shares[k] for k in shares), -1)))
        )
        is_new[best] = False
        for k, table in covariances.items():
            stakes[k] *= 1 - shares[k][best]
            if table[best, best] > 0:
                table -= np.outer(table[best], table[best]) / table[best, best]
    return points[:, chosen]


def _candidates(doubts: Sequence[Doubt], outputs: int, most: int) -> tuple[Floats, Floats]:
    """Distinct points, drawn by their stakes if there are too many, and a row of stakes for each output."""
    points = np.hstack([doubt.points[:, doubt.stakes > 0] for doubt in doubts])
    points, places = np.unique(points, axis=1, return_inverse=True)
    rows = np.concatenate([np.full((doubt.stakes > 0).sum(), doubt.source.output) for doubt in doubts])
    stakes = np.zeros((outputs, points.shape[1]))
    np.add.at(stakes, (rows, places.ravel()), np.concatenate([d.stakes[d.stakes > 0] for d in doubts]))
    totals = stakes.sum(axis=0)
    if len(totals) <= most:
        return points, stakes
    chances = np.minimum(1, most * totals / totals.sum())
    kept = np.random.default_rng(0).random(len(totals)) < chances
    return points[:, kept], stakes[:, kept] / chances[kept]


def _squared_correlations(covariances: Floats) -> Floats:
    variances = np.diag(covariances)
    scales = 1 / np.sqrt(np.where(variances > 0, variances, np.inf))
    return np.minimum(1, (covariances * scales * scales[:, None]) ** 2)
