"""The units in which a subproblem measures its functions, taken from their slopes at its center."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_sborm.algorithm.core.point import Entries, Point
from pyomo_sborm.algorithm.core.scaling import Scaling
from pyomo_sborm.algorithm.subproblem.convex_model import ConvexModel
from pyomo_sborm.arrays import Floats

# No coefficient of a master's row is to exceed its unit by more than the inverse of this.
_LEAST_UNIT = 1e-6
_FASTEST_RISE = 4.0


class Units(NamedTuple):
    #: Of the superquantiles, then of the sides.
    constraints: Floats
    #: How large each superquantile's terms are, which sets its rounding error.
    magnitudes: Floats
    #: The most that the cost changes with one variable, per unit of its scale.
    cost_swing: float
    #: The same for its curvature.
    cost_bend: float


def units_at(center: Point, models: Sequence[ConvexModel], scaling: Scaling, former: Floats) -> Units:
    """Also rescales the variables. `former` holds the superquantiles' last units."""
    host, risks = center.host, len(models)
    count = risks + len(center.functions)
    slopes = _all_slopes(center, models)
    tails = [model.at_center.tail for model in models]
    spreads = [abs(tail.superquantile) + tail.superquantile - tail.quantile for tail in tails]
    levels = np.concatenate([spreads, np.abs(center.functions[:-1]), [1e-3 * abs(center.cost)]])
    violated = np.concatenate([center.superquantiles > 0, center.functions[:-1] > 0, [False]])
    terms = scaling.update(center.x, slopes, levels, violated)

    scales, is_continuous = scaling.variables, ~host.integer[slopes.variables]
    swings = np.abs(slopes.values) * scales[slopes.variables]
    largest, largest_continuous = np.zeros((2, count))
    np.maximum.at(largest, slopes.functions, swings)
    np.maximum.at(largest_continuous, slopes.functions, swings * is_continuous)
    has_continuous = np.bincount(slopes.functions, is_continuous, count) > 0
    units = np.maximum(terms, np.where(has_continuous, largest_continuous, largest))

    # Slopes that vanish at the center need not vanish a step away.
    pattern = host.functions.hessian_pattern
    bends = np.abs(center.curvatures) * scales[pattern.variables] * scales[pattern.second_variables]
    bends = np.bincount(pattern.outputs, bends, count - risks)
    steepest = np.concatenate([[model.steepest(scales) for model in models], bends])
    least = np.maximum(1e-9 * levels, _LEAST_UNIT * np.maximum(largest, steepest))
    least[risks:] = np.maximum(least[risks:], 1e-2 * bends)
    scaling.sides = np.clip(np.maximum(units, least)[risks:-1], scaling.sides, 1)
    least[risks:-1] = np.maximum(least[risks:-1], _LEAST_UNIT * scaling.sides)

    # One sample of a far steeper limit state can enter and leave the tail, so units rise slowly.
    units[:risks] = np.clip(_FASTEST_RISE * former, _LEAST_UNIT * units[:risks], units[:risks])
    units = np.maximum(units, least)[:-1]
    magnitudes = slopes._replace(values=np.abs(slopes.values)).times(np.abs(center.x), count)[:risks]
    return Units(np.where(units > 0, units, 1.0), magnitudes, float(largest[-1]), float(bends[-1]))


def _all_slopes(center: Point, models: Sequence[ConvexModel]) -> Entries:
    """Of the superquantiles, the sides and the cost, in that order."""
    jacobian, cost = center.jacobian, center.host.linear_cost
    priced, last = np.flatnonzero(cost), len(models) + len(center.functions) - 1
    groups = [
        (np.full(len(m.variables), risk), m.variables, m.at_center.slope) for risk, m in enumerate(models)
    ]
    groups.append((jacobian.functions + len(models), jacobian.variables, jacobian.values))
    groups.append((np.full(len(priced), last), priced, cost[priced]))
    return Entries(*map(np.concatenate, zip(*groups)))
