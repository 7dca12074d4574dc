"""Chooses values for the integer variables, by outer approximation (Duran and Grossmann 1986).

The master is the subproblem at a center with its integers free, and with the tangents of the nonlinear
functions at the points that have been seen. For a convex problem it is a relaxation, so when it has no
assignment that is cheaper than the best design, there is none. Otherwise an assignment is a suggestion, to be
tried and ruled out.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np

from pyomo_sborm.algorithm.core.outcome import Stop
from pyomo_sborm.algorithm.core.point import Point
from pyomo_sborm.algorithm.core.settings import Settings
from pyomo_sborm.algorithm.explore.tried import Tried
from pyomo_sborm.algorithm.masters.master import Master, Solution, Status, Writer
from pyomo_sborm.algorithm.search.state import LowerBound, Search
from pyomo_sborm.algorithm.subproblem.cutting_planes import CuttingPlanes, Proposal
from pyomo_sborm.algorithm.subproblem.local_model import LocalModel
from pyomo_sborm.algorithm.subproblem.subproblem import PENALTY, Subproblem
from pyomo_sborm.algorithm.subproblem.tangents import add_tangents
from pyomo_sborm.algorithm.trust_region.evidence import DEAREST_MARGINS
from pyomo_sborm.arrays import Floats

#: As HiGHS's own gap, relative to the cost.
GAP = 1e-6
# In sizes: how far an unbounded variable may move if it is nonlinear, and if the master is unbounded.
_NONLINEAR_ROOM, _LINEAR_ROOM = 4.0, 1e3
# Beyond this HiGHS loses the cost beside the penalty.
_HIGHEST_PENALTY = 1e7
# A solver's tolerance on a violation, in the subproblem's units.
_MET = 1e-7
# No `rel_gap` asks for more than this, which is the master's own tolerance.
_LEAST_GAP = 1e-9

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
        if self._search.job.observer is not None:
            self._master.watch = partial(self._show_progress, self._planes.price_of_margins(relaxed))
        self._tried.rule_out_again(self._master, subproblem.lower, subproblem.upper)
        yield from self._cheaper()

    def _cheaper(self) -> Iterator[Floats]:
        search, planes, master = self._search, self._planes, self._master
        subproblem, local = planes.subproblem, planes.subproblem.local
        set_gaps(master, search.settings, local.cost_unit)
        while True:
            self._start_from_incumbent()
            if (solution := master.solve(integer=True)).status is not Status.OPTIMAL:
                break
            proposal, x, held = self._completed(solution)
            price = 0.0 if held is None else planes.price_of_margins(held)
            self._note_bound(solution, price)
            best = np.inf if search.incumbent is None else search.incumbent.cost
            if search.is_solved or (solution.objective - price) * local.cost_unit >= best - self._tolerance(
                price
            ):
                return
            if violates(proposal) and search.incumbent is None:
                yield from self._safest()
                return
            if violates(proposal) and subproblem.penalties.min() < _HIGHEST_PENALTY:
                subproblem.penalize(100 * subproblem.penalties)
            elif x not in self._tried:
                yield x if held is None else held.x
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
        if self._search.settings.has_gaps:  # they are gaps in the cost
            self._master.set_gaps(GAP, _LEAST_GAP)
        self._master.set_column_costs(self._offset, np.zeros(1))
        while (solution := self._master.solve(integer=True)).status is Status.OPTIMAL:
            proposal, x, held = self._completed(solution)
            self.has_proved_infeasible = (
                is_convex and violates(proposal) and solution.bound > 0.5 * solution.objective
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
        search, scales = self._search, self._planes.subproblem.local.scales
        try:
            held = with_integers_held(self._planes, x)
        except Stop:
            self._note_bound(solution, 0.0)
            with search.limits.with_grace():
                keep_for_a_stop(search, search.evaluate(x, scales))
            raise
        return proposal, x, held

    def _rule_out(self, x: Floats) -> bool:
        subproblem = self._planes.subproblem
        return self._tried.rule_out(x, self._master, subproblem.lower, subproblem.upper)

    def _roughly_relaxed(self) -> Proposal | Status:
        return self._planes.solve(lambda proposal: proposal.gaps.max(initial=0) < 1e-4, patient=True)

    def _show_progress(self, price: float, bound: float) -> bool:
        if self.gives_bounds:
            unit = self._planes.subproblem.local.cost_unit
            self._search.show_progress(LowerBound((bound - price) * unit, unit, 0.0))
        return False

    def _start_from_incumbent(self) -> None:
        design, planes = self._search.incumbent, self._planes
        if self.gives_bounds and design is not None:
            with _holding_integers(planes, design.x):
                planes.solve(patient=True)
                solution = self._master.solve(integer=False)  # with a value for each column
            if solution.status is Status.OPTIMAL:
                self._master.set_incumbent(solution.values)

    def _note_bound(self, solution: Solution, price: float) -> None:
        """`price` is that of the margins."""
        search, unit = self._search, self._planes.subproblem.local.cost_unit
        if not (self.gives_bounds and np.isfinite(solution.bound)):
            return
        # Unless a gap was asked for, a subsolver's own counts.
        has_own_gap = not (solution.is_unfinished or search.settings.has_gaps)
        gap = self._tolerance(price) + has_own_gap * (solution.objective - solution.bound) * unit
        best = np.inf if search.incumbent is None else search.incumbent.cost
        bound = LowerBound(min((solution.bound - price) * unit, best), unit, gap)
        # An integer program that stops early may not reach the bound of an earlier one.
        former, design = search.bound, search.incumbent
        if former and design and bound.value < former.value <= best and former.suits(design):
            bound = bound._replace(value=former.value)
        search.note_bound(bound)

    def _tolerance(self, price: float) -> float:
        local, share = self._planes.subproblem.local, share_of_gap(self._search.settings)
        return (share * local.cost_size + min(2 * price, DEAREST_MARGINS * local.cost_size)) * local.cost_unit


def set_gaps(master: Master, settings: Settings, cost_unit: float) -> None:
    if settings.has_gaps:
        # Solvers divide by the cost, and this share of it is `rel_gap` of the bound.
        relative = GAP if settings.rel_gap is None else settings.rel_gap / (1 + settings.rel_gap)
        master.set_gaps(relative, max((settings.abs_gap or 0.0) / cost_unit, _LEAST_GAP))


def share_of_gap(settings: Settings) -> float:
    """Of the cost: a design that is so near a bound meets it."""
    return GAP if settings.rel_gap is None else min(GAP, max(settings.rel_gap, _LEAST_GAP))


def violates(proposal: Proposal) -> bool:
    return bool((proposal.violations > _MET).any())


def with_integers_held(planes: CuttingPlanes, x: Floats, patient: bool = True) -> Proposal | None:
    """Cuts are cheap to find so, and make the master exact at this assignment."""
    with _holding_integers(planes, x):
        found = planes.solve(patient=patient)
    is_integer = planes.subproblem.local.problem.host.integer
    return found._replace(x=np.where(is_integer, x, found.x)) if isinstance(found, Proposal) else None


@contextmanager
def _holding_integers(planes: CuttingPlanes, x: Floats) -> Iterator[None]:
    subproblem, is_integer = planes.subproblem, planes.subproblem.local.problem.host.integer
    planes.master.set_bounds(
        np.where(is_integer, x, subproblem.lower), np.where(is_integer, x, subproblem.upper)
    )
    yield
    planes.master.set_bounds(subproblem.lower, subproblem.upper)


def keep_for_a_stop(search: Search, point: Point | None) -> None:
    """If the time runs out before the design has had its descent, it is still checked and offered."""
    if point is not None and not point.verified and point.meets_constraints:
        search.unswept.append(point)
