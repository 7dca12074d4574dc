"""Proves, without a sweep, that the samples outside a pool are still not in the tail.

After a sweep at one design, every sample left out has a set of limit states that safeguards it and
that are all at most some level. If the limit states are affine in the features, then for any r >= 0

    new limit state <= r * level + the largest value of (new - r * old) over the features' ranges,

and the largest of these bounds is an upper bound on the system's limit state at the new design.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_sborm.arrays import Floats
from pyomo_sborm.evaluation.programs.program import Program

# With more features than this, their ranges bound too loosely to be worth finding.
_MOST_FEATURES = 128
_ROUNDING = 1e-9


def has_outside_bound(program: Program) -> bool:
    return program.is_affine_in_features and program.feature_count <= _MOST_FEATURES


@dataclass(frozen=True)
class OutsideBound:
    """At `x`, the samples left out are at most `level`. `ranges` has each feature's least and greatest."""

    program: Program
    x: Floats
    level: float
    ranges: Floats

    def at(self, x: Floats) -> float:
        """A bound on the system limit state of the samples left out; infinite if one may not be finite."""
        least, greatest = self.ranges
        with np.errstate(all="ignore"):
            center = (least + greatest) / 2
            probes = center[:, None] + np.column_stack([0 * center, np.diag(greatest - center)])
            old, new = (self.program.at(design)(probes) for design in (self.x, x))
            old_swings, new_swings = old[:, 1:] - old[:, :1], new[:, 1:] - new[:, :1]
            fitted = (old_swings * new_swings).sum(axis=1) / (old_swings**2).sum(axis=1)
            ratios = np.array([np.ones(len(old)), np.where(fitted > 0, fitted, 0)])
            residuals = np.abs(new_swings - ratios[..., None] * old_swings).sum(axis=2)
            sizes = np.abs(new).sum(axis=1) + ratios * np.abs(old).sum(axis=1)
            bounds = ratios * (self.level - old[:, 0]) + new[:, 0] + residuals + _ROUNDING * sizes
        return (
            float(bounds.min(axis=0).max()) if np.isfinite(bounds).all() and sizes.max() < 1e290 else np.inf
        )
