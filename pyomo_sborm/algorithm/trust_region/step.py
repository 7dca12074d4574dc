"""One step: the subproblem solved inside a trust region, as exactly as is worthwhile.

A step is judged on the exact penalty function, in the subproblem's units,

    merit(x) = cost(x) + sum over j of weight[j] * max(0, f[j](x)).

The master's penalties are high, so that a step first reduces the violation. The weights are twice the
multipliers, which gives the same step, and does not punish the curvature of a constraint that is being
followed.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from pyomo_sborm.algorithm.core.point import Point
from pyomo_sborm.algorithm.masters.master import Status
from pyomo_sborm.algorithm.subproblem.cutting_planes import CuttingPlanes, Proposal
from pyomo_sborm.algorithm.subproblem.local_model import LocalModel
from pyomo_sborm.algorithm.trust_region.parameters import TrustRegionParameters
from pyomo_sborm.arrays import Floats
from pyomo_sborm.errors import SubsolverError

# The weight of a constraint that has no multiplier. Those of binding ones are near this.
_IDLE_WEIGHT = 2.0
# A smaller multiplier is that of a steep member, past which a parallel gate fails by a shallow one.
_STEEP = 1e-2
# A smaller violation is within the master's tolerance.
_ROUNDING = 5e-11
_FEW_PIECES, _FEW_VARIABLES = 2000, 10


class Aim(Enum):
    #: A real decrease of the merit function.
    MERIT = auto()
    #: A decrease of the violation alone, because no penalty outweighs the cost.
    RESTORATION = auto()
    #: Too little to gain, but for any violation at the size of the tolerances.
    NEGLIGIBLE = auto()
    #: The center is infeasible, and no step reduces the violation.
    STUCK = auto()


@dataclass(frozen=True)
class Step:
    local: LocalModel
    proposal: Proposal
    aim: Aim
    weights: Floats
    #: The decrease of the merit function according to the model.
    predicted: float
    is_on_the_edge: bool

    def merit(self, point: Point) -> float:
        change = (point.cost - self.local.center.cost) / self.local.cost_unit
        return (self.aim is not Aim.RESTORATION) * change + self.penalty(point)

    def penalty(self, point: Point) -> float:
        return float(self.weights @ np.maximum(0, self.local.excess(point)))


class StepSolver:
    """Solves one subproblem. `stretch` is how many radii each variable may move."""

    def __init__(
        self,
        planes: CuttingPlanes,
        parameters: TrustRegionParameters,
        stretch: Floats,
        tolerance: float,
        least_weights: Floats | float,
    ) -> None:
        self.planes = planes
        self.subproblem = planes.subproblem
        self._local = local = planes.subproblem.local
        self._parameters = parameters
        self._stretch = stretch
        self._is_linear = not (stretch == 1).any()
        self._priorities = self.subproblem.penalties / self.subproblem.penalties.min(initial=np.inf)
        self._least_weights = least_weights * local.units / local.cost_unit
        risks, opposite = local.risk_count, local.problem.host.opposite[: local.inequality_count]
        self._opposite = np.concatenate([np.arange(risks), risks + opposite])
        self._least_multipliers = np.full(local.count, 1e-9)
        self._least_multipliers[:risks] = [
            1e-9 if model.linearization.function.circuit.is_series else _STEEP for model in local.models
        ]
        self._is_small = (
            all(model.piece_count <= _FEW_PIECES for model in local.models)
            and len(local.scales) <= _FEW_VARIABLES
        )
        self._is_loose = tolerance >= parameters.first_tolerance
        self._rises = 0
        #: A smaller decrease of the merit function is negligible.
        self.threshold = tolerance * local.cost_size + 1e-14 * abs(local.center.cost) / local.cost_unit

    def step(self, radius: float, is_first: bool) -> Step:
        """Raises the penalties until the step removes half of the violation that any step could."""
        subproblem, local = self.subproblem, self._local
        # A small problem's first step is exact, so that it is the optimum of what `sborm.linearize` writes.
        is_exact = is_first and self._is_small
        proposal = self.minimum(radius, None if is_exact else self._is_good_enough)
        at_center = self._priorities @ local.violations
        noise = _ROUNDING * self._priorities.sum()
        if self._violation(proposal) <= max(0.9 * at_center, noise):
            return self._step(proposal)

        subproblem.weigh_cost(0.0)
        safest = self.minimum(
            radius, lambda found: found.gaps.sum() <= 0.1 * (at_center - self._violation(found))
        )
        least, is_on_the_edge = (
            self._violation(safest) + safest.gaps.sum(),
            bool(subproblem.on_the_edge(safest.x).any()),
        )
        subproblem.weigh_cost(1.0)
        # A small gain that the trust region cut short says only that the variables' sizes are too small.
        least_gain = 1e-9 if is_on_the_edge else 1e-4
        if at_center > noise and least > (1 - least_gain) * at_center:
            # A start may lie where a violated function is flat. Then the cost shows a way off.
            step = self._step(proposal)
            if (
                is_first
                and not self._is_linear
                and step.aim is Aim.MERIT
                and self._violation(proposal) <= at_center + noise
            ):
                return step
            return Step(local, safest, Aim.STUCK, self._priorities, at_center - least, is_on_the_edge)
        while self._violation(proposal) > (at_center + least) / 2 + noise:
            if self._rises == self._parameters.most_penalty_rises:
                aim = Aim.RESTORATION if at_center > noise else Aim.STUCK
                return Step(local, safest, aim, self._priorities, at_center - least, is_on_the_edge)
            self._rises += 1
            subproblem.penalize(self._parameters.penalty_growth * subproblem.penalties)
            proposal = self.minimum(radius, self._is_good_enough)
        return self._step(proposal)

    def minimum(self, radius: float, good_enough: Callable[[Proposal], bool] | None) -> Proposal:
        host = self._local.problem.host
        boxed = np.where(np.isinf(host.upper - host.lower), self._parameters.linear_stretch, np.inf)
        for stretch in (self._stretch, np.minimum(self._stretch, boxed)):
            self.subproblem.restrict(radius * stretch * self._local.scales)
            found = self.planes.solve(good_enough)
            if isinstance(found, Proposal):
                return found
            if found is not Status.UNBOUNDED and self._local.center.host_violation > 1:
                raise NoStep
        raise SubsolverError(
            f"{self.planes.master.name} called a master problem infeasible or unbounded that has a solution. "
            "Check the model for extreme coefficients, or choose another subsolver."
        )

    def worth_of_edge(self, proposal: Proposal) -> float:
        """By the master's duals, what the step owes to the room that the trust region leaves."""
        if proposal.duals is None:
            return 0.0
        step, on_edge = proposal.x - self._local.center.x, self.subproblem.on_the_edge(proposal.x)
        worth = float(np.abs(proposal.duals.columns[: len(step)] * step)[on_edge].sum())
        return worth if worth > 1e-12 * self._local.cost_size else 0.0

    def _step(self, proposal: Proposal) -> Step:
        weights = self._weights(proposal)
        predicted = self._promised(proposal, weights) - self._missed(proposal, weights)
        has_moved = (np.abs(proposal.x - self._local.center.x) > 1e-13 * self._local.scales).any()
        aim = Aim.MERIT if predicted > self.threshold and has_moved else Aim.NEGLIGIBLE
        return Step(
            self._local,
            proposal,
            aim,
            weights,
            predicted,
            bool(self.subproblem.on_the_edge(proposal.x).any()),
        )

    def _weights(self, proposal: Proposal) -> Floats:
        penalties = self.subproblem.penalties
        if proposal.multipliers is None:
            return penalties
        multipliers = np.maximum(proposal.multipliers, proposal.multipliers[self._opposite])
        wanted = np.where(multipliers > self._least_multipliers, 2 * multipliers, _IDLE_WEIGHT)
        return np.minimum(penalties, np.maximum(wanted, self._least_weights))

    def _is_good_enough(self, proposal: Proposal) -> bool:
        weights = self._weights(proposal)
        promised = self._promised(proposal, weights)
        # A cut of a steep limit state has a tiny multiplier, which says nothing of the cuts that are missing.
        missed = self._missed(proposal, np.maximum(weights, 1))
        if promised <= self.threshold:
            return missed <= 0.05 * promised or self._local.center.meets_constraints
        if self._is_linear and self._local.problem.is_convex:
            return False
        if self._is_linear and self.planes.rounds <= self._parameters.exact_rounds:
            # Until the pools hold the tail, a sweep will move the optimum by more than the tolerance.
            return self._is_loose and missed <= self.threshold < promised - missed
        return missed <= self._parameters.inexactness * promised and promised - missed > self.threshold

    def _violation(self, proposal: Proposal) -> float:
        return float(self._priorities @ proposal.violations)

    def _promised(self, proposal: Proposal, weights: Floats) -> float:
        """The decrease of the merit function that the master's cuts allow."""
        return float(weights @ (self._local.violations - proposal.violations) - proposal.cost_change)

    def _missed(self, proposal: Proposal, weights: Floats) -> float:
        return float(weights[: len(proposal.gaps)] @ proposal.gaps)


class NoStep(Exception):
    """The center is off the rows that the master holds, and the master finds no way back."""
