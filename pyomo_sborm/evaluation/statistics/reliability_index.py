"""The generalized reliability index, beta = -Phi^-1(failure probability)."""

from __future__ import annotations

import math
from statistics import NormalDist


def reliability_index(probability: float) -> float:
    if not 0 < probability < 1:
        return math.inf if probability <= 0 else -math.inf
    return 0.0 - NormalDist().inv_cdf(probability)
