"""Solves a subproblem by adding cuts of its convex models to the master problem."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_sborm.algorithm.masters.master import Duals, Master, Solution, Status
from pyomo_sborm.algorithm.subproblem.convex_model import Cut
from pyomo_sborm.algorithm.subproblem.no_good import rule_out
from pyomo_sborm.algorithm.subproblem.subproblem import Subproblem
from pyomo_sborm.arrays import Floats, Ints
from pyomo_sborm.errors import SubsolverError

# When cuts alone have not settled a subproblem in so many rounds, doubtful samples are written out.
_ROUNDS_OF_PLAIN_CUTS = 8
# Written samples slow an integer program, so there the rounds are those of one continuous solve, and more.
_ROUNDS_WITH_INTEGERS = 40
_ASSIGNMENTS_PER_STEP = 4
_MOST_RULED_OUT = 50
_DEEPEST_DIVE = 100
_WHOLE = 1e-6


class Proposal(NamedTuple):
    """A solution of the master. All but `x` and `duals` are in the subproblem's units."""

    x: Floats
    cost_change: float
    #: Of the penalized functions, as far as the master's cuts see them.
    violations: Floats
    #: The convex models' values at `x`, with their margins.
    risks: Floats
    #: How far the cuts fall short of those.
    gaps: Floats
    is_exact: bool
    multipliers: Floats | None
    duals: Duals | None


class CuttingPlanes:
    """`shifts` are added to the penalized functions. Cuts are recorded as (slope, value at zero)."""

    def __init__(self, subproblem: Subproblem, master: Master) -> None:
        self.subproblem = subproblem
        self.master = master
        self.shifts = np.zeros(subproblem.count)
        self.rounds = self._rounds_before = 0
        self._is_written = [False] * subproblem.risk_count
        #: An integer search that stops early must have gained this, or it would pass for convergence.
        self.least_gain = 0.0
        self._has_rounded = False
        self.cuts: list[list[tuple[Floats, float]]] = [[] for _ in range(subproblem.risk_count)]

    def restart(self) -> None:
        """After the subproblem has moved, restore the most useful of the cuts that still hold."""
        subproblem, x = self.subproblem, self.subproblem.center.x
        self.shifts = np.zeros(subproblem.count)
        self.rounds = self._rounds_before = 0
        self._is_written = [False] * subproblem.risk_count
        self.master.start_from(x)
        for risk, model in enumerate(subproblem.models):
            system = model.linearization.function
            if len(system.program.nonlinear) or not system.circuit.is_series or not self.cuts[risk]:
                self.cuts[risk] = []
                continue
            slopes, offsets = map(np.array, zip(*self.cuts[risk]))
            values = offsets + slopes @ x[model.variables]
            # Integer programs need the cuts far from the center too, and pay dearly to find them again.
            most = None if subproblem.problem.host.integer.any() else 2 * len(model.variables) + 10
            tightest = np.argsort(-values, kind="stable")[:most]
            self.cuts[risk] = [self.cuts[risk][cut] for cut in tightest]
            subproblem.risk_rows[risk].add_planes(slopes[tightest], values[tightest], x)

    def write_out_doubtful(self, risk: int, far: Cut | None = None) -> None:
        """Make the master exact near the center, in as many samples as can tie at a vertex and more."""
        subproblem, host = self.subproblem, self.subproblem.problem.host
        model, x = subproblem.models[risk], subproblem.center.x
        free = int(((host.lower < x) & (x < host.upper))[model.variables].sum())
        count = 20 + (3 * free if far is None else free)
        subproblem.risk_rows[risk].write_out_doubtful(model.at_center, far, count)
        subproblem.risk_rows[risk].add_cut(model.at_center, x)
        self._is_written[risk] = True

    def set_shifts(self, shifts: Floats) -> None:
        """Also passes on any change of the penalties."""
        self.shifts = shifts
        self.master.change_columns(self.subproblem.violation_columns, self.subproblem.penalties, -shifts)

    def solve(
        self, integer: bool, good_enough: Callable[[Proposal], bool] | None = None
    ) -> Proposal | Status:
        """The optimum, or a proposal that is `good_enough`, or the reason that there is none."""
        return self._integral(good_enough) if integer else self._relaxed(good_enough)

    def _integral(self, good_enough: Callable[[Proposal], bool] | None) -> Proposal | Status:
        """Cuts are cheap to find on the relaxation, and again with each assignment of the integers held."""
        relaxed = self._roughly_relaxed()
        if isinstance(relaxed, Status):
            return relaxed
        if good_enough is not None and (rounded := self._rounded(relaxed.x)) is not None:
            return rounded._replace(is_exact=False)
        switches: list[Ints] = []
        found = self._best_assignment(good_enough is not None, switches)
        for switch in switches:
            self.master.change_columns(switch, np.zeros(1), np.zeros(1))
        return found

    def _rounded(self, x: Floats) -> Proposal | None:
        """Before the first integer program that will be slow, a design for a time limit to fall back on."""
        if self._has_rounded or not any(self._is_written):
            return None
        self._has_rounded = True
        subproblem, is_integer = self.subproblem, self.subproblem.problem.host.integer
        lower = subproblem.lower.copy()
        for _ in range(_DEEPEST_DIVE):
            fractions = is_integer * (x - np.floor(x + _WHOLE))
            if fractions.max() <= _WHOLE:
                break
            raised = fractions.argmax()
            lower[raised] = np.ceil(x[raised])
            self.master.set_bounds(lower, subproblem.upper)
            if isinstance(deeper := self._roughly_relaxed(), Status):
                break
            x = deeper.x
        found = self._with_integers_held(np.where(is_integer, np.ceil(x - _WHOLE), x))
        return found if found is not None and self._is_a_gain(found) else None

    def _roughly_relaxed(self) -> Proposal | Status:
        return self._relaxed(lambda proposal: proposal.gaps.max(initial=0) < 1e-4)

    def _best_assignment(self, may_pause: bool, switches: list[Ints]) -> Proposal | Status:
        subproblem, is_integer = self.subproblem, self.subproblem.problem.host.integer
        best: Proposal | None = None
        seen = set()
        while True:
            solution = self.master.solve(integer=True)
            if solution.status is not Status.OPTIMAL:
                return best or solution.status
            bound = solution.objective - subproblem.baseline
            if best is not None and self._objective(best) <= bound + 1e-9:
                return best
            rounded = self._separated(solution, None)
            x = np.where(is_integer, np.round(rounded.x), rounded.x)
            is_known = rounded.is_exact or tuple(x[is_integer].tolist()) in seen
            seen.add(tuple(x[is_integer].tolist()))
            if (polished := self._with_integers_held(x)) is not None:
                best = min(best or polished, polished, key=self._objective)
            if best is not None and self.master.was_cut_short:
                return best
            if is_known:
                if best is not None and self._objective(best) <= bound + 1e-6 * (
                    subproblem.cost_size + abs(bound)
                ):
                    return best
                # The master's solution was nearly whole, and a big-M made use of the difference.
                switch = (
                    rule_out(subproblem, x[is_integer])
                    if len(switches) < _MOST_RULED_OUT
                    else np.empty(0, int)
                )
                if not len(switch):
                    self.master.was_imprecise = True
                    return best or rounded._replace(x=x)
                switches.append(switch)
            # A long search moves to what it has found, so that a time limit does not lose it.
            if (
                may_pause
                and best is not None
                and len(seen) >= _ASSIGNMENTS_PER_STEP
                and self._is_a_gain(best)
            ):
                return best._replace(is_exact=False)

    def _is_a_gain(self, proposal: Proposal) -> bool:
        at_center = self.subproblem.penalties @ self.subproblem.violations
        gain = at_center - self._objective(proposal)
        return not proposal.violations.any() and gain > max(1e-4, self.least_gain)

    def _with_integers_held(self, x: Floats) -> Proposal | None:
        subproblem, is_integer = self.subproblem, self.subproblem.problem.host.integer
        self.master.set_bounds(
            np.where(is_integer, x, subproblem.lower), np.where(is_integer, x, subproblem.upper)
        )
        found = self._relaxed(None)
        self.master.set_bounds(subproblem.lower, subproblem.upper)
        return found._replace(x=np.where(is_integer, x, found.x)) if isinstance(found, Proposal) else None

    def _objective(self, proposal: Proposal) -> float:
        return proposal.cost_change + self.subproblem.penalties @ proposal.violations

    def _relaxed(self, good_enough: Callable[[Proposal], bool] | None) -> Proposal | Status:
        previous, self._rounds_before = None, self.rounds
        while True:
            solution = self.master.solve(integer=False)
            if solution.status is not Status.OPTIMAL:
                return solution.status
            proposal = self._separated(solution, self.master.duals())
            # A cut that moves nothing lies within the master's own tolerance.
            stalled = previous is not None and np.array_equal(previous, proposal.x)
            if stalled or proposal.is_exact or (good_enough is not None and good_enough(proposal)):
                return proposal
            previous = proposal.x

    def _are_cuts_slow(self) -> bool:
        if self.subproblem.problem.host.integer.any():
            return self.rounds - self._rounds_before > _ROUNDS_WITH_INTEGERS
        return self.rounds > _ROUNDS_OF_PLAIN_CUTS

    def _resolution(self, violations: Floats) -> Floats:
        subproblem = self.subproblem
        return (0.5 * subproblem.margins / subproblem.units + 1e-9 * violations)[: subproblem.risk_count]

    def _separated(self, solution: Solution, duals: Duals | None) -> Proposal:
        """Compare a solution with the convex models, and add the cuts that it violates."""
        subproblem, risk_count = self.subproblem, self.subproblem.risk_count
        if not np.isfinite(solution.values).all():
            raise SubsolverError(f"{self.master.name} returned values that are not finite.")
        x = np.clip(solution.values[: len(subproblem.lower)], subproblem.lower, subproblem.upper)
        levels = solution.values[subproblem.violation_columns]
        violations = np.maximum(0, levels + self.shifts)
        cuts = [model.cut(x) for model in subproblem.models]
        risks = (
            np.array([cut.tail.superquantile for cut in cuts]) + subproblem.margins[:risk_count]
        ) / subproblem.units[:risk_count]
        gaps = np.maximum(0, risks - levels[:risk_count])
        violated = (gaps > self._resolution(violations)).nonzero()[0].tolist()
        self.rounds += 1
        for risk in violated:
            cut = cuts[risk]
            if self._is_written[risk] or self._are_cuts_slow():
                self.write_out_doubtful(risk, cut)
            subproblem.risk_rows[risk].add_cut(cut, x)
            at_zero = cut.tail.superquantile - cut.slope @ x[subproblem.models[risk].variables]
            self.cuts[risk].append((cut.slope, at_zero))

        multipliers = None
        if duals is not None:
            multipliers = np.maximum(0, subproblem.penalties - duals.columns[subproblem.violation_columns])
        cost_change = solution.objective - subproblem.baseline - subproblem.penalties @ levels
        return Proposal(x, float(cost_change), violations, risks, gaps, not violated, multipliers, duals)
