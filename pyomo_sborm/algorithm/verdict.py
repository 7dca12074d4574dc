"""Decides how a search has ended. No other module does, and this one claims only what it has evidence for.

- Converged, and proven: a lower bound is within the gap of a feasible design.
- Converged: a subproblem with scales taken at the design promises no real gain, however its ties are broken,
  and no neighboring assignment of the integers is cheaper.
- Infeasible: no step reduces the violation, and every point that looked feasible has been swept. It is proven
  if the problem is convex.
- Unbounded: the cost falls along a ray of verified designs, which the outer loop finds.
- Stalled: none of these.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from itertools import chain

import numpy as np

from pyomo_sborm.algorithm.core.outcome import Ending, Outcome, Stop
from pyomo_sborm.algorithm.core.point import Point
from pyomo_sborm.algorithm.explore.explorer import Explorer
from pyomo_sborm.algorithm.explore.neighbors import integer_neighbors
from pyomo_sborm.algorithm.explore.ties import off_a_flat_spot, tie_breaks
from pyomo_sborm.algorithm.search.outer_loop import Descent, Halt, descend
from pyomo_sborm.algorithm.search.state import Biases, Search
from pyomo_sborm.algorithm.trust_region.method import TrustRegion
from pyomo_sborm.errors import SubsolverError
from pyomo_sborm.evaluation.system import UndefinedSample
from pyomo_sborm.evaluation.tally import tallying

# A smaller share of the cost is the roughness of the sample problem.
_REAL_GAIN = 2e-5


def conclude(explorer: Explorer, may_resume: bool) -> Outcome:
    """Check the explorer's best design. If the check finds a gain, the search goes on from it."""
    search = explorer.search
    try:
        if not may_resume:
            return _decide(explorer, _as_it_stands(explorer))
        while _check_finds_a_gain(explorer):
            explorer.run()
    except SubsolverError as error:  # a check that could not be finished supports no claim
        search.record("undefined", None)
        outcome = _decide(explorer, explorer.best and explorer.best._replace(halt=Halt.STOPPED))
        return replace(outcome, detail=str(error)) if outcome.ending is Ending.STALLED else outcome
    return (
        _decide(explorer, explorer.best)
        if not _was_cut_short(explorer)
        else at_a_stop(search, Stop(Ending.TIME_LIMIT))
    )


def at_a_stop(search: Search, stop: Stop) -> Outcome:
    """After a limit, or a ray along which the cost falls."""
    if stop.ending is Ending.UNBOUNDED:
        return Outcome(stop.ending, detail=stop.detail)
    with suppress(Stop), search.limits.with_grace():
        _sweep_what_looked_feasible(search)
    if stop.ending is Ending.TIME_LIMIT and search.settings.has_gaps and search.is_solved:
        return replace(_outcome(search, Ending.CONVERGED, search.incumbent), is_proven=True)
    return replace(_outcome(search, stop.ending, search.incumbent), detail=stop.detail)


def _was_cut_short(explorer: Explorer) -> bool:
    search = explorer.search
    return (
        bool(search.problem.host.integer.any())
        and explorer.assignments.was_cut_short
        and not search.is_solved
    )


def _check_finds_a_gain(explorer: Explorer) -> bool:
    search, master = explorer.search, explorer.search.highs_master
    if explorer.best is None or search.incumbent is None:
        _sweep_what_looked_feasible(search)
    if search.is_solved or _was_cut_short(explorer):
        return False
    if search.incumbent is not None:  # a descent may have left it for worse
        explorer.offer(Descent(search.incumbent, Halt.STOPPED))
    if explorer.best is None:
        return False
    if explorer.best.halt is Halt.STOPPED and explorer.try_from(
        explorer.best.point.x, master, True, action="check"
    ):
        return True
    if search.is_solved or (search.problem.is_convex and search.incumbent is None):
        return False
    best = explorer.best.point
    if any(_gains_past_a_tie(explorer, biases) for biases in tie_breaks(search, best)):
        return True
    starts = chain(off_a_flat_spot(search, best), integer_neighbors(search, best))
    return any(explorer.try_from(x, master, True, action="check") for x in starts)


def _gains_past_a_tie(explorer: Explorer, biases: Biases) -> bool:
    """Descend with ties broken by `biases`. A gain that is seen, and then lost, withdraws the claim."""
    search, former = explorer.search, explorer.best
    assert former is not None
    best, seen = search.refreshed(former.point), [0.0]
    rule = TrustRegion(search, explorer.parameters, search.highs_master, is_near=True, biases=biases)

    def is_promising(point: Point, pauses: bool) -> bool:
        seen.append(min(rule.last_gain, best.cost - point.cost))
        return not (pauses and point.cost >= best.cost and search.is_feasible(best))

    search.count_iteration()
    search.record("check", best)
    if explorer.offer(descend(search, rule, best, is_promising)):
        return True
    if explorer.best is former and max(seen) > _REAL_GAIN * best.cost_yardstick and search.is_feasible(best):
        explorer.best = former._replace(halt=Halt.STOPPED)
        _sweep_what_looked_feasible(search)
        assert search.incumbent is not None
        return explorer.offer(Descent(search.incumbent, Halt.STOPPED))
    return False


def _as_it_stands(explorer: Explorer) -> Descent | None:
    """The best end, with the halt that one fresh subproblem supports."""
    search, best = explorer.search, explorer.best
    if best is None:
        return None
    with tallying():  # apart from the method's own counts
        proposed = TrustRegion(search, explorer.parameters, search.highs_master, is_near=True).propose(
            best.point
        )
        is_untied = next(tie_breaks(search, best.point), None) is None
    return best._replace(halt=proposed if isinstance(proposed, Halt) and is_untied else Halt.STOPPED)


def _sweep_what_looked_feasible(search: Search) -> None:
    for point in sorted(search.unswept, key=lambda point: point.cost):
        if search.incumbent is not None and search.incumbent.cost <= point.cost:
            return
        fresh = search.evaluate(point.x, point.scales)
        if fresh is not None and fresh.meets_constraints:
            with suppress(UndefinedSample):
                search.record("verify", search.verify(fresh))


def _decide(explorer: Explorer, best: Descent | None) -> Outcome:
    search, problem = explorer.search, explorer.search.problem
    if best is not None and search.is_feasible(best.point):
        point, is_proven = best.point, search.is_solved_by(best.point)
        if is_proven or (best.halt is Halt.STATIONARY and not search.is_solved):
            outcome = _outcome(search, Ending.CONVERGED, point)
            outcome.sensitivities, outcome.is_proven = best.sensitivities, is_proven
            return outcome
    if search.incumbent is not None:
        outcome = _outcome(search, Ending.CONVERGED if search.is_solved else Ending.STALLED, search.incumbent)
        outcome.is_proven = search.is_solved
        return outcome

    has_integers = bool(problem.host.integer.any())
    if best is None:
        is_host_infeasible = (
            has_integers and search.projected(search.start, search.first_scales, search.highs_master) is None
        )
        return (
            Outcome(Ending.HOST_INFEASIBLE, is_proven=True) if is_host_infeasible else Outcome(Ending.STALLED)
        )
    is_proven = problem.is_convex and (
        explorer.assignments.has_proved_infeasible if has_integers else best.halt is Halt.LEAST_VIOLATION
    )
    if not is_proven and (problem.is_convex or best.halt is not Halt.LEAST_VIOLATION):
        return Outcome(Ending.STALLED)
    host_fails = best.point.host_violation > 1 or not (best.point.superquantiles > 0).any()
    outcome = _outcome(
        search, Ending.HOST_INFEASIBLE if host_fails else Ending.TARGET_UNREACHABLE, best.point
    )
    outcome.is_proven = is_proven
    return outcome


def _outcome(search: Search, ending: Ending, point: Point | None) -> Outcome:
    if point is None:
        bound = search.bound
        return Outcome(ending, lower_bound=bound.value if bound and bound.suits_itself else -np.inf)
    assert point.verified
    tail_sizes = [float(1 / (values.tail.shares @ values.tail.shares)) for values in point.on_pools]
    violation = float(np.maximum(0, point.superquantiles).sum())
    outcome = Outcome(ending, point.x, point.cost, search.is_feasible(point), violation, tail_sizes)
    if (
        outcome.feasible
        and (bound := search.bound) is not None
        and bound.suits(point)
        and bound.value <= point.cost + bound.gap
    ):
        outcome.lower_bound, outcome.is_bound_of_host = min(bound.value, point.cost), bound.is_of_host
    return outcome
