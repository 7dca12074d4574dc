"""Says, before a solve, what a black box of one sample without a budget is about to cost."""

from __future__ import annotations

import logging
import time
from contextlib import suppress

import numpy as np

from pyomo_sborm.algorithm.core.outcome import Outcome, Stop
from pyomo_sborm.algorithm.search.job import Job
from pyomo_sborm.algorithm.search.state import Search
from pyomo_sborm.algorithm.strategies.strategy import Strategy
from pyomo_sborm.arrays import Floats
from pyomo_sborm.errors import EvaluationError
from pyomo_sborm.evaluation.progress import duration
from pyomo_sborm.evaluation.remote import ExecutorRunner
from pyomo_sborm.evaluation.system import System
from pyomo_sborm.evaluation.tally import tallying

logger = logging.getLogger("pyomo_sborm")

# Counted on nine models of 1 to 10 variables, and right within a factor of two there: the sweeps, and the
# calls on the pool for the first variable and for each other. A conventional target takes twice as many.
_SWEEPS, _CALLS_FOR_FIRST, _CALLS_FOR_OTHERS = 3.5, 20, 100
_SPARE_IN_POOL = 1500
# An adaptive solve took as many runs as one on so many plain samples.
_ADAPTIVE_SAMPLES = 150_000
# So long a solve is worth a warning even if there is no log.
_LONG_SECONDS = 600


class RunForecast(Strategy):
    """It times the box on two samples at the start, and changes nothing."""

    @staticmethod
    def applies(job: Job) -> bool:
        return any(map(_names, job.problem.all_systems))

    def __call__(self, job: Job, start: Floats) -> Outcome:
        # The search will meet the same error or limit, and say what it means.
        with tallying() as counts, suppress(EvaluationError, Stop):
            if (x := Search(job, start).first_design()) is not None:
                self._forecast(job, job.problem.kinks.completed(x))
        outcome = self.inner(job, start)
        outcome.counts.update(counts)
        return outcome

    def _forecast(self, job: Job, x: Floats) -> None:
        problem, runs, seconds = job.problem, 0.0, 0.0
        for k, system in enumerate(problem.all_systems):
            if _names(system):
                size = _ADAPTIVE_SAMPLES if k in problem.adaptive else system.samples.size
                tail = problem.targets[k] if k < len(problem.systems) else 1.0
                pool = min(size, _SPARE_IN_POOL + 2 * tail * size)
                calls = _CALLS_FOR_FIRST + _CALLS_FOR_OTHERS * max(
                    0, len(system.function.program.variables) - 1
                )
                own = (
                    (_SWEEPS * size + calls * pool) * (1 + (k in problem.conventional)) * job.settings.starts
                )
                runs, seconds = runs + own, seconds + own * _seconds_per_run(system, x)
        seconds /= job.runner.slots if isinstance(job.runner, ExecutorRunner) else 1
        names = " and ".join(dict.fromkeys(name for system in problem.all_systems for name in _names(system)))
        text = f"black box {names}: expect about {float(f'{runs:.1g}'):,.0f} runs, and {duration(seconds)}."
        if min(seconds, job.limits.seconds_left) > _LONG_SECONDS:
            text += " With budget= a surrogate would take a few hundred runs."
            logger.warning("sborm, %s", text)
        self.note(f"  {text}")


def _names(system: System) -> list[str]:
    signatures = (box.signature for box in system.function.program.boxes)
    return [f"'{each.name}'" for each in signatures if not (each.vectorized or each.has_budget)]


def _seconds_per_run(system: System, x: Floats) -> float:
    """The quicker of two, since the first may have to start a worker or load a library."""
    program, seconds = system.function.program, np.inf
    for sample in range(min(2, system.samples.size)):
        began = time.perf_counter()
        program.values(x, program.features(system.samples.read(sample, sample + 1, system.function.columns)))
        seconds = min(seconds, time.perf_counter() - began)
    # A point that is in a record is only looked up.
    ledgers = [box.signature.ledger for box in program.boxes if not box.signature.has_budget]
    return max(seconds, sum(ledger.runs[-1].seconds for ledger in ledgers if ledger and ledger.runs))
