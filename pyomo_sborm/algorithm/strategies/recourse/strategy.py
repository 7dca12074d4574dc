"""Solves on the dual vertices found so far, and verifies with the true linear programs.

Each round (`rounds.py`) solves a relaxation (`master.py`), and looks at its design (`examiner.py`). A design
that is rejected gives new vertices. One that is accepted is as good for the true problem as it was for the
relaxation: optimal or locally optimal, with the same lower bound. This is Benders decomposition, with S-BORM
as its master.
"""

from __future__ import annotations

from typing import Any

from pyomo_sborm.algorithm.core.outcome import Outcome, Stop
from pyomo_sborm.algorithm.search.job import Job
from pyomo_sborm.algorithm.strategies.recourse.examiner import needs_vertices
from pyomo_sborm.algorithm.strategies.recourse.rounds import Rounds
from pyomo_sborm.algorithm.strategies.solves import Solves
from pyomo_sborm.algorithm.strategies.strategy import Strategy
from pyomo_sborm.arrays import Floats
from pyomo_sborm.evaluation.tally import tallying


class Recourse(Strategy):
    """The strategies around it see the true optima. It may be sent to workers."""

    @staticmethod
    def applies(job: Job) -> bool:
        return any(map(needs_vertices, job.problem.all_systems))

    def __getstate__(self) -> dict[str, Any]:
        return {"inner": self.inner}

    def __call__(self, job: Job, start: Floats) -> Outcome:
        solves = Solves(self.inner, job)
        with tallying() as counts:
            try:
                outcome = Rounds(solves, job, start).run()
            except Stop as stop:  # before the first round
                outcome = Outcome(stop.ending)
        return solves.recorded(outcome, counts)
