"""Looks beyond a stationary point: each idea gives a start, and a better end replaces the best."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pyomo_sborm.algorithm.core.outcome import Sensitivities
from pyomo_sborm.algorithm.core.point import Point
from pyomo_sborm.algorithm.explore.integer_moves import IntegerMoves
from pyomo_sborm.algorithm.explore.member_moves import Idea, member_moves
from pyomo_sborm.algorithm.explore.starts import latin_hypercube
from pyomo_sborm.algorithm.masters.projection import project
from pyomo_sborm.algorithm.search.outer_loop import descend
from pyomo_sborm.algorithm.search.state import Search
from pyomo_sborm.algorithm.trust_region.method import TrustRegion
from pyomo_sborm.arrays import Floats
from pyomo_sborm.errors import SubsolverError

_RESTARTS_WHILE_INFEASIBLE = 6
# A smaller gain is the roughness of the sample problem, and no reason to explore again.
_NOTABLE_GAIN = 1e-4
# A descent is given up when it is behind by more than this many times its last step's gain.
_PATIENCE = 4.0
# With fewer samples in a tail, local optima are too small and too many to be judged from a distance.
_SMOOTH_TAIL = 50


class Start(NamedTuple):
    x: Floats
    hold_integers: bool = False
    is_cautious: bool = False


class Explorer:
    def __init__(self, search: Search, best: Point, sensitivities: Sensitivities | None) -> None:
        self.search = search
        self.best = best
        self.sensitivities = sensitivities
        self._has_nudged = self._has_restarted = False
        self._passed: Point | None = None
        self._uses: Counter[Idea] = Counter()
        self._integer_moves = IntegerMoves(search)
        self._restarts = self._spread_starts()

    def run(self) -> None:
        try:
            while any(self._improves(*start) for start in self._starts()):
                pass
        except SubsolverError:
            # No further start could be found, which takes nothing from an optimum in hand.
            if not self.search.is_feasible(self.best):
                raise
            self.search.record("undefined", None)

    def _starts(self) -> Iterator[Start]:
        search, problem = self.search, self.search.problem
        if problem.is_convex:
            return
        passed = search.incumbent
        if (
            passed is not None
            and passed is not self._passed
            and self._gain(passed, self.best) > _NOTABLE_GAIN
        ):
            self._passed = passed
            yield Start(passed.x, is_cautious=True)  # a descent has left this good design for worse
        if problem.host.integer.any() and (problem.nonlinear.any() or search.settings.explore):
            yield from (Start(x, hold_integers=True) for x in self._integer_moves.around(self.best))
        if not search.settings.explore:
            return
        yield from (Start(x) for x in member_moves(search, self.best, self._uses) if not self._lies_uphill(x))
        yield from (Start(x, hold_integers=True) for x in self._off_a_flat_spot())
        while not search.is_feasible(self.best) and (wish := next(self._restarts, None)) is not None:
            if (x := project(problem, search.master, search.scaling.variables, wish)) is not None:
                yield Start(x, is_cautious=not self._has_restarted)
                self._has_restarted = True

    def _spread_starts(self) -> Iterator[Floats]:
        """The two extreme corners, one of which is often the strongest design, and points between."""
        problem, x = self.search.problem, self.best.x
        around = np.where(np.abs(x) > 1e-3, x, np.clip(1.0, problem.host.lower, problem.host.upper))
        for bounds in (problem.host.upper, problem.host.lower):
            yield np.where(
                np.isfinite(bounds) & (problem.in_limit_states | problem.nonlinear), bounds, around
            )
        yield from latin_hypercube(problem, around, _RESTARTS_WHILE_INFEASIBLE, seed=0)

    def _off_a_flat_spot(self) -> Iterator[Floats]:
        """Nudge the nonlinear variables that have no slope and never moved: it may be a saddle."""
        search, best, host = self.search, self.best, self.search.problem.host
        jacobian = best.jacobian
        sloped = np.bincount(jacobian.variables, jacobian.values != 0, len(best.x)) + (host.linear_cost != 0)
        is_flat = search.problem.nonlinear & ~host.integer & (sloped == 0) & (best.x == search.origin)
        if is_flat.any() and not self._has_nudged:
            self._has_nudged = True
            inward = np.where(best.x < host.upper, 1.0, -1.0) * is_flat * np.linspace(0.05, 0.1, len(best.x))
            wish = best.x + inward * search.scaling.variables
            if (
                x := project(search.problem, search.master, search.scaling.variables, wish, host.integer)
            ) is not None:
                yield x

    def _lies_uphill(self, x: Floats) -> bool:
        """Whether the Lagrangian climbs all the way from the best point to `x`, as within one valley."""
        search, best, problem = self.search, self.best, self.search.problem
        is_smooth = all(len(on_pool.tail.samples) >= _SMOOTH_TAIL for on_pool in best.on_pools)
        if (
            self.sensitivities is None
            or not is_smooth
            or problem.has_nonlinear_rows
            or problem.host.integer.any()
        ):
            return False
        heights = [best.cost + self.sensitivities.prices @ best.superquantiles]
        for share in (1 / 3, 2 / 3, 1):
            if (point := search.evaluate(best.x + share * (x - best.x))) is None:
                return False
            heights.append(point.cost + self.sensitivities.prices @ point.superquantiles)
        return search.is_feasible(best) and bool((np.diff(heights) > 0).all())

    def _improves(self, x: Floats, hold_integers: bool, is_cautious: bool) -> bool:
        search, former = self.search, self.best
        search.count_iteration()
        start = search.evaluate(x)
        search.record("explore", start)
        if start is None:
            return False
        method = TrustRegion(search, hold_integers)
        if is_cautious:
            method.be_cautious()
        try:
            found = descend(search, method, start, self._outlook(method))
        except SubsolverError:  # a wild start can defeat the subsolver
            search.record("undefined", None)
            return False
        self._integer_moves.note(found or method.subproblem.center)
        if found is None or (gain := self._gain(found, former)) <= 0:
            return False
        self.best, self.sensitivities = found, method.sensitivities(found)
        return gain > _NOTABLE_GAIN or hold_integers

    def _outlook(self, method: TrustRegion) -> Callable[[Point, bool], bool]:
        """Tells whether a descent may yet beat the best point."""
        search, best = self.search, self.best
        if not search.is_feasible(best):
            return lambda point, pauses: not pauses or self._gain(point, best) > 0
        size = best.cost_yardstick(search.scaling.variables)

        def is_promising(point: Point, pauses: bool) -> bool:
            behind = method.estimated_cost(point) - best.cost
            if pauses:
                return behind < -max(0.1 * method.tolerance, search.settings.cost_tolerance) * size
            return behind <= _PATIENCE * max(method.last_gain, 0.0)

        return is_promising

    def _gain(self, point: Point, rival: Point) -> float:
        """By what share a point is better: first in the host's rows, then in its targets, then in cost."""
        search = self.search
        for new, old in (
            (max(0, search.host_violation(point) - 1), max(0, search.host_violation(rival) - 1)),
            (np.maximum(0, point.superquantiles).sum(), np.maximum(0, rival.superquantiles).sum()),
        ):
            if new or old:
                return (old - new) / max(old, new) - 1e-2
        size = rival.cost_yardstick(search.scaling.variables)
        return (rival.cost - point.cost) / size - 10 * search.settings.cost_tolerance
