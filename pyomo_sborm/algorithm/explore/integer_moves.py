"""Starts with other values of the integer variables, chosen by outer approximation.

The linearized subproblem may be wrong at a distance, so an assignment is only a suggestion: it is
tried with its integers held, and then ruled out. The tangents of what was found refine the next one.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyomo_sborm.algorithm.core.point import Point
from pyomo_sborm.algorithm.masters.projection import project
from pyomo_sborm.algorithm.search.state import Search
from pyomo_sborm.algorithm.subproblem.cutting_planes import CuttingPlanes, Proposal
from pyomo_sborm.algorithm.subproblem.no_good import rule_out
from pyomo_sborm.algorithm.subproblem.subproblem import Subproblem
from pyomo_sborm.algorithm.trust_region.tangents import add_tangents
from pyomo_sborm.arrays import Floats

# How many suggestions around one point may fail, among those that the model expects to be better
# and among those that it does not.
_MOST_DISAPPOINTMENTS = 40
_MOST_LONG_SHOTS = 6
_MOST_TANGENTS = 40
_REACH = 4.0


class IntegerMoves:
    def __init__(self, search: Search) -> None:
        self._search = search
        self._integers = np.flatnonzero(search.problem.host.integer)
        self._tried: dict[tuple[float, ...], None] = {}
        self._visited: list[Floats] = []
        self._radius = np.inf

    def note(self, point: Point) -> None:
        """Learn from where a descent ended."""
        self._visited.append(point.x)

    def around(self, best: Point) -> Iterator[Floats]:
        search = self._search
        self._tried[tuple(best.x[self._integers].tolist())] = None
        disappointments = long_shots = 0
        self._radius = np.inf
        while disappointments < _MOST_DISAPPOINTMENTS and long_shots < _MOST_LONG_SHOTS:
            # A linearized cost can hide what is cheaper, so it does not always limit the choice.
            is_cost_exact = not len(search.problem.host.functions.nonlinear)
            must_be_cheaper = search.is_feasible(best) and (is_cost_exact or long_shots % 2 == 0)
            proposal, is_promising = self._suggestion(search.refreshed(best), must_be_cheaper)
            if proposal is None and np.isfinite(self._radius):
                self._radius = np.inf
                continue
            if proposal is None and (is_cost_exact or not must_be_cheaper):
                return
            disappointments += is_promising
            long_shots += not is_promising
            if proposal is None:
                continue
            x, is_integer = proposal.x, search.problem.host.integer
            self._tried[tuple(x[self._integers].tolist())] = None
            if search.evaluate(x) is None:
                wish = np.where(is_integer, x, best.x)
                nearby = project(search.problem, search.master, search.scaling.variables, wish, is_integer)
                x = x if nearby is None else nearby
            yield x
            # It failed, so look nearer: the model is better there.
            self._radius = max(1.0, np.abs(x - best.x)[is_integer].max() // 2) if is_promising else np.inf

    def _suggestion(self, center: Point, must_be_cheaper: bool) -> tuple[Proposal | None, bool]:
        search = self._search
        subproblem = Subproblem(search.problem, search.master, search.scaling)
        subproblem.move_to(center, search.convex_models(center))
        width = search.problem.host.upper - search.problem.host.lower
        sizes = np.maximum(search.scaling.variables, search.problem.host.integer)
        room = np.where(np.isfinite(width), np.inf, _REACH * sizes)
        is_limited = search.problem.host.integer & search.problem.nonlinear
        subproblem.restrain(np.where(is_limited, np.minimum(room, self._radius), room))
        planes = CuttingPlanes(subproblem, search.master)
        planes.restart()
        if search.problem.nonlinear.any():
            for x in self._visited[-_MOST_TANGENTS:]:
                if (point := search.evaluate(x)) is not None:
                    add_tangents(search, subproblem, point, lower_to_fit=True)
        for assignment in self._tried:
            rule_out(subproblem, np.array(assignment))
        gain = 10 * search.settings.cost_tolerance * subproblem.cost_size
        if must_be_cheaper:
            subproblem.limit_cost_change(-gain)
        proposal = planes.solve(integer=True)
        if not isinstance(proposal, Proposal):
            return None, False
        violation = np.maximum(0, subproblem.excess(center)).sum()
        if violation > 1e-6:
            return proposal, proposal.violations.sum() < 0.99 * violation
        return proposal, proposal.violations.sum() < 1e-6 and proposal.cost_change <= -0.5 * gain
