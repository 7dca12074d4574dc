"""The designs next to one: with another value of one integer, or another choice among binaries."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyomo_sborm.algorithm.core.point import Point
from pyomo_sborm.algorithm.masters.master import Status
from pyomo_sborm.algorithm.masters.projection import project
from pyomo_sborm.algorithm.search.state import Search
from pyomo_sborm.arrays import Floats
from pyomo_sborm.modeling.host import Host


def integer_neighbors(search: Search, point: Point) -> Iterator[Floats]:
    """Designs on the linear rows with one integer changed by one, or one choice among binaries changed.

    Those are left out that the linear rows alone make dearer than a feasible `point`.
    """
    problem, host, master = search.problem, search.problem.host, search.highs_master
    has_linear_cost = not (point.jacobian.functions == len(point.inequalities)).any()
    may_prune = has_linear_cost and search.is_feasible(point)
    for wish in _changes(host, point.x):
        search.limits.check_time()
        if may_prune:
            master.reset(point.scales)
            master.set_bounds(
                np.where(host.integer, wish, host.lower), np.where(host.integer, wish, host.upper)
            )
            master.set_cost(host.linear_cost / point.cost_yardstick)
            solution = master.solve(integer=False)
            is_dearer = solution.objective >= host.linear_cost @ point.x / point.cost_yardstick
            if is_dearer or solution.status is Status.INFEASIBLE:
                continue
        if (x := project(problem, master, point.scales, wish, host.integer, whole=False)) is not None:
            yield x


def _changes(host: Host, x: Floats) -> Iterator[Floats]:
    def changed(*moves: tuple[int, int]) -> Floats:
        wish = x.copy()
        for variable, move in moves:
            wish[variable] += move
        return wish

    is_binary = host.integer & (host.lower == 0) & (host.upper == 1)
    is_locked = np.zeros(len(x), bool)
    for row in np.flatnonzero(host.absolute_matrix @ ~is_binary == 0):
        span = slice(host.matrix.indptr[row], host.matrix.indptr[row + 1])
        members, weights = host.matrix.indices[span], host.matrix.data[span]
        is_locked[members] |= host.row_lower[row] == host.row_upper[row]
        if len(members) and (weights == weights[0]).all():
            for old in members[x[members] == 1]:
                yield from (changed((old, -1), (new, 1)) for new in members[x[members] == 0])
    for variable in np.flatnonzero(host.integer & ~is_locked).tolist():
        for move in (-1, 1):
            if host.lower[variable] <= x[variable] + move <= host.upper[variable]:
                yield changed((variable, move))
