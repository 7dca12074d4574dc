"""Whether to accept a trial point, and how far to go on in its direction."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_sborm.algorithm.core.point import Point, linear_violations
from pyomo_sborm.algorithm.search.state import Search
from pyomo_sborm.algorithm.subproblem.cutting_planes import Proposal
from pyomo_sborm.algorithm.subproblem.local_model import LocalModel
from pyomo_sborm.algorithm.trust_region.step import Aim, Step
from pyomo_sborm.arrays import Floats
from pyomo_sborm.evaluation.statistics.tail import tail_of

_LONGEST_CYCLE = 200
# In a nonlinear row's unit.
_MENDABLE = 1e-3


def ratio_of(step: Step, trial: Point) -> float:
    """The actual decrease of the merit function, as a share of the predicted one."""
    if step.aim is Aim.NEGLIGIBLE:  # a probe that has been seen to gain, or a repair too small for the merit
        return 1.0 if step.local.center.meets_constraints or trial.meets_constraints else -1.0
    return (step.merit(step.local.center) - step.merit(trial)) / step.predicted


def blames_samples(step: Step, proposal: Proposal, trial: Point) -> bool:
    """Whether a failure owes much to samples that the model lacked, and not just to curvature."""
    local, risks = step.local, step.local.risk_count
    on_active = [
        tail_of(values.values[own.active], own.weights, own.target).superquantile
        for values, own in zip(trial.on_pools, (model.linearization for model in local.models))
    ]
    lacking = (trial.superquantiles - on_active) / local.units[:risks]
    missed = local.excess(trial)[:risks] - proposal.risks
    return bool(step.weights[:risks] @ (lacking - 0.2 * missed) > 0)


class Watchdog:
    """The merit function changes with the center, so it alone allows cycles. If steps lead to a point that an
    earlier center beats in cost and in every violation, the search goes back there, with higher weights."""

    def __init__(self) -> None:
        #: In the user's units.
        self.least_weights: Floats | float = 0.0
        self._left: list[_Departure] = []

    def setback(self, step: Step, length: float, moved: Point) -> tuple[Floats, float] | None:
        """Note an accepted step. Gives the center to go back to, if any, and the length of the step from
        it."""
        local, here, there = step.local, _criteria(step.local.center), _criteria(moved)
        self._left.append(
            _Departure(here, local.center.x, length, step.weights * local.cost_unit / local.units)
        )
        # A cycle may only approach the points that it repeats.
        there = there + 0.01 * np.abs(there - here)
        for age in range(2, 1 + min(len(self._left), _LONGEST_CYCLE) * (step.aim is not Aim.NEGLIGIBLE)):
            if ((former := self._left[-age]).criteria <= there).all():
                lowest = np.min([departure.weights for departure in self._left[-age:]], axis=0)
                self.least_weights = np.maximum(self.least_weights, 4 * lowest)
                del self._left[-age:]
                return former.x, former.length
        return None


class _Departure(NamedTuple):
    criteria: Floats
    x: Floats
    length: float
    weights: Floats


def _criteria(point: Point) -> Floats:
    return np.append(np.maximum(0, np.concatenate([point.superquantiles, point.inequalities])), point.cost)


def extended(search: Search, step: Step, proposal: Proposal, trial: Point, most_doublings: int) -> Point:
    """Double the step while that pays, where the model, an upper bound, was too cautious."""
    local, center, host = step.local, step.local.center, search.problem.host
    inequalities = local.host_values_at(trial.x)[: local.inequality_count] / local.units[local.risk_count :]
    caution = step.weights @ (np.concatenate([proposal.risks, inequalities]) - local.excess(trial))
    gain = (center.cost - trial.cost) / local.cost_unit
    best = trial
    for doublings in range(1, 1 + most_doublings * (gain > 0 and bool(caution > 0.1 * gain))):
        x = np.clip(center.x + 2**doublings * (trial.x - center.x), host.lower, host.upper)
        further = search.evaluate(x, local.scales)
        # Far from the center the merit function misjudges violations, so they may not grow by much.
        if (
            further is None
            or step.merit(further) >= step.merit(best)
            or (further.superquantiles > np.maximum(best.superquantiles, 0.1 * further.buffers)).any()
            or _strays(local, further, best)
        ):
            break
        best = further
    return best


def beyond_a_snag(search: Search, step: Step, least_gain: float) -> Floats | None:
    """A negligible step may have been stopped by one sample, whose gate has another member to turn to.

    Gives a design further the same way, if that gains.
    """
    center, host, saving = step.local.center, search.problem.host, -step.proposal.cost_change
    if not search.problem.has_parallel_gates or saving <= 1e-3 * least_gain:
        return None
    for stretch in (2, 8):
        along = stretch * least_gain / saving * (step.proposal.x - center.x)
        further = search.evaluate(np.clip(center.x + along, host.lower, host.upper), center.scales)
        if (
            further is not None
            and not _strays(step.local, further, center)
            # A limit state with a ceiling, such as a lifetime's, is cheap to violate from afar.
            and (further.superquantiles <= np.maximum(center.superquantiles, 0.1 * center.buffers)).all()
            and step.merit(center) - step.merit(further) > least_gain
        ):
            return further.x
    return None


def _strays(local: LocalModel, further: Point, near: Point) -> bool:
    """Whether a point beyond the model's step is off the host's rows, by more than the next step mends."""
    linear = [linear_violations(p.host, p.x, local.scales).max(initial=1e-3) for p in (further, near)]
    bent = [local.excess(p)[local.risk_count :].max(initial=_MENDABLE) for p in (further, near)]
    if local.inequality_count < len(near.inequalities):  # the master keeps those rows exact
        return further.host_violation > max(1e-3, near.host_violation)
    return bool(linear[0] > linear[1] or bent[0] > bent[1])
