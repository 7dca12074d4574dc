"""Keeps the best end of any descent, and looks beyond it: each idea gives a start for another."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from pyomo_sborm.algorithm.core.outcome import Ending, Stop
from pyomo_sborm.algorithm.core.point import Point
from pyomo_sborm.algorithm.explore.assignments import Assignments
from pyomo_sborm.algorithm.explore.member_moves import Idea, design_under, member_moves
from pyomo_sborm.algorithm.explore.outer_approximation import keep_for_a_stop
from pyomo_sborm.algorithm.explore.starts import latin_hypercube
from pyomo_sborm.algorithm.masters.master import Master, MasterFailure
from pyomo_sborm.algorithm.search.outer_loop import Descent, Halt, Trial, descend
from pyomo_sborm.algorithm.search.state import Search
from pyomo_sborm.algorithm.trust_region.method import TrustRegion
from pyomo_sborm.algorithm.trust_region.parameters import TrustRegionParameters
from pyomo_sborm.arrays import Floats
from pyomo_sborm.errors import SubsolverError

# An exploring descent is given up when it is behind by more than this many times its last step's gain.
_PATIENCE = 4.0
# With fewer samples in a tail, local optima are too small and too many to be judged from a distance.
_SMOOTH_TAIL = 50
# Spread starts while no design is feasible. Each costs a whole descent.
_RESTARTS = 6


class _Watched(TrustRegion):
    """Tells whether a descent had come to its end, even if it was then dropped as too dear."""

    has_finished = False
    last_center: Floats

    def propose(self, point: Point) -> Trial | Halt:
        self.last_center = point.x
        proposed = super().propose(point)
        self.has_finished = isinstance(proposed, Halt) and proposed is not Halt.STOPPED
        return proposed


class Explorer:
    def __init__(self, search: Search, parameters: TrustRegionParameters) -> None:
        self.search = search
        self.parameters = parameters
        # Of a linear integer problem a subsolver gets the integer programs, and not the many small steps.
        is_linear_integer = search.problem.host.integer.any() and search.problem.is_convex
        self.master = (
            search.highs_master if search.job.leads_with_highs or is_linear_integer else search.master
        )
        self.best: Descent | None = None
        self._uses: Counter[Idea] = Counter()
        self._restarts = self._spread_starts()

    @cached_property
    def assignments(self) -> Assignments:
        return Assignments(self.search)

    def offer(self, found: Descent | None) -> bool:
        """Keep `found` if it is better, or as good and better founded. True if it is better."""
        if found is None:
            return False
        former = self.best
        gain = np.inf if former is None else self._gain(found.point, former.point)
        rounding = 10 * self.parameters.cost_tolerance
        if gain > rounding:
            self.best = found
        elif (
            former is not None
            and former.halt is Halt.STOPPED
            and found.halt is not Halt.STOPPED
            and gain > -rounding
        ):
            has_moved = (found.point.x != former.point.x).any() or former.sensitivities is None
            self.best = found if has_moved else former._replace(halt=found.halt)
        return gain > rounding

    def try_from(
        self,
        x: Floats,
        master: Master | None = None,
        is_check: bool = False,
        action: str = "explore",
        may_repeat: bool = True,
    ) -> bool:
        """Descend from `x` with its integers held, and offer the end.

        A check is never given up early. If it fails or stalls, it has not shown that there is nothing
        cheaper, and raises `SubsolverError`.
        """
        search, former = self.search, self.best
        search.count_iteration()
        start = search.evaluate(x, search.first_scales if former is None else former.point.scales)
        search.record(action, start)
        has_integers = search.problem.host.integer.any()
        if has_integers:
            self.assignments.note_tried(x)
        if start is None:
            return False
        if action == "assign":
            keep_for_a_stop(search, start)
        is_near = is_check or search.problem.is_convex
        rule = _Watched(search, self.parameters, master or self.master, is_near=is_near)
        try:
            found = descend(search, rule, start, self._outlook(rule, is_near))
        except SubsolverError:  # a wild start can defeat the subsolver
            if former is None or is_check:
                raise
            search.record("undefined", None)
            return False
        if has_integers and rule.step is not None:
            self.assignments.note_seen(search.refreshed(rule.step.local.center))
        is_better = self.offer(found)
        is_new_assignment = former is not None and bool(
            (x != former.point.x)[search.problem.host.integer].any()
        )
        if is_better or (is_new_assignment and self.best is found):
            return True
        if is_check and is_new_assignment and not rule.has_finished and search.incumbent is not None:
            if may_repeat:  # with a fresh radius and fresh scales, as the best design's own check has
                return self.try_from(rule.last_center, master, is_check, action, may_repeat=False)
            raise SubsolverError("The descent from a neighboring assignment of the integers has stalled.")
        return False

    def relaxed_optimum(self, start: Point) -> Point | None:
        """Where a descent with fractional integers ends, if it does. Its steps have a count of their own."""
        search = self.search
        last = len(search.history) + TrustRegionParameters.most_leading_steps
        rule = TrustRegion(search, self.parameters, self.master, is_relaxed=True)
        try:
            end = descend(search, rule, search.refreshed(start), lambda *_: len(search.history) < last)
        except Stop as stop:  # only a linear problem is unbounded because its relaxation is
            if stop.ending is not Ending.UNBOUNDED or search.problem.is_convex:
                raise
            return start
        return None if end is None else end.point

    def run(self) -> None:
        """Until no idea gives a gain."""
        try:
            while self.best is not None and not self.search.is_solved and self._improves(self.best.point):
                pass
        except SubsolverError:
            # No further start could be found, which takes nothing from a design in hand.
            if self.search.incumbent is None and self.master.is_external:
                raise
            self.search.record("undefined", None)

    def try_assignments(self, center: Point, is_brief: bool = False) -> bool:
        """Try the assignments that are suggested around `center`. True if it is worth asking again."""
        search = self.search
        try:
            for x in self.assignments.around(search.refreshed(center), is_brief):
                # The master of a convex problem is the same at any center.
                if self.try_from(x, action="assign") and not search.problem.is_convex:
                    return True
                if search.is_solved:
                    break
        except SubsolverError as error:
            is_needed = search.incumbent is None or search.problem.is_convex
            if is_needed and not isinstance(error, MasterFailure) and search.job.external_master is not None:
                raise
            search.record("undefined", None)
        return False

    def _improves(self, best: Point) -> bool:
        search, problem = self.search, self.search.problem
        if problem.host.integer.any() and self.try_assignments(best):
            return True
        if problem.is_convex or not self.parameters.explore:
            return False
        tried = [best.x]
        for biases in member_moves(search, best, self._uses):
            x = design_under(search, self.master, best, biases)
            if x is not None and all(np.abs((x - other) / best.scales).max() > 1e-2 for other in tried):
                tried.append(x)
                if self._try_members_at(x, best.scales):
                    return True
        while search.incumbent is None and (wish := next(self._restarts, None)) is not None:
            if (x := search.projected(wish, search.first_scales, self.master)) is not None and self.try_from(
                x
            ):
                return True
        return False

    def _try_members_at(self, x: Floats, scales: Floats) -> bool:
        """Other members need other integers, so the search begins anew, by the relaxation from `x`."""
        search, problem = self.search, self.search.problem
        if not problem.host.integer.any():
            return not self._lies_uphill(x) and self.try_from(x)
        if not problem.is_relaxable:
            whole = search.projected(x, scales, search.highs_master)
            return whole is not None and self.try_from(whole)
        start = search.evaluate(x, scales)
        center = start and self.relaxed_optimum(start)
        return center is not None and self.try_assignments(center, is_brief=True)

    def _spread_starts(self) -> Iterator[Floats]:
        """The two extreme corners, one of which is often the strongest design, and points between."""
        assert self.best is not None
        problem, x = self.search.problem, self.best.point.x
        around = np.where(np.abs(x) > 1e-3, x, np.clip(1.0, problem.host.lower, problem.host.upper))
        for bounds in (problem.host.upper, problem.host.lower):
            yield np.where(
                np.isfinite(bounds) & (problem.in_limit_states | problem.nonlinear), bounds, around
            )
        yield from latin_hypercube(problem, around, _RESTARTS, seed=0)

    def _lies_uphill(self, x: Floats) -> bool:
        """Whether the Lagrangian climbs all the way from the best point to `x`, as within one valley."""
        assert self.best is not None
        search, (best, _, sensitivities), problem = self.search, self.best, self.search.problem
        is_smooth = all(len(values.tail.samples) >= _SMOOTH_TAIL for values in best.on_pools)
        if sensitivities is None or not is_smooth or problem.has_nonlinear_rows:
            return False
        heights = [best.cost + sensitivities.prices @ best.superquantiles]
        for share in (1 / 3, 2 / 3, 1):
            if (point := search.evaluate(best.x + share * (x - best.x), best.scales)) is None:
                return False
            heights.append(point.cost + sensitivities.prices @ point.superquantiles)
        return best.meets_constraints and bool((np.diff(heights) > 0).all())

    def _outlook(self, rule: TrustRegion, is_patient: bool) -> Callable[[Point, bool], bool] | None:
        """Tells whether a descent may yet beat the best point."""
        if self.best is None or (self.best.halt is Halt.STOPPED and is_patient):
            return None
        best = self.best.point
        if not self.search.is_feasible(best):
            return lambda point, pauses: is_patient or not pauses or self._gain(point, best) > 0
        tolerance = self.parameters.cost_tolerance

        def is_promising(point: Point, pauses: bool) -> bool:
            if is_patient:
                return not pauses or rule.is_loose or point.cost < best.cost
            behind = rule.estimated_cost(point) - best.cost
            if pauses:
                return behind < -max(0.1 * rule.tolerance, tolerance) * best.cost_yardstick
            return behind <= _PATIENCE * max(rule.last_gain, 0.0)

        return is_promising

    def _gain(self, point: Point, rival: Point) -> float:
        """By what share a point is better: first in the host's rows, then in its targets, then in cost."""
        is_feasible, was_feasible = self.search.is_feasible(point), self.search.is_feasible(rival)
        if is_feasible and was_feasible:
            return (rival.cost - point.cost) / rival.cost_yardstick
        if is_feasible or was_feasible:
            return 1.0 if is_feasible else -1.0
        for new, old in (
            (_host_excess(point), _host_excess(rival)),
            (np.maximum(0, point.superquantiles).sum(), np.maximum(0, rival.superquantiles).sum()),
        ):
            # Violations are minimized only roughly.
            if abs(old - new) > 1e-2 * max(old, new):
                return (old - new) / max(old, new)
        return 0.0


def _host_excess(point: Point) -> float:
    return (
        float(np.maximum(0, point.inequalities).sum() or point.host_violation)
        if point.host_violation > 1
        else 0.0
    )
