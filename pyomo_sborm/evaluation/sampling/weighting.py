"""Turns weights or likelihood ratios into the probabilities of samples."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_sborm.arrays import Floats
from pyomo_sborm.errors import ModelingError
from pyomo_sborm.evaluation.sampling.data_columns import numeric_column
from pyomo_sborm.evaluation.sampling.mapped import detached, read_columns
from pyomo_sborm.evaluation.sampling.samples import Shared, block_for, pieces, read_only


class Weighting(Shared):
    """Weights scaled to sum to one if `self_normalized`, else likelihood ratios divided by their count."""

    def __init__(self, values: Any, size: int, self_normalized: bool) -> None:
        label = "weights=" if self_normalized else "likelihood_ratios="
        array = numeric_column(values, label)
        if len(array) != size:
            raise ModelingError(f"{label} has {len(array)} values for {size} samples. Give one per sample.")
        self.self_normalized = self_normalized
        self._column = detached(array, {})
        self._divisor = 1.0
        total = 0.0
        for start, stop in pieces(0, size, block_for(1)):
            part = self.read(start, stop)
            if not (valid := np.isfinite(part) & (part >= 0)).all():
                row = int(valid.argmin())
                raise ModelingError(
                    f"{label} is {part[row]} in row {start + row} (counting from 0). Each must be finite "
                    "and not negative."
                )
            with np.errstate(over="ignore"):
                total += float(part.sum())
        if total == 0:
            raise ModelingError(f"{label} is zero for every sample. At least one must be positive.")
        if total == np.inf:
            raise ModelingError(f"the sum of {label} overflows. Scale the values down.")
        self._divisor = total if self_normalized else size

    def read(self, start: int, stop: int) -> Floats:
        values = read_columns([self._column], start, stop, np.empty((1, stop - start)))[0]
        values /= self._divisor
        return read_only(values)


def weighting_of(weights: Any, likelihood_ratios: Any, size: int) -> Weighting | None:
    if weights is not None and likelihood_ratios is not None:
        raise ModelingError(
            "both weights= and likelihood_ratios= are given. Use weights for relative frequencies, or "
            "likelihood_ratios for importance sampling."
        )
    if weights is not None:
        return Weighting(weights, size, self_normalized=True)
    return None if likelihood_ratios is None else Weighting(likelihood_ratios, size, self_normalized=False)
