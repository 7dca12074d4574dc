"""The doubt about the changes of the limit states from a design to its neighbors.

The probability at the design says nothing of these, yet they decide whether another is cheaper.
"""

from __future__ import annotations

import numpy as np

from pyomo_sborm.algorithm.strategies.surrogate.choice import Doubt
from pyomo_sborm.algorithm.strategies.surrogate.watched import STEP, Watched
from pyomo_sborm.arrays import Ints
from pyomo_sborm.evaluation.doubt.assessment import Assessment
from pyomo_sborm.evaluation.doubt.band import Band
from pyomo_sborm.evaluation.statistics.tail import largest

# A limit state with less of the tail than this share has little say in the design.
_LEAST_SHARE_OF_TAIL = 0.02


def slope_doubts(watched: Watched, assessment: Assessment) -> tuple[float, list[Doubt]]:
    """Their error, as a share of them, and where it lies."""
    table, (leaves, samples) = assessment.focus.table, _deciding(assessment)
    designs = list(watched.neighbors(assessment.x))
    if not designs or not len(leaves):
        return 0.0, []
    bands = [Band(watched.function, x, table.values[:, samples]) for x in designs]
    own = leaves, np.arange(len(leaves))
    here = assessment.band.leaves[leaves, samples]
    changes = np.nan_to_num([band.leaves[own] - here for band in bands])
    parts = [
        (band, source, ((moved[:, None] == leaves) * np.nan_to_num(up - down)).sum(axis=0) / 2)
        for band in bands
        for source, moved, down, up in band.changes
        if source.output < source.signature.output_count  # a breakdown has no slope to be wrong about
    ]
    # A limit state that the design hardly moves is judged by how much the samples move it.
    spreads = STEP * assessment.band.leaves[leaves].std(axis=1)
    sizes = np.maximum((changes**2).sum(axis=0), spreads**2 + np.finfo(float).tiny)
    may_bind = (
        np.array([band.high[own] for band in bands]).max(axis=0) > assessment.values[samples].clip(max=0) / 2
    )
    doubts = [
        Doubt(source, band.points[source.signature], may_bind * error**2 / sizes)
        for band, source, error in parts
    ]
    return float(np.sqrt(np.max(sum(doubt.stakes for doubt in doubts)))), doubts


def _deciding(assessment: Assessment) -> tuple[Ints, Ints]:
    """The limit states that make up the tail, and for each a typical sample near the tail's edge."""
    weights = assessment.focus.table.probabilities
    tail = largest(assessment.values, weights, 2 * assessment.target)
    deciders = np.abs(assessment.band.leaves[:, tail] - assessment.values[tail]).argmin(axis=0)
    shares = np.bincount(deciders, weights[tail]) / weights[tail].sum()
    leaves, samples = np.flatnonzero(shares >= _LEAST_SHARE_OF_TAIL), []
    values = assessment.focus.table.values
    for leaf in leaves:
        own = values[:, tail[deciders == leaf]] / (values.std(axis=1, keepdims=True) + np.finfo(float).tiny)
        nearest = ((own - np.median(own, axis=1, keepdims=True)) ** 2).sum(axis=0).argmin()
        samples.append(tail[deciders == leaf][nearest])
    return leaves, np.array(samples, int)
