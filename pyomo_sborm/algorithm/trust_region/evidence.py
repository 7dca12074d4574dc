"""What the solution of a subproblem says of the problem itself: a bound, prices, and a cost to expect."""

from __future__ import annotations

import numpy as np

from pyomo_sborm.algorithm.core.outcome import Sensitivities
from pyomo_sborm.algorithm.core.point import Point
from pyomo_sborm.algorithm.search.state import LowerBound
from pyomo_sborm.algorithm.trust_region.step import Aim, Step, StepSolver

# Margins of safety cost far less than this share of the cost, unless a target is all but out of reach.
DEAREST_MARGINS = 1e-5
# In sizes. Further from the center the master is badly scaled, and HiGHS has been seen to stop short.
_FARTHEST = 100.0


def lower_bound(step: Step, solver: StepSolver, tolerance: float) -> LowerBound | None:
    """The master of a convex problem is a relaxation of it, if no variable is held back by the trust
    region."""
    local, proposal = step.local, step.proposal
    if (
        not local.problem.is_convex
        or step.aim not in (Aim.MERIT, Aim.NEGLIGIBLE)
        or solver.worth_of_edge(proposal)
    ):
        return None
    if (np.abs(proposal.x - local.center.x) > _FARTHEST * local.scales).any():
        return None
    price = solver.planes.price_of_margins(proposal)
    gap = tolerance * local.cost_size + min(2 * price, DEAREST_MARGINS * local.cost_size)
    value = local.center.cost + (proposal.objective - price) * local.cost_unit
    return LowerBound(value, local.cost_unit, gap * local.cost_unit)


def has_master_failed(step: Step, noise: float) -> bool:
    """Whether it answered with a worse solution than the center, or promises a gain that cuts did not
    settle. `noise` is the share of the cost that the margin for noise takes."""
    missed = step.weights[: step.local.risk_count] @ step.proposal.gaps
    promised, rounding = step.predicted + missed, max(10 * DEAREST_MARGINS, 2 * noise) * step.local.cost_size
    return bool(promised < -rounding or min(promised, missed) > rounding)


def sensitivities(step: Step, point: Point) -> Sensitivities | None:
    """With the multiplier u of a superquantile Q and its quantile q,  d cost / d target = -u (Q - q) /
    target."""
    local, duals, multipliers = step.local, step.proposal.duals, step.proposal.multipliers
    if duals is None or multipliers is None:
        return None
    prices, risks = multipliers * local.cost_unit / local.units, local.risk_count
    return Sensitivities(
        local.cost_unit * duals.rows[: len(point.host.row_lower)],
        -prices[risks:] if duals.inequalities is None else local.cost_unit * duals.inequalities,
        -prices[:risks] * point.buffers / local.problem.targets,
        prices[:risks],
    )


def estimated_cost(step: Step, point: Point, length: float) -> float:
    """What the cost would come to once the point's violations were mended, and its slack within `length`
    used."""
    local, multipliers = step.local, step.proposal.multipliers
    excess, prices = local.excess(point), step.weights / 2 if multipliers is None else multipliers
    prices = np.where(excess > 0, np.maximum(prices, step.weights / 8), np.minimum(prices, local.cost_size))
    return point.cost + local.cost_unit * float(prices @ np.maximum(excess, -length))
