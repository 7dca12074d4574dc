"""What the noise of black boxes, such as their rounding, means for the steps.

A gain within the noise cannot be told from none, so the noise is the tolerance. A step that just mends a
violation within the noise may change nothing, so the steps aim below zero by a margin.
"""

from __future__ import annotations

from typing import NamedTuple

from pyomo_sborm.algorithm.core.point import Point
from pyomo_sborm.algorithm.trust_region.step import Step

# Enough samples to measure noise on.
_PROBED = 32
# In standard deviations: one step of a rounding, which a repair may have to climb.
_SPAN = 12**0.5
# Of the cost. Where noise hides more, searches were seen to halt several percent too high.
_MOST_FOR_A_CLAIM = 0.003


class Noise(NamedTuple):
    #: The share of the cost that it hides.
    worth: float = 0.0
    #: Its standard deviation, in the systems' units.
    level: float = 0.0

    @classmethod
    def at(cls, step: Step) -> Noise:
        """Zero unless the step has prices to value it by."""
        local, prices = step.local, step.proposal.multipliers
        if prices is None or step.proposal.violations.any():
            return cls()
        linearizations = (model.linearization for model in local.models)
        deviations = [
            own.function.program.noise(own.center, own.features[:, :_PROBED]).max() for own in linearizations
        ]
        levels = deviations / local.units[: local.risk_count]
        return cls(float(prices[: local.risk_count] @ levels) / local.cost_size, float(levels.max(initial=0)))

    def margin_at(self, center: Point) -> float:
        return self.level * (1 if center.meets_constraints else _SPAN)

    @property
    def allows_a_claim(self) -> bool:
        return self.worth <= _MOST_FOR_A_CLAIM
