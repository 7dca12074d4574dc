"""Adds to a subproblem what is known of its functions at other points than its center.

The tangent of f at y is f(y) + grad f(y) (x - y). If f is convex it lies below f everywhere, the center too.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyomo_sborm.algorithm.core.linearization import Linearization, worst_of_pool
from pyomo_sborm.algorithm.core.point import Point
from pyomo_sborm.algorithm.subproblem.convex_model import ConvexModel
from pyomo_sborm.algorithm.subproblem.subproblem import Subproblem
from pyomo_sborm.arrays import Floats
from pyomo_sborm.evaluation.sweeps.pool import Pool

_ROUNDING = 1e-11


def subgradients(pools: Sequence[Pool], point: Point) -> list[Floats | None]:
    """Of each superquantile whose limit states are nonlinear."""
    return [
        ConvexModel(
            Linearization(pool, values, point.x, worst_of_pool(pool, values, 1), point.host)
        ).at_center.subgradient
        if len(pool.function.program.nonlinear)
        else None
        for pool, values in zip(pools, point.on_pools)
    ]


def add_tangents(
    subproblem: Subproblem, point: Point, slopes: Sequence[Floats | None], tilt: bool = False
) -> bool:
    """Add the tangents at `point` that pass below the center. True if any tells something new.

    With `tilt`, the others are tilted until they meet the center, in place of being left out.
    """
    local, center = subproblem.local, subproblem.local.center
    back = center.x - point.x
    # The least change of slope, in scaled variables, that changes a tangent at the center is along this.
    direction = back / local.scales**2
    is_news = False
    for risk, (model, slope, value) in enumerate(zip(local.models, slopes, point.superquantiles)):
        variables, noise = model.variables, _ROUNDING * local.units[risk]
        if slope is None or (missed := value - model.cut(point.x).tail.superquantile) <= noise:
            continue
        at_center = value + slope @ back[variables]
        if (above := at_center - center.superquantiles[risk]) > noise:
            # Differences and rounding lift the tangent of a kink at the center a little above it.
            if not (tilt or above < 0.1 * missed) or not back[variables].any():
                continue
            slope = slope - above * direction[variables] / (direction[variables] @ back[variables])
            at_center -= above
        subproblem.risk_rows[risk].add_planes(slope[None], np.array([at_center]), local.errors)
        is_news |= value > 0

    if subproblem.writer.keeps_host_exact:
        return is_news
    jacobian, count = point.jacobian, len(point.functions)
    noise = _ROUNDING * np.append(local.units[local.risk_count :], local.cost_unit)
    wanted = point.functions > local.host_values_at(point.x) + noise
    above = point.functions + jacobian.times(back, count) - center.functions
    if tilt:
        along = jacobian._replace(values=direction[jacobian.variables])
        rates = np.maximum(0, above) / np.maximum(along.times(back, count), 1e-300)
        jacobian = jacobian._replace(
            values=jacobian.values - (rates * wanted)[jacobian.functions] * along.values
        )
    else:
        wanted &= (above <= noise) & np.append(point.inequalities > 0, True)
    return subproblem.add_host_tangents(point.x, point.functions, jacobian, wanted) or is_news
