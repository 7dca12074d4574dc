"""How the search begins if there are integers: around the optimum of the continuous relaxation."""

from __future__ import annotations

from contextlib import suppress

from pyomo_sborm.algorithm.core.outcome import Ending, Stop
from pyomo_sborm.algorithm.core.point import Point
from pyomo_sborm.algorithm.explore.dive import dive
from pyomo_sborm.algorithm.explore.explorer import Explorer
from pyomo_sborm.algorithm.explore.idle_constraints import may_solve_host_alone, solve_host_alone
from pyomo_sborm.algorithm.masters.master import MasterFailure
from pyomo_sborm.algorithm.search.outer_loop import descend
from pyomo_sborm.algorithm.trust_region.method import TrustRegion


def start_with_integers(explorer: Explorer, start: Point) -> None:
    search, problem = explorer.search, explorer.search.problem
    if not problem.is_convex and search.bound is not None:  # the start is the host's own relaxed optimum
        _try_rounding(explorer, start)
        if search.is_solved or (usual := search.begin()) is None:
            return
        start = usual
    if problem.nonlinear.any():  # the start's integers are whole
        explorer.assignments.note_tried(start.x)
        explorer.offer(descend(search, TrustRegion(search, explorer.parameters, explorer.master), start))
    elif not problem.is_convex:  # the relaxation may lean on other gate members than any design does
        explorer.try_assignments(start, is_brief=True)
    if not problem.is_relaxable:
        return
    try:
        center = explorer.relaxed_optimum(start) or start
    except Stop as stop:
        if stop.ending is not Ending.UNBOUNDED:
            raise
        # A feasible linear integer program is unbounded if its relaxation is (Meyer 1974).
        center = start
        if (x := next(explorer.assignments.around(search.refreshed(start)), None)) is not None:
            explorer.try_from(x, action="assign")
        if search.incumbent is not None:
            raise
    explorer.assignments.note_seen(search.refreshed(center))
    if problem.is_convex:
        _try_rounding(explorer, center)
    if not search.is_solved:
        explorer.try_assignments(center)


def _try_rounding(explorer: Explorer, center: Point) -> None:
    """And then the host alone, if no constraint has mattered."""
    search = explorer.search
    if search.incumbent is not None:  # the start, which within a gap may be the answer
        explorer.try_from(search.incumbent.x, action="assign")
    if search.is_solved:
        return
    with suppress(MasterFailure):
        if (x := dive(search, search.refreshed(center))) is not None:
            explorer.try_from(x, action="assign")
    if not search.is_solved and may_solve_host_alone(search):
        solve_host_alone(explorer, center)
