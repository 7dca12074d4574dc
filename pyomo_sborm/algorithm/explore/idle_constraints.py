"""Solves a linear integer host by itself, where no reliability constraint seems to bind.

The host alone is a relaxation of any problem, convex or not. So its bound is true, and its optimum is the
global one if it meets the targets.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from pyomo_sborm.algorithm.core.point import NO_SAMPLES, Point
from pyomo_sborm.algorithm.explore.explorer import Explorer
from pyomo_sborm.algorithm.explore.outer_approximation import keep_for_a_stop, set_gaps, share_of_gap
from pyomo_sborm.algorithm.masters.master import MasterFailure, Status
from pyomo_sborm.algorithm.masters.plain_highs import PlainHighs, is_well_scaled
from pyomo_sborm.algorithm.masters.projection import meets_linear_rows, within_bounds
from pyomo_sborm.algorithm.search.state import LowerBound, Search
from pyomo_sborm.arrays import Floats
from pyomo_sborm.errors import EvaluationError

# With fewer, integer programs are quick, and a try would only add to them.
_FEWEST_INTEGERS = 30
# HiGHS's tolerance on the cost is absolute, and would be too wide for a smaller one.
_LEAST_COST = 1.0


def may_solve_host_alone(search: Search) -> bool:
    """A black box is not to be run at the host's own optimum, which may be far from any sensible design."""
    problem, host = search.problem, search.problem.host
    return (
        search.job.external_master is None
        and host.integer.sum() >= _FEWEST_INTEGERS
        and not (problem.has_nonlinear_rows or len(host.functions.variables) or problem.kinks)
        and not any(program.boxes for program in problem.programs)
        and is_well_scaled(host)
    )


def _is_idle_at(search: Search, point: Point) -> bool:
    if (point.superquantiles >= 0).any():
        return False
    local = search.local_model(search.refreshed(point))
    return not any(model.is_tight(local.scales) for model in local.models)


def idle_relaxation(search: Search) -> Point | None:
    """The optimum of the host's continuous relaxation, if no constraint binds there. It gives a bound."""
    host = search.problem.host
    given = within_bounds(host, search.start)
    if given is None:
        return None
    if meets_linear_rows(host, given, search.first_scales):
        search.swept_at(given)  # if it meets the targets too, no limit will leave the user with less
    with suppress(MasterFailure, EvaluationError):
        solution = _host_alone(search).solve(integer=False)
        if solution.status is not Status.OPTIMAL:
            return None
        x = solution.values.clip(host.lower, host.upper)
        # The tails there would be of no use in the pools of a search that goes elsewhere.
        trial = Search(search.job, search.start)
        if _is_idle_at(trial, point := trial.swept_at(x)) and point.cost_size >= _LEAST_COST:
            point = search.swept_at(x)
            search.note_bound(_bound(search, point, solution.bound))
            return point
    return None


def solve_host_alone(explorer: Explorer, center: Point) -> None:
    """Gives up as soon as a constraint turns out to matter."""
    search, host = explorer.search, explorer.search.problem.host
    design = search.incumbent
    if center.cost_size < _LEAST_COST or not all(_is_idle_at(search, at) for at in (center, design) if at):
        return
    master, local = _host_alone(search), search.local_model(search.refreshed(design or center))
    set_gaps(master, search.settings, 1.0)
    binds = False

    def see(x: Floats) -> None:
        nonlocal binds
        if design is not None and host.linear_cost @ (x - design.x) < 0:
            binds |= any(model.cut(x).tail.superquantile > 0 for model in local.models)

    def is_over(bound: float) -> bool:
        search.show_progress(_bound(search, center, bound))
        return binds or (design is not None and search.settings.allows_gap(design.cost, bound))

    master.show_solutions_to(see)
    master.watch = is_over
    try:
        solution = master.solve(integer=True)
    except MasterFailure:
        return
    if solution.status is not Status.OPTIMAL:
        return
    x = np.where(host.integer, solution.values.round(), solution.values).clip(host.lower, host.upper)
    host.clear_outside_windows(x)
    if np.isfinite(solution.bound) and (search.bound is None or solution.bound >= search.bound.value):
        search.note_bound(_bound(search, center, min(solution.bound, design.cost if design else np.inf)))
    if design is None or solution.objective < design.cost:
        with search.limits.with_grace():
            keep_for_a_stop(search, search.evaluate(x, center.scales))
        explorer.try_from(x, action="assign")
    if master.was_cut_short and not search.is_solved:
        search.limits.expire()


def _host_alone(search: Search) -> PlainHighs:
    host = search.problem.host
    constant = float(host.functions.values(np.zeros(len(host.lower)), NO_SAMPLES)[-1, 0])
    return PlainHighs(host, constant, search.settings.subsolver_options, search.limits)


def _bound(search: Search, center: Point, value: float) -> LowerBound:
    size = center.cost_yardstick
    return LowerBound(value, size, share_of_gap(search.settings) * size, is_of_host=True)
