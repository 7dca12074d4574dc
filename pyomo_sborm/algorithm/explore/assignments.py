"""Chooses values for the integer variables, by outer approximation (Duran and Grossmann 1986).

The master is the subproblem at a center with its integers free, and with the tangents of the nonlinear
functions at the points that have been seen. For a convex problem it is a relaxation, so when it has no
assignment that
is cheaper than the best design, there is none. Otherwise an assignment is a suggestion, to be tried and ruled
out.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyomo_sborm.algorithm.core.point import Point
from pyomo_sborm.algorithm.masters.master import Master, Solution, Status, Writer
from pyomo_sborm.algorithm.search.state import Biases, LowerBound, Search
from pyomo_sborm.algorithm.subproblem.cutting_planes import CuttingPlanes, Proposal
from pyomo_sborm.algorithm.subproblem.local_model import LocalModel
from pyomo_sborm.algorithm.subproblem.no_good import rule_out
from pyomo_sborm.algorithm.subproblem.subproblem import PENALTY, Subproblem
from pyomo_sborm.algorithm.subproblem.tangents import add_tangents, subgradients
from pyomo_sborm.arrays import Floats, Ints

#: As HiGHS's own gap, relative to the cost.
GAP = 1e-6
# In sizes: how far an unbounded variable may move if it is nonlinear, and if the master is unbounded.
_NONLINEAR_ROOM, _LINEAR_ROOM = 4.0, 1e3
_HIGHEST_PENALTY = 1e7
_LONG_SHOTS = 6
_DEEPEST_DIVE = 100
_WHOLE = 1e-6


def integer_subproblem(local: LocalModel, writer: Writer, penalty: float = PENALTY) -> Subproblem:
    problem, subproblem = local.problem, Subproblem(local, writer, penalty)
    subproblem.restrict(_room(local, _NONLINEAR_ROOM if problem.nonlinear.any() else np.inf))
    return subproblem


def _room(local: LocalModel, sizes: float) -> Floats:
    host = local.problem.host
    is_limited = host.upper - host.lower > _LINEAR_ROOM * local.scales
    stretch = np.where(local.problem.nonlinear, sizes, max(sizes, _LINEAR_ROOM))
    return np.where(is_limited, stretch * local.scales, np.inf)


class Assignments:
    """Keeps what has been tried and seen from one center to the next."""

    def __init__(self, search: Search) -> None:
        self._search = search
        self._master: Master = search.job.new_master()
        self._is_integer = search.problem.host.integer
        self._tried: set[bytes] = set()
        self._ruled_out: dict[bytes, Floats] = {}
        self._seen: list[tuple[Point, list[Floats | None]]] = []
        self._planes: CuttingPlanes
        self._has_master = False
        self._offset: Ints
        self._has_dived = self._can_prove = False
        self.has_proved_infeasible = False

    @property
    def was_cut_short(self) -> bool:
        return self._master.was_cut_short

    def serves(self, design: Point | None) -> bool:
        """Whether the master as it stands could prove this design optimal."""
        bound = self._search.bound
        return design is None or (self._can_prove and bound is not None and bound.suits(design))

    def has_tried(self, x: Floats) -> bool:
        return self._key(x) in self._tried

    def note_tried(self, x: Floats) -> None:
        self._tried.add(self._key(x))

    def note_seen(self, point: Point) -> None:
        """Add the point's tangents, now and at later centers."""
        if self._search.problem.nonlinear.any():
            self._seen.append((point, subgradients(self._search.pools, point)))
            if self._has_master:
                add_tangents(self._planes.subproblem, *self._seen[-1], tilt=True)

    def around(self, center: Point, biases: Biases | None = None) -> Iterator[Floats]:
        """Designs with new assignments, until the master has none that beats the search's incumbent.

        The caller tries each before it asks for the next, and asks anew once the incumbent or the pools
        change.
        """
        search, master = self._search, self._master
        local = search.local_model(center, not master.keeps_host_exact, biases=biases)
        subproblem = integer_subproblem(local, master)
        self._planes = CuttingPlanes(subproblem, master, search.cuts)
        self._has_master = True
        for seen in self._seen:
            add_tangents(subproblem, *seen, tilt=True)
        # With the cost's constant in the master, a subsolver's relative gap is that of the user's cost.
        offset = local.center.cost / local.cost_unit - subproblem.baseline
        self._offset = master.add_columns("offset", np.array([offset]), 1.0, 1.0)
        subproblem.baseline += offset

        is_relaxation = search.problem.is_convex
        if (relaxed := self._roughly_relaxed()) is Status.UNBOUNDED:
            subproblem.restrict(_room(local, _LINEAR_ROOM))
            relaxed, is_relaxation = self._roughly_relaxed(), False
        if isinstance(relaxed, Status):
            return
        self._can_prove = is_relaxation
        if (rounded := self._dive(relaxed.x)) is not None:
            yield rounded
        for values in self._ruled_out.values():
            rule_out(subproblem, values)
        yield from self._cheaper(is_relaxation)

    def _cheaper(self, is_relaxation: bool) -> Iterator[Floats]:
        search, planes, master = self._search, self._planes, self._master
        subproblem, local = planes.subproblem, planes.subproblem.local
        long_shots = 0
        while (solution := master.solve(integer=True)).status is Status.OPTIMAL:
            proposal, x, held = self._completed(solution)
            price = 0.0 if held is None else planes.price_of_margins(held)
            value, bound = (
                (value - price) * local.cost_unit for value in (solution.objective, solution.bound)
            )
            gap = (GAP * local.cost_size + 2 * price) * local.cost_unit
            best = np.inf if search.incumbent is None else search.incumbent.cost
            if is_relaxation and np.isfinite(bound):
                slack = 0.0 if master.was_cut_short else value - bound
                search.bound = LowerBound(min(bound, best), local.cost_unit, gap + slack)
            # A nonlinear problem's model can hide what is cheaper, so a few long shots are tried too.
            long_shots += value >= best - gap and not (search.problem.nonlinear.any() and self.has_tried(x))
            if long_shots > _LONG_SHOTS * search.problem.nonlinear.any():
                return
            if self._violates(proposal) and search.incumbent is None:
                yield from self._safest()
                return
            if self._violates(proposal) and subproblem.penalties.min() < _HIGHEST_PENALTY:
                subproblem.penalize(100 * subproblem.penalties)
            elif not self.has_tried(x):
                yield x if held is None else held.x
                if search.is_solved:
                    return
            elif not self._rule_out(x):
                return
        if is_relaxation and solution.status is Status.INFEASIBLE:  # every assignment has been tried
            self.has_proved_infeasible = search.incumbent is None
            if search.incumbent is not None:
                search.bound = LowerBound(search.incumbent.cost, local.cost_unit, 0.0)

    def _safest(self) -> Iterator[Floats]:
        """The assignments of least violation, whatever they cost."""
        subproblem, is_convex = self._planes.subproblem, self._search.problem.is_convex
        subproblem.weigh_cost(0.0)
        self._can_prove = False
        self._master.set_column_costs(self._offset, np.zeros(1))
        while (solution := self._master.solve(integer=True)).status is Status.OPTIMAL:
            proposal, x, held = self._completed(solution)
            self.has_proved_infeasible = (
                is_convex and self._violates(proposal) and solution.bound > 0.5 * solution.objective
            )
            if not self.has_tried(x):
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
        return bool((proposal.violations > 1e-7).any())

    def _rule_out(self, x: Floats) -> bool:
        """False if that is impossible, or has been done and a big-M has made use of the master's
        tolerance."""
        if self._key(x) in self._ruled_out or not rule_out(self._planes.subproblem, x[self._is_integer]):
            return False
        self._ruled_out[self._key(x)] = x[self._is_integer]
        return True

    def _dive(self, x: Floats) -> Floats | None:
        """Before the first integer program that will be slow, a design for a time limit to fall back on."""
        subproblem = self._planes.subproblem
        is_slow = len(x) > 30 and any(len(model.variables) > 10 for model in subproblem.local.models)
        if self._has_dived or not is_slow or not self._search.problem.is_convex:
            return None
        self._has_dived, lower = True, subproblem.lower.copy()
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
        return None if found is None or found.violations.any() else found.x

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

    def _key(self, x: Floats) -> bytes:
        return (x[self._is_integer] + 0.0).tobytes()
