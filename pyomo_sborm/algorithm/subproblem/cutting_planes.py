"""Solves a subproblem by adding cuts of its convex models to the master problem (Kelley's method)."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_sborm.algorithm.masters.master import Duals, Master, Solution, Status
from pyomo_sborm.algorithm.subproblem.convex_model import Binding, ConvexModel, Cut
from pyomo_sborm.algorithm.subproblem.group_rows import GroupRows
from pyomo_sborm.algorithm.subproblem.subproblem import Subproblem
from pyomo_sborm.arrays import Floats
from pyomo_sborm.errors import SubsolverError

# When cuts alone have not settled a solve in so many rounds, doubtful samples are written out.
# Written samples slow an integer program, so it waits longer.
_ROUNDS_OF_PLAIN_CUTS, _ROUNDS_WITH_INTEGERS = 8, 40
# A solver's values this near a bound, relative to their scale, are at the bound.
_ROUNDING = 1e-11
# A cut may fall short by half its margin, but a steep limit state's margin must not excuse the others.
_WIDEST_GAP = 1e-7


class Proposal(NamedTuple):
    """A solution of the master. All but `x` and `duals` are in the subproblem's units."""

    x: Floats
    #: The master's objective, and the cost in it, less their values at the center.
    objective: float
    cost_change: float
    #: Of the penalized functions, as far as the master's cuts see them, without margins.
    violations: Floats
    #: The convex models' values at `x`, without margins.
    risks: Floats
    #: How far the cuts fall short of those.
    gaps: Floats
    is_exact: bool
    multipliers: Floats | None
    duals: Duals | None


class CutPool:
    """The cuts of linear series systems, which hold at every center. Each is a slope and a value at zero."""

    def __init__(self, count: int) -> None:
        self._cuts: list[list[tuple[Floats, float, float]]] = [[] for _ in range(count)]
        #: In place of those, for series systems with many limit states: the last rows, with their duals.
        self._groups: dict[int, tuple[GroupRows, Floats]] = {}

    def note_duals(self, subproblem: Subproblem, duals: Duals) -> None:
        for risk, rows in enumerate(subproblem.risk_rows):
            if isinstance(rows, GroupRows):
                self._groups[risk] = rows, duals.rows

    def add(self, risk: int, model: ConvexModel, cut: Cut) -> None:
        function = model.linearization.function
        if function.circuit.is_series and not len(function.program.nonlinear):
            at_zero = (
                cut.tail.shares @ (model.values - model.margins)[cut.critical]
                - cut.subgradient @ model.origin
            )
            rounding = 1e-15 * np.abs(cut.subgradient) @ np.abs(model.origin)
            self._cuts[risk].append((cut.subgradient, at_zero, rounding))

    def restore(self, subproblem: Subproblem) -> None:
        """Write the tightest cuts, and forget the others."""
        local = subproblem.local
        for risk, (model, cuts) in enumerate(zip(local.models, self._cuts)):
            if isinstance(rows := subproblem.risk_rows[risk], GroupRows) and risk in self._groups:
                former, duals = self._groups[risk]
                rows.restore(former.lesson(duals))
            # A cut from a far larger center is too coarse here.
            cuts = self._cuts[risk] = [cut for cut in cuts if cut[2] < 1e-10 * local.units[risk]]
            if not cuts:
                continue
            slopes, offsets, _ = map(np.array, zip(*cuts))
            values = offsets + slopes @ model.origin
            # Integer programs need the cuts far from the center too, and pay dearly to find them again.
            most = None if local.problem.host.integer.any() else 2 * len(model.variables) + 10
            tightest = np.argsort(-values, kind="stable")[:most]
            self._cuts[risk] = [cuts[cut] for cut in tightest]
            rows.add_planes(slopes[tightest], values[tightest], local.errors)


class CuttingPlanes:
    def __init__(self, subproblem: Subproblem, master: Master, pool: CutPool) -> None:
        self.subproblem = subproblem
        self.master = master
        self.rounds = 0
        self._pool = pool
        #: A cut that is violated though it has been added lies within the master's own tolerance.
        self._added: set[tuple[int, int, int]] = set()
        self._has_news = True
        self._rounding = _ROUNDING * np.minimum(subproblem.local.scales, 1)
        host = subproblem.local.problem.host
        self._exact = np.array([np.zeros(len(host.lower)), host.lower, host.upper])
        master.start_from(subproblem.local.center.x)
        pool.restore(subproblem)

    def solve(
        self, good_enough: Callable[[Proposal], bool] | None = None, patient: bool = False
    ) -> Proposal | Status:
        """The optimum with integers relaxed, or a proposal that is `good_enough`, or why there is none."""
        last_plain_round = self.rounds + _ROUNDS_WITH_INTEGERS if patient else _ROUNDS_OF_PLAIN_CUTS
        while True:
            solution = self.master.solve(integer=False)
            if solution.status is not Status.OPTIMAL:
                return solution.status
            proposal = self.separate(solution, self.master.duals(), self.rounds >= last_plain_round)
            if proposal.is_exact or not self._has_news or (good_enough is not None and good_enough(proposal)):
                return proposal

    def separate(
        self, solution: Solution, duals: Duals | None = None, cuts_are_slow: bool = False
    ) -> Proposal:
        """Compare a solution with the convex models, and add the cuts that it violates."""
        subproblem, local = self.subproblem, self.subproblem.local
        if not np.isfinite(solution.values).all():
            raise SubsolverError(f"{self.master.name} returned values that are not finite.")
        x, risk_count = solution.values[: len(local.scales)].copy(), local.risk_count
        is_near = np.abs(x - self._exact) < self._rounding
        for exact, where in zip(self._exact, is_near) if is_near.any() else ():
            np.copyto(x, exact, where=where)
        x = np.minimum(np.maximum(x, subproblem.lower), subproblem.upper)
        local.problem.host.clear_outside_windows(x)
        levels = solution.values[subproblem.violation_columns]
        violations, risks, gaps = np.maximum(0, levels), np.empty(risk_count), np.empty(risk_count)
        self.rounds += 1
        self._has_news, is_exact = False, True
        for risk, (model, unit, level) in enumerate(zip(local.models, local.units.tolist(), levels.tolist())):
            cut = model.cut(x)
            raised, margin = cut.tail.superquantile / unit, model.margin_of(cut) / unit
            violation, gap = max(level - margin, 0), max(raised - level, 0)
            # The margin of a steep limit state can hide the violation of another.
            if level > 0 and margin > 1e-3 * level:
                violation = min(max(model.without_margins(cut) / unit, 0), level)
            violations[risk], risks[risk], gaps[risk] = violation, raised - margin, gap
            # The last two terms are rounding.
            if gap > min(0.5 * margin, _WIDEST_GAP) + 1e-9 * violation + 1e-13:
                is_exact = False
                self._add(risk, cut, solution, cuts_are_slow)

        multipliers = None
        if duals is not None:
            self._pool.note_duals(subproblem, duals)
            multipliers = np.maximum(0, subproblem.penalties - duals.columns[subproblem.violation_columns])
        objective = solution.objective - subproblem.baseline
        cost_change = float(objective - subproblem.penalties @ levels)
        return Proposal(x, objective, cost_change, violations, risks, gaps, is_exact, multipliers, duals)

    def _add(self, risk: int, cut: Cut, solution: Solution, cuts_are_slow: bool) -> None:
        rows = self.subproblem.risk_rows[risk]
        if isinstance(rows, GroupRows) and rows.refine(cut, solution.values, cuts_are_slow):
            self._has_news = True
            return
        # The last piece counts only in part.
        key = risk, hash(np.sort(cut.critical).tobytes()), int(cut.critical[-1])
        if key in self._added:
            return
        self._added.add(key)
        self._has_news = True
        if isinstance(rows, GroupRows):
            rows.add_cut(cut)
            return
        has_tails = self.master.prefers_whole_model and rows.write_out_tails(cut)
        if not has_tails and (cuts_are_slow or rows.has_written_samples):
            self.write_out_doubtful(risk, cut)
        rows.add_cut(cut)
        self._pool.add(risk, self.subproblem.local.models[risk], cut)

    def write_out_doubtful(self, risk: int, far: Cut | None = None) -> None:
        """Make the master exact near the center, in as many samples as can tie at a vertex and more."""
        local, rows = self.subproblem.local, self.subproblem.risk_rows[risk]
        model, host, x = local.models[risk], local.problem.host, local.center.x
        free = int(((host.lower < x) & (x < host.upper))[model.variables].sum())
        if rows.write_out_doubtful(model.at_center, far, 20 + (3 * free if far is None else free)):
            rows.add_cut(model.at_center)

    def bindings(self, proposal: Proposal) -> list[Binding | None]:
        """What holds the proposal back, for each system that is nonlinear."""
        local = self.subproblem.local
        return [
            rows.binding(proposal.duals.rows, local.scales)
            if proposal.duals is not None and len(model.linearization.function.program.nonlinear)
            else None
            for model, rows in zip(local.models, self.subproblem.risk_rows)
        ]

    def price_of_margins(self, proposal: Proposal) -> float:
        """How much lower the master's optimum would be with no margins."""
        if (duals := proposal.duals) is None:
            return 0.0
        return sum(rows.price_of_margins(duals.rows) for rows in self.subproblem.risk_rows)
