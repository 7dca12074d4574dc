"""Each penalized function's own penalty.

The master's penalties are high, so a step first reduces the modelled violation and only then the
cost. Steps are judged with weights just above the multipliers, which gives the same step but does
not punish the slight curvature of a constraint that is being followed.
"""

from __future__ import annotations

import numpy as np

from pyomo_sborm.algorithm.core.point import Point
from pyomo_sborm.algorithm.subproblem.cutting_planes import Proposal
from pyomo_sborm.algorithm.subproblem.subproblem import INITIAL_PENALTY, Subproblem
from pyomo_sborm.arrays import Bools, Floats

_GROWTH = 100.0
# Host rows win over targets in the end, so that an infeasible host is told from an unreachable target.
_HIGHEST_FOR_TARGETS = 1e7
_HIGHEST_FOR_HOST = 1e9
_LAST_DISCOUNT = 1e8
_IDLE_WEIGHT = 2.0
_WIDEST_MARGIN = 1e-5


class Penalties:
    def __init__(self, subproblem: Subproblem) -> None:
        self._subproblem = subproblem
        risks, sides = subproblem.risk_count, subproblem.inequality_count
        self._highest = np.repeat([_HIGHEST_FOR_TARGETS, _HIGHEST_FOR_HOST], [risks, sides])
        self._opposite = np.concatenate([np.arange(risks), risks + subproblem.problem.host.opposite[:sides]])
        # These are in the user's units, which outlast a move of the subproblem.
        self._multipliers = np.zeros(subproblem.count)
        self._in_curvature = self._multipliers
        self._least_weights = self._multipliers
        self._may_fall = True
        self._has_ignored_cost = False
        self._is_excessive = np.zeros(subproblem.count, bool)

    def weights(self, proposal: Proposal) -> Floats:
        penalties = self._subproblem.penalties
        if proposal.multipliers is None:
            return penalties
        multipliers = np.maximum(proposal.multipliers, proposal.multipliers[self._opposite])
        wanted = np.where(multipliers > 1e-9, 2 * multipliers, _IDLE_WEIGHT)
        least = self._least_weights * self._to_subproblem()
        if self._may_fall:
            least = np.minimum(least / 2, 8 * wanted)
        return np.minimum(penalties, np.maximum(wanted, least))

    def remember(self, weights: Floats) -> None:
        self._least_weights = weights / self._to_subproblem()

    def stop_falling(self) -> None:
        """From now on weights only rise, which rules out cycles at some cost in speed."""
        self._may_fall = False

    def for_curvature(self) -> Floats:
        self._in_curvature = self._multipliers
        return self._multipliers

    def learn(self, proposal: Proposal) -> bool:
        """Note the multipliers. True if those behind the current curvature were far larger."""
        if proposal.multipliers is not None:
            self._multipliers = proposal.multipliers / self._to_subproblem()
            is_met = not (proposal.violations.any() or self._subproblem.violations.max(initial=0) > 1e-3)
            self._is_excessive = is_met & (_GROWTH**2 * proposal.multipliers < self._subproblem.penalties)
        return bool(((self._in_curvature - 10 * self._multipliers) * self._to_subproblem() > 1).any())

    def relax(self) -> None:
        """Lower the penalties that have become far higher than they need be, which costs precision."""
        penalties = self._subproblem.penalties
        self._subproblem.penalties = np.where(
            self._is_excessive, np.maximum(INITIAL_PENALTY, penalties / _GROWTH), penalties
        )
        self._is_excessive[:] = False

    def steer(self, violations: Floats, proposal: Proposal) -> bool:
        """Raise the penalties if the master chose to violate more than the center does."""
        grown = proposal.violations - violations
        return bool(self._subproblem.penalties @ grown > 1e-3) and self._raise(grown > 0)

    def escalate(self, point: Point, proposal: Proposal) -> bool:
        """At a stationary point that is infeasible, press harder. False if nothing is left to try."""
        subproblem = self._subproblem
        excess = subproblem.excess(point)
        if (
            proposal.violations.max(initial=0) <= 0.1 * subproblem.relative_margin
            and excess.max(initial=0) < _WIDEST_MARGIN
        ):
            # The master sees no violation, so its own precision is to blame.
            subproblem.relative_margin *= 10
            return subproblem.relative_margin <= _WIDEST_MARGIN
        if self._raise((excess > 0) | (proposal.violations > 0)):
            return True
        is_untried = not self._has_ignored_cost and bool((point.superquantiles > 0).any())
        self._has_ignored_cost = True
        subproblem.cost_discount = _LAST_DISCOUNT if is_untried else subproblem.cost_discount
        return is_untried

    def _raise(self, which: Bools) -> bool:
        penalties = self._subproblem.penalties
        which = which & (penalties < self._highest)
        self._subproblem.penalties = np.where(
            which, np.minimum(self._highest, _GROWTH * penalties), penalties
        )
        self._is_excessive[:] = False
        return bool(which.any())

    def _to_subproblem(self) -> Floats:
        return self._subproblem.units / self._subproblem.cost_unit
