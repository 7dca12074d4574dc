"""How the search begins if there are integers: around the optimum of the continuous relaxation."""

from __future__ import annotations

from pyomo_sborm.algorithm.core.outcome import Ending, Stop
from pyomo_sborm.algorithm.core.point import Point
from pyomo_sborm.algorithm.explore.explorer import Explorer
from pyomo_sborm.algorithm.search.outer_loop import descend
from pyomo_sborm.algorithm.trust_region.method import TrustRegion

# The relaxation only gives a center, so it need not converge.
_MOST_RELAXED_STEPS = 200


def start_with_integers(explorer: Explorer, start: Point) -> None:
    search, problem = explorer.search, explorer.search.problem
    if problem.nonlinear.any():  # the start's integers are whole
        explorer.assignments.note_tried(start.x)
        explorer.offer(descend(search, TrustRegion(search, explorer.parameters, explorer.master), start))
    elif not problem.is_convex:  # the relaxation may lean on other gate members than any design does
        explorer.try_assignments(start, biases={})
    if not problem.is_relaxable:
        return
    try:
        center = _relaxed(explorer, start)
    except Stop as stop:
        if stop.ending is not Ending.UNBOUNDED:
            raise
        center = start
        if problem.is_convex:
            # A feasible linear integer program is unbounded if its relaxation is (Meyer 1974).
            if (x := next(explorer.assignments.around(search.refreshed(start)), None)) is not None:
                explorer.try_from(x, action="assign")
            if search.incumbent is not None:
                raise
    explorer.assignments.note_seen(search.refreshed(center))
    explorer.try_assignments(center)


def _relaxed(explorer: Explorer, start: Point) -> Point:
    search = explorer.search
    last = len(search.history) + _MOST_RELAXED_STEPS
    rule = TrustRegion(search, explorer.parameters, explorer.master, is_relaxed=True)
    end = descend(search, rule, search.refreshed(start), lambda point, pauses: len(search.history) < last)
    return start if end is None else end.point
