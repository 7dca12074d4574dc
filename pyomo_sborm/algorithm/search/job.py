"""Everything that a search needs but its start."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from pyomo_sborm.algorithm.core.limits import Limits
from pyomo_sborm.algorithm.core.outcome import Iteration
from pyomo_sborm.algorithm.core.problem import Problem
from pyomo_sborm.algorithm.core.settings import Settings
from pyomo_sborm.algorithm.masters.highs import HighsMaster
from pyomo_sborm.algorithm.masters.master import Master
from pyomo_sborm.evaluation.runner import Runner


@dataclass(frozen=True)
class Job:
    problem: Problem
    settings: Settings
    runner: Runner
    limits: Limits
    #: Makes the master problem for a Pyomo subsolver. None stands for HiGHS.
    external_master: Callable[[], Master] | None = None
    observer: Callable[[Iteration], None] | None = None
    #: Whether HiGHS searches first, and the external master only finishes.
    leads_with_highs: bool = False
    #: Whether the start is the answer to a problem that differs little from this one.
    is_warm: bool = False
    #: Whether a warm start is only to be mended, with no search for a better place.
    stays_near: bool = False

    def new_master(self, keeps_integers: bool = True) -> Master:
        return (
            self.new_highs_master(keeps_integers) if self.external_master is None else self.external_master()
        )

    def new_highs_master(self, keeps_integers: bool = True) -> Master:
        options = self.settings.subsolver_options if self.external_master is None else {}
        return HighsMaster(self.problem.host, options, self.limits, keeps_integers)
