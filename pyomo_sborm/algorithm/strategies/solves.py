"""Several inner solves that the user sees as one."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

from pyomo_sborm.algorithm.core.outcome import Iteration, Outcome
from pyomo_sborm.algorithm.core.problem import Problem
from pyomo_sborm.algorithm.search.job import Job
from pyomo_sborm.algorithm.strategies.strategy import Solve
from pyomo_sborm.arrays import Floats


class Solves:
    """They share one count of iterations, and its limit. Only the first has several starts."""

    def __init__(self, inner: Solve, job: Job) -> None:
        self._inner, self._job = inner, job
        self.first: Outcome | None = None
        self._history: list[Iteration] = []
        self._counts: Counter[str] = Counter()

    def __call__(self, problem: Problem, start: Floats, is_warm: bool = False) -> Outcome:
        return self.run(replace(self._job, problem=problem, is_warm=is_warm), start)

    def run(self, job: Job, start: Floats, action: str = "start") -> Outcome:
        """`action` names the solve's first row in the history."""
        done = self._history[-1].iteration if self._history else 0

        def renumbered(row: Iteration) -> Iteration:
            return row._replace(
                iteration=done + row.iteration, action=action if row.action == "start" else row.action
            )

        settings, observer = job.settings, job.observer
        if self.first is not None:
            settings = replace(settings, starts=1, iteration_limit=settings.iteration_limit - done)
        shown = None if observer is None else lambda row: observer(renumbered(row))
        outcome = self._inner(replace(job, settings=settings, observer=shown), start)
        self.first = self.first or outcome
        self._history.extend(map(renumbered, outcome.history))
        self._counts.update(outcome.counts)
        return outcome

    def recorded(self, outcome: Outcome, counts: Counter[str]) -> Outcome:
        """With the history of all the solves, and with their counts added to these."""
        self._counts.update(counts)
        starts = None if self.first is None else self.first.starts
        return replace(outcome, history=self._history, counts=self._counts, starts=starts)
