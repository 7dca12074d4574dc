"""The start of a convex problem with a large host: the optimum of its first subproblem.

Any start serves such a problem. Moving the given one onto the host's rows would take a linear program as
large as the subproblem, and leave a basis that is of little use to it.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from pyomo_sborm.algorithm.core.point import Point
from pyomo_sborm.algorithm.masters.master import MANY_ROWS, MasterFailure
from pyomo_sborm.algorithm.masters.projection import meets_linear_rows, within_bounds
from pyomo_sborm.algorithm.search.state import Search
from pyomo_sborm.algorithm.subproblem.cutting_planes import CuttingPlanes, Proposal
from pyomo_sborm.algorithm.subproblem.subproblem import Subproblem


def relaxed_start(search: Search) -> Point | None:
    """None if there is no need for one, or no optimum. Integers may be fractional."""
    problem, host = search.problem, search.problem.host
    if len(host.row_lower) < MANY_ROWS or not problem.is_convex:
        return None
    x = within_bounds(host, search.start)
    if x is None or meets_linear_rows(host, x, search.first_scales):
        return None
    local, master = search.local_model(search.swept_at(x)), search.highs_master
    with suppress(MasterFailure):
        subproblem = Subproblem(local, master, starts_sparse=True)
        subproblem.restrict(np.full(len(x), np.inf))
        found = CuttingPlanes(subproblem, master, search.cuts).solve()
        if isinstance(found, Proposal):
            return search.swept_at(found.x)
    return None
