"""Tells a cost that falls without end from an optimum that is merely far away."""

from __future__ import annotations

import numpy as np

from pyomo_sborm.algorithm.core.outcome import Ending, Stop
from pyomo_sborm.algorithm.core.point import Point
from pyomo_sborm.algorithm.search.state import Search
from pyomo_sborm.arrays import Floats
from pyomo_sborm.evaluation.system import UndefinedSample

# Multiples of a variable's first size: where a ray is tried, and where the search itself has gone far enough.
_FAR, _ENDLESS = 1e7, 1e30
# The ray's designs lie so many times further out. The last is beyond 1e20, which solvers take for infinity.
_STRETCHES = 1e5 ** np.arange(1, 6)


def has_diverged(search: Search, point: Point) -> bool:
    return bool((_growth(search, point) > _FAR).any())


def stop_if_unbounded(search: Search, point: Point) -> bool:
    """Raises `Stop` if the cost falls without end from this verified point. False if it is no use going
    on."""
    growth = _growth(search, point)
    is_endless = bool((growth > _ENDLESS).any())
    if point.meets_constraints:
        # Variables that grow with the fastest one may have started larger.
        for is_growing in (growth > _FAR**0.5, growth > 10):
            ray = [
                search.evaluate(np.where(is_growing, t * point.x, point.x), point.scales) for t in _STRETCHES
            ]
            # Along a curved boundary no ray is feasible, and the search's own designs must serve.
            if _falls_without_end(point, ray) and (is_endless or all(_holds(search, far) for far in ray)):
                raise Stop(Ending.UNBOUNDED, str(int(growth.argmax())))
    return not is_endless


def _growth(search: Search, point: Point) -> Floats:
    host = search.problem.host
    is_free = np.where(point.x > 0, np.isinf(host.upper), np.isinf(host.lower))
    is_free[search.problem.kinks.positions] = False
    return is_free * np.abs(point.x) / search.first_scales


def _falls_without_end(point: Point, ray: list[Point | None]) -> bool:
    """Gains that do not shrink, as those of a logarithm do not, have no finite sum."""
    gains = -np.diff([point.cost, *(np.nan if far is None else far.cost for far in ray)])
    return bool(gains[0] > 0 and (gains[1:] > 0.9 * gains[:-1]).all())


def _holds(search: Search, far: Point | None) -> bool:
    if far is None or not far.meets_constraints:
        return False
    try:
        return all(pool.sweep(far.x, None).tail.superquantile <= 0 for pool in search.pools)
    except UndefinedSample:
        return False
