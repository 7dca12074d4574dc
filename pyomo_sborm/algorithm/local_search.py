"""One search, from one start to its outcome."""

from __future__ import annotations

from pyomo_sborm.algorithm import verdict
from pyomo_sborm.algorithm.core.outcome import Ending, Outcome, Stop
from pyomo_sborm.algorithm.methods import METHODS
from pyomo_sborm.algorithm.search.job import Job
from pyomo_sborm.algorithm.search.state import Search
from pyomo_sborm.arrays import Floats
from pyomo_sborm.evaluation.tally import tallying


def search_from(job: Job, start: Floats) -> Outcome:
    search, method = Search(job, start), METHODS[job.settings.method]
    with tallying() as counts:
        try:
            if (point := method.begin(search)) is None:
                outcome = Outcome(Ending.HOST_INFEASIBLE, is_proven=True)
            else:
                search.record("start", point)
                outcome = verdict.conclude(method.optimize(search, point), method.may_resume(search))
                outcome.is_proven &= method.reports_proofs
                if outcome.ending is Ending.STALLED and not method.may_resume(search):
                    outcome.detail = "With polish=True it would go on from there."
        except Stop as stop:
            outcome = verdict.at_a_stop(search, stop)
    outcome.history, outcome.counts = search.history, counts
    return outcome
