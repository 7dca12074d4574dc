"""The strategy for conventional targets."""

from __future__ import annotations

from pyomo_sborm.algorithm.core.outcome import Outcome
from pyomo_sborm.algorithm.search.job import Job
from pyomo_sborm.algorithm.strategies.strategy import Strategy
from pyomo_sborm.arrays import Floats
from pyomo_sborm.errors import ModelingError


class Conventional(Strategy):
    @staticmethod
    def applies(job: Job) -> bool:
        return bool(job.problem.conventional)

    def __call__(self, job: Job, start: Floats) -> Outcome:
        raise ModelingError("A ReliabilityConstraint can be evaluated, but not solved.")
