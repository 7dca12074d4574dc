"""Adds to a subproblem what is known of its functions at other points than its center."""

from __future__ import annotations

import numpy as np

from pyomo_sborm.algorithm.core.linearization import Linearization, worst_of_pool
from pyomo_sborm.algorithm.core.point import Point
from pyomo_sborm.algorithm.search.state import Search
from pyomo_sborm.algorithm.subproblem.convex_model import ConvexModel
from pyomo_sborm.algorithm.subproblem.subproblem import Subproblem

_ROUNDING = 1e-11


def add_tangents(search: Search, subproblem: Subproblem, point: Point, lower_to_fit: bool = False) -> bool:
    """Add the tangents at `point` that pass below the center, as those of convex functions do.

    This is how a kink enters the model. With `lower_to_fit`, the other tangents are tilted until
    they meet the center, in place of being left out. True if any tangent tells something new.
    """
    center, host = subproblem.center, search.problem.host
    back = center.x - point.x
    # A change of slope along this direction changes a tangent by one at the center.
    direction = back / subproblem.scaling.variables**2
    informative = False
    for risk, (pool, on_pool, model) in enumerate(zip(search.pools, point.on_pools, subproblem.models)):
        variables, value = model.variables, on_pool.tail.superquantile
        noise = _ROUNDING * subproblem.units[risk]
        if value <= max(0, model.cut(point.x).tail.superquantile) + noise:
            continue
        slope = ConvexModel(
            Linearization(pool, on_pool, point.x, worst_of_pool(pool, on_pool, 1), host)
        ).at_center.slope
        above = value + slope @ back[variables] - center.superquantiles[risk]
        if above > noise:
            if not lower_to_fit or not back[variables].any():
                continue
            slope = slope - above * direction[variables] / (direction[variables] @ back[variables])
        subproblem.risk_rows[risk].add_planes(slope[None], np.array([value]), point.x)
        informative = True

    if subproblem.writer.keeps_host_exact:
        return informative
    slopes, count = point.jacobian, len(point.functions)
    noise = _ROUNDING * np.append(subproblem.units[subproblem.risk_count :], subproblem.cost_unit)
    modelled = center.functions - center.jacobian.times(back, count)
    modelled[:-1] = np.maximum(0, modelled[:-1])
    wanted = point.functions > modelled + noise
    above = point.functions + slopes.times(back, count) - center.functions
    if lower_to_fit:
        along = slopes._replace(values=direction[slopes.variables])
        tilt = np.maximum(0, above) / np.maximum(along.times(back, count), 1e-300)
        slopes = slopes._replace(values=slopes.values - (tilt * wanted)[slopes.functions] * along.values)
    else:
        wanted &= above <= noise
    return len(subproblem.add_host_tangents(point.x, point.functions, slopes, wanted)) > 0 or informative
