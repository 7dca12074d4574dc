"""Chooses values for the integer variables, by outer approximation (Duran and Grossmann 1986).

The master is the subproblem at a center with its integers free, and with the tangents of the nonlinear
functions at the points that have been seen. For a convex problem it is a relaxation, so when it has no
assignment that is cheaper than the best design, there is none. Otherwise an assignment is a suggestion, to be
tried and ruled out.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyomo_sborm.algorithm.core.point import Point
from pyomo_sborm.algorithm.explore.tried import Tried
from pyomo_sborm.algorithm.masters.master import Master, Solution, Status, Writer
from pyomo_sborm.algorithm.search.state import LowerBound, Search
from pyomo_sborm.algorithm.subproblem.cutting_planes import CuttingPlanes, Proposal
from pyomo_sborm.algorithm.subproblem.local_model import LocalModel
from pyomo_sborm.algorithm.subproblem.subproblem import PENALTY, Subproblem
from pyomo_sborm.algorithm.subproblem.tangents import add_tangents
from pyomo_sborm.arrays import Floats

#: As HiGHS's own gap, relative to the cost.
GAP = 1e-6
# In sizes: how far an unbounded variable may move if it is nonlinear, and if the master is unbounded.
_NONLINEAR_ROOM, _LINEAR_ROOM = 4.0, 1e3
# Beyond this HiGHS loses the cost beside the penalty.
_HIGHEST_PENALTY = 1e7
# A dive takes a linear program for each integer that it raises, and then rounds the rest up at once.
_DEEPEST_DIVE = 100
# Solvers' tolerances: on an integer, and on a violation in the subproblem's units.
_WHOLE, _MET = 1e-6, 1e-7

#: A point, and the subgradient of each nonlinear system there.
Seen = tuple[Point, list[Floats | None]]


def integer_subproblem(local: LocalModel, writer: Writer, penalty: float = PENALTY) -> Subproblem:
    problem, subproblem = local.problem, Subproblem(local, writer, penalty)
    subproblem.restrict(_room(local, _NONLINEAR_ROOM if problem.nonlinear.any() else np.inf))
    return subproblem


def _room(local: LocalModel, sizes: float) -> Floats:
    host = local.problem.host
    is_limited = host.upper - host.lower > _LINEAR_ROOM * local.scales
    stretch = np.where(local.problem.nonlinear, sizes, max(sizes, _LINEAR_ROOM))
    return np.where(is_limited, stretch * local.scales, np.inf)


class OuterApproximation:
    """The master at one center."""

    def __init__(self, search: Search, local: LocalModel, master: Master, tried: Tried) -> None:
        self._search = search
        self._master = master
        self._tried = tried
        self._is_integer = search.problem.host.integer
        subproblem = integer_subproblem(local, master)
        self._planes = CuttingPlanes(subproblem, master, search.cuts)
        # With the cost's constant in the master, a subsolver's relative gap is that of the user's cost.
        offset = local.center.cost / local.cost_unit - subproblem.baseline
        self._offset = master.add_columns("offset", np.array([offset]), 1.0, 1.0)
        subproblem.baseline += offset
        #: Whether the master's optimum is a lower bound on the cost.
        self.gives_bounds = False
        self.has_proved_infeasible = False

    def add_tangents(self, seen: Seen) -> None:
        add_tangents(self._planes.subproblem, *seen, tilt=True)

    def suggestions(self) -> Iterator[Floats]:
        """Designs with new assignments, until the master has none that beats the search's incumbent."""
        subproblem, local = self._planes.subproblem, self._planes.subproblem.local
        is_relaxation = self._search.problem.is_convex
        relaxed = self._roughly_relaxed()
        if relaxed is Status.UNBOUNDED:
            subproblem.restrict(_room(local, _LINEAR_ROOM))
            relaxed, is_relaxation = self._roughly_relaxed(), False
        if isinstance(relaxed, Status):
            return
        self.gives_bounds = is_relaxation
        if self._needs_a_fallback() and (rounded := self._dive(relaxed.x)) is not None:
            yield rounded
        self._tried.rule_out_again(self._master, subproblem.lower, subproblem.upper)
        yield from self._cheaper()

    def _cheaper(self) -> Iterator[Floats]:
        search, planes, master = self._search, self._planes, self._master
        subproblem, local = planes.subproblem, planes.subproblem.local
        while (solution := master.solve(integer=True)).status is Status.OPTIMAL:
            proposal, x, held = self._completed(solution)
            price = 0.0 if held is None else planes.price_of_margins(held)
            value, bound = (
                (value - price) * local.cost_unit for value in (solution.objective, solution.bound)
            )
            gap = (GAP * local.cost_size + 2 * price) * local.cost_unit
            best = np.inf if search.incumbent is None else search.incumbent.cost
            if self.gives_bounds and np.isfinite(bound):
                slack = 0.0 if master.was_cut_short else value - bound
                search.note_bound(LowerBound(min(bound, best), local.cost_unit, gap + slack))
            if value >= best - gap:
                return
            if self._violates(proposal) and search.incumbent is None:
                yield from self._safest()
                return
            if self._violates(proposal) and subproblem.penalties.min() < _HIGHEST_PENALTY:
                subproblem.penalize(100 * subproblem.penalties)
            elif x not in self._tried:
                yield x if held is None else held.x
                if search.is_solved:
                    return
            elif not self._rule_out(x):
                return
        if self.gives_bounds and solution.status is Status.INFEASIBLE:  # every assignment has been tried
            self.has_proved_infeasible = search.incumbent is None
            if search.incumbent is not None:
                search.note_bound(LowerBound(search.incumbent.cost, local.cost_unit, 0.0))

    def _safest(self) -> Iterator[Floats]:
        """The assignments of least violation, whatever they cost."""
        subproblem, is_convex = self._planes.subproblem, self._search.problem.is_convex
        subproblem.weigh_cost(0.0)
        self.gives_bounds = False
        self._master.set_column_costs(self._offset, np.zeros(1))
        while (solution := self._master.solve(integer=True)).status is Status.OPTIMAL:
            proposal, x, held = self._completed(solution)
            self.has_proved_infeasible = (
                is_convex and self._violates(proposal) and solution.bound > 0.5 * solution.objective
            )
            if x not in self._tried:
                yield x if held is None else held.x
            elif not self.has_proved_infeasible and not self._rule_out(x):
                return
            if self.has_proved_infeasible and proposal.is_exact:
                return
        self.has_proved_infeasible = is_convex and solution.status is Status.INFEASIBLE

    def _completed(self, solution: Solution) -> tuple[Proposal, Floats, Proposal | None]:
        proposal = self._planes.separate(solution)
        x = np.where(self._is_integer, np.round(proposal.x), proposal.x)
        return proposal, x, self._with_integers_held(x)

    def _violates(self, proposal: Proposal) -> bool:
        return bool((proposal.violations > _MET).any())

    def _rule_out(self, x: Floats) -> bool:
        subproblem = self._planes.subproblem
        return self._tried.rule_out(x, self._master, subproblem.lower, subproblem.upper)

    def _needs_a_fallback(self) -> bool:
        """Whether a time limit could stop the integer program of a linear problem with no design in hand."""
        search = self._search
        return (
            search.problem.is_convex and search.incumbent is None and np.isfinite(search.limits.seconds_left)
        )

    def _dive(self, x: Floats) -> Floats | None:
        """A design from the relaxation's `x`, by rounding up one integer after another."""
        subproblem = self._planes.subproblem
        lower = subproblem.lower.copy()
        for _ in range(_DEEPEST_DIVE):
            fractions = self._is_integer * (x - np.floor(x + _WHOLE))
            if fractions.max() <= _WHOLE:
                break
            raised = fractions.argmax()
            lower[raised] = np.ceil(x[raised])
            self._master.set_bounds(lower, subproblem.upper)
            if isinstance(deeper := self._roughly_relaxed(), Status):
                break
            x = deeper.x
        found = self._with_integers_held(np.where(self._is_integer, np.ceil(x - _WHOLE), x))
        return None if found is None or found.violations.any() or found.x in self._tried else found.x

    def _roughly_relaxed(self) -> Proposal | Status:
        return self._planes.solve(lambda proposal: proposal.gaps.max(initial=0) < 1e-4, patient=True)

    def _with_integers_held(self, x: Floats) -> Proposal | None:
        """Cuts are cheap to find so, and make the master exact at this assignment."""
        subproblem, is_integer = self._planes.subproblem, self._is_integer
        self._master.set_bounds(
            np.where(is_integer, x, subproblem.lower), np.where(is_integer, x, subproblem.upper)
        )
        found = self._planes.solve(patient=True)
        self._master.set_bounds(subproblem.lower, subproblem.upper)
        return found._replace(x=np.where(is_integer, x, found.x)) if isinstance(found, Proposal) else None
