"""The density of a weighted sample at a quantile, from the band of ranks around it.

With Q(t) the value that has the probability t above it, and a band from a to b around p,

    -dQ/dp = 1 / density = (Q(a) - Q(b)) / (p log(b / a)),

which is exact for an exponential tail. With k samples above the quantile, the band reaches k^(-1/5) of p to
either side: the rate at which a density's bias and its noise balance.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pyomo_sborm.arrays import Floats, Ints
from pyomo_sborm.evaluation.statistics.tail import Weights

#: As a share of the probability, the most that a band reaches to either side.
WIDEST_REACH = 0.5


class Band(NamedTuple):
    samples: Ints
    #: How fast the quantile falls as the probability grows. Zero if the band is one tied value.
    sparsity: float


def band_around(values: Floats, weights: Weights, probability: float) -> Band:
    """`values` are the worst samples, at least to the band's end."""
    order = np.argsort(-values)
    ordered = np.broadcast_to(weights, values.shape)[order]
    depths, lesser = np.cumsum(ordered) - ordered / 2, min(probability, 1 - probability)
    count = max(1.0, depths.searchsorted(probability) * lesser / probability)
    reach = lesser * min(WIDEST_REACH, count**-0.2)
    first = max(0, int(depths.searchsorted(probability - reach)) - 1)
    last = min(max(int(depths.searchsorted(probability + reach)), first + 1), len(order) - 1)
    fall = values[order[first]] - values[order[last]]
    sparsity = fall / (probability * math.log(depths[last] / depths[first])) if fall > 0 else 0.0
    return Band(order[first : last + 1], float(sparsity))
