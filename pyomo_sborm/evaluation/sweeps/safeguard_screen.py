"""Screens samples on a few limit states that safeguard the system, where all are affine in the features.

In a structure that fails step by step these are the first failures: while none of them is near,
what would follow need not be computed.

A set S safeguards the system if it meets every cut-set, so that G <= max of g[i] over S. With
g[i] = a[i] . f + b[i] in the features f, a sample has G <= level if a[i] . f <= level - b[i] for all i in S.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pyomo_sborm.arrays import Floats, Ints
from pyomo_sborm.evaluation.sampling.samples import Samples
from pyomo_sborm.evaluation.sweeps.outside_bound import has_outside_bound
from pyomo_sborm.evaluation.sweeps.scan import columns_of, ranges_of
from pyomo_sborm.evaluation.system import SystemFunction
from pyomo_sborm.evaluation.tally import count

# Beyond these shares of the limit states and of the samples, the screen costs more than it saves.
_MOST_WATCHED, _MOST_PASSING = 1 / 3, 1 / 4
# Probing with a huge power of two gives the coefficients free of the offsets' rounding.
_PROBE = 2.0**200
# The allowance covers rounding for terms up to `_HEADROOM` times those of the pilot.
_ALLOWANCE, _HEADROOM = 1e-9, 1e4


@dataclass(frozen=True)
class SafeguardScreen:
    """The system is at most the level on samples whose `matrix @ features` is at most `limits`."""

    matrix: Floats
    limits: Floats
    #: How large each feature may be for that to hold, and for all limit states to be finite.
    reach: Floats

    @classmethod
    def of(cls, function: SystemFunction, x: Floats, level: float, columns: Floats) -> SafeguardScreen | None:
        """Chosen on these `columns` of some samples."""
        program = function.program
        if not has_outside_bound(program) or function.circuit.is_series or not np.isfinite(level):
            return None
        limit_states, features = program.at(x), program.features(columns)
        leaves = limit_states(features)
        if not np.isfinite(leaves).all():
            return None
        watched = function.circuit.safeguards(leaves.max(axis=1, keepdims=True))[:, 0]
        if watched.mean() > _MOST_WATCHED or (leaves[watched] > level).any(axis=0).mean() > _MOST_PASSING:
            return None
        with np.errstate(all="ignore"):
            probed = limit_states(_PROBE * np.eye(len(features), len(features) + 1))
            offsets = probed[:, -1:]
            matrix = (probed[:, :-1] - offsets) / _PROBE
            largest = np.abs(features).max(axis=1)
            sizes = np.abs(matrix) @ largest[:, None] + np.abs(offsets)
        if not (sizes.max() < 1e290 and _HEADROOM * largest.max(initial=0) < _PROBE):
            return None
        return cls(matrix[watched], (level - offsets - _ALLOWANCE * sizes)[watched], _HEADROOM * largest)

    def survivors(
        self, function: SystemFunction, samples: Samples, start: int, stop: int, ranges: list[Floats] | None
    ) -> Iterator[tuple[Ints, Floats]]:
        numbers: list[Ints] = []
        passed: list[Floats] = []
        for offset, features in function.features(samples, start, stop, stretch=4):
            if ranges is not None:
                ranges.append(ranges_of(features))
            with np.errstate(all="ignore"):
                hits = np.flatnonzero((self.matrix @ features > self.limits).any(axis=0))
            count({"limit_state_evaluations": features.shape[1] - len(hits)})
            numbers.append(hits + offset)
            passed.append(columns_of(features, hits))
            if sum(map(len, numbers)) >= function.chunk or offset + features.shape[1] == stop:
                yield np.concatenate(numbers), np.concatenate(passed, axis=1)
                numbers, passed = [], []

    def feature_ranges(self, function: SystemFunction, ranges: Floats) -> Floats:
        return ranges

    def vouches(self, function: SystemFunction, x: Floats, feature_ranges: Floats) -> bool:
        return bool((np.abs(feature_ranges) <= self.reach).all())
