"""Lets a few groups of samples stand in for very many, in the expectation of a maximum.

If each piece g[q] is affine in the features of a sample, then by Jensen's inequality, over any group,

    mean of max over q of g[q]  >=  max over q of g[q](the mean features),

with equality where one piece is the largest on the whole group. So a problem on the groups' means is a
relaxation. A sweep at its answer splits the groups whose samples disagree, until none do. This is known as
adaptive partitioning.
"""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_sborm.arrays import Floats
from pyomo_sborm.evaluation.sampling.stored import stored_samples
from pyomo_sborm.evaluation.system import System
from pyomo_sborm.evaluation.tally import count
from pyomo_sborm.modeling.epigraphs import Epigraph

# With fewer samples, one solve on all of them is quicker than several on groups.
_FEWEST_SAMPLES = 20_000
# About how many groups a split makes on each side of a kink.
_NEW_GROUPS = 100


def suits_groups(epigraph: Epigraph) -> bool:
    function = epigraph.system.function
    return (
        epigraph.tail == 1
        and epigraph.system.samples.size >= _FEWEST_SAMPLES
        and function.circuit.is_series
        and function.program.is_affine_in_features
        and not function.program.boxes
    )


class Groups:
    """`system` has a sample for each group. At first there is one."""

    def __init__(self, whole: System) -> None:
        self._whole = whole
        self._labels = np.zeros(whole.samples.size, np.int32)
        self._average(1)

    def split_at(self, x: Floats) -> bool:
        """Sweep all samples. False if the groups miss nothing that matters at `x`."""
        function, samples, labels = self._whole.function, self._whole.samples, self._labels
        usual = function.program.values(x, self._means).argmax(axis=0)
        # How far the best other piece lies above the one that is largest for the group.
        leads, mean = np.empty(samples.size), 0.0
        count({"sweeps": 1})
        for first, _, leaves in function.limit_states_on(x, samples, 0, samples.size):
            span = slice(first, first + leaves.shape[1])
            is_usual = usual[labels[span]] == np.arange(len(leaves))[:, None]
            leads[span] = np.where(is_usual, -np.inf, leaves).max(axis=0) - (leaves * is_usual).sum(axis=0)
            mean += float((leaves.max(axis=0) * self._weights(span)).sum())
        size = self._means.shape[1]
        is_mixed = np.bincount(labels[leads > 0], minlength=size) > 0
        if mean <= 0 or not is_mixed.any():
            return False

        members = np.flatnonzero(is_mixed[labels])
        owners, leads, widths = labels[members], leads[members], np.zeros(size)
        np.maximum.at(widths, owners, np.abs(leads))
        bins = max(1, _NEW_GROUPS // int(is_mixed.sum()))
        # Samples that disagree have a level above zero, and the others do not.
        levels = np.maximum(np.ceil(leads / widths[owners] * bins), np.where(leads > 0, 1, -bins))
        labels[members] = size + (np.cumsum(is_mixed) - 1)[owners] * (2 * bins + 1) + bins + levels
        is_used = np.bincount(labels) > 0
        self._labels = (np.cumsum(is_used, dtype=np.int32) - 1)[labels]
        self._average(int(is_used.sum()))
        return True

    def _average(self, size: int) -> None:
        function, samples = self._whole.function, self._whole.samples
        sums, masses = np.zeros((function.program.feature_count, size)), np.zeros(size)
        for first, features in function.features(samples, 0, samples.size):
            span = slice(first, first + features.shape[1])
            labels, weights = self._labels[span], np.broadcast_to(self._weights(span), features.shape[1])
            masses += np.bincount(labels, weights, size)
            for row, feature in zip(sums, features):
                row += np.bincount(labels, weights * feature, size)
        self._means = sums / np.where(masses > 0, masses, 1)
        program: Any = copy.copy(function.program)
        program.features, program.hoists, program.monotone_columns = np.asarray, False, None
        self.system = System(
            replace(function, program=program, columns=np.arange(len(sums)), hoisted=None),
            stored_samples(list(enumerate(self._means)), masses, None),
        )

    def _weights(self, span: slice) -> Floats | float:
        weights = self._whole.samples.weights(span.start, span.stop)
        return 1 / self._whole.samples.size if weights is None else weights
