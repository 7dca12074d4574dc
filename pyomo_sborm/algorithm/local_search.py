"""One search, from one start to its outcome."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from pyomo_sborm.algorithm.core.outcome import Ending, Outcome, Stop
from pyomo_sborm.algorithm.core.point import Point
from pyomo_sborm.algorithm.explore.explorer import Explorer
from pyomo_sborm.algorithm.masters.master import Master
from pyomo_sborm.algorithm.search.job import Job
from pyomo_sborm.algorithm.search.outer_loop import StepMethod, descend
from pyomo_sborm.algorithm.search.state import Search
from pyomo_sborm.algorithm.subproblem.subproblem import INITIAL_RADIUS
from pyomo_sborm.algorithm.trust_region.method import TrustRegion
from pyomo_sborm.algorithm.trust_region.newton_start import newton_start, suits_newton
from pyomo_sborm.algorithm.trust_region.step_finder import StepFinder
from pyomo_sborm.arrays import Floats
from pyomo_sborm.errors import SubsolverError
from pyomo_sborm.evaluation.system import UndefinedSample
from pyomo_sborm.evaluation.tally import tallying

_SCOUTING_SWEEPS = 2
_MOST_LEADING_STEPS = 60


def search_from(job: Job, start: Floats) -> Outcome:
    search = Search(job, start)
    with tallying() as counts:
        try:
            outcome = _converge(search, job)
        except Stop as stop:
            kept = None if stop.ending is Ending.UNBOUNDED else search.incumbent
            outcome = _outcome(search, stop.ending, kept)
            outcome.detail = stop.detail
    outcome.history, outcome.counts = search.history, counts
    return outcome


def _converge(search: Search, job: Job) -> Outcome:
    point = search.begin()
    if point is None:
        return Outcome(Ending.HOST_INFEASIBLE)
    search.record("start", point)
    method = _step_method(search)
    led_to = _optimum_on(job.new_highs_master(), search, point) if job.leads_with_highs else None
    if isinstance(method, TrustRegion) and job.leads_with_highs:
        point = search.refreshed(led_to or point)
        search.record("handover", point)
        if led_to is not None:
            method.expect_short_steps()
    elif isinstance(method, TrustRegion) and suits_newton(search.problem):
        point = newton_start(search, point)
        method.expect_short_steps()
    elif isinstance(method, TrustRegion) and method.finder.moves_integers:
        point = _after_scouting(search, point)
    found = descend(search, method, point)
    assert found is not None
    sensitivities = method.sensitivities(found)
    if search.settings.method == "trust_region" and led_to is None:
        explorer = Explorer(search, found, sensitivities)
        explorer.run()
        found, sensitivities = explorer.best, explorer.sensitivities

    is_in_doubt = search.master.was_imprecise and search.problem.is_convex
    if search.master.was_cut_short:
        search.limits.expire()
    if (method.has_stalled or is_in_doubt or not search.is_feasible(found)) and search.incumbent is not None:
        return _outcome(search, Ending.STALLED, search.incumbent)
    if search.is_feasible(found):
        outcome = _outcome(search, Ending.CONVERGED, found)
        outcome.sensitivities = sensitivities
        return outcome
    host_fails = search.host_violation(found) > 1
    return _outcome(search, Ending.HOST_INFEASIBLE if host_fails else Ending.TARGET_UNREACHABLE, found)


def _optimum_on(master: Master, search: Search, point: Point) -> Point | None:
    """A feasible optimum, if this master finds one soon. Each call of an external one costs far more."""
    own, search.master = search.master, master
    last = search.iterations + _MOST_LEADING_STEPS
    try:
        method = TrustRegion(search)
        found = descend(search, method, point, lambda point, pauses: search.iterations <= last)
        if found is None or not search.is_feasible(found):
            return None
        explorer = Explorer(search, found, method.sensitivities(found))
        explorer.run()
        return explorer.best
    except SubsolverError:
        return None
    finally:
        search.master = own


def _after_scouting(search: Search, point: Point) -> Point:
    """Fill the pools around the continuous relaxation, which is far cheaper to solve again."""
    finder = StepFinder(search, np.zeros(len(point.x), bool))
    finder.moves_integers = False
    for _ in range(0 if all(pool.is_complete for pool in search.pools) else _SCOUTING_SWEEPS):
        finder.move_to(point, [np.empty(0, int) for _ in search.pools], INITIAL_RADIUS)
        x = finder.find(INITIAL_RADIUS, 1e-3).proposal.x
        with suppress(UndefinedSample):
            for pool in search.pools:
                pool.sweep(x, None)
        point = search.refreshed(point)
    return point


def _step_method(search: Search) -> StepMethod:
    if search.settings.method == "trust_region":
        return TrustRegion(search)
    from pyomo_sborm.algorithm.bundle.method import ProximalBundle

    return ProximalBundle(search)


def _outcome(search: Search, ending: Ending, point: Point | None) -> Outcome:
    if point is None:
        return Outcome(ending)
    assert point.verified
    tail_sizes = [float(1 / (r.tail.shares @ r.tail.shares)) for r in point.on_pools]
    violation = float(np.maximum(0, point.superquantiles).sum())
    return Outcome(ending, point.x, point.cost, search.is_feasible(point), violation, tail_sizes)
