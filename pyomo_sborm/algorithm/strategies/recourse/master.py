"""Solves the relaxations: within move limits, free, or with room to spare for a design at the time limit."""

from __future__ import annotations

import math
from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_sborm.algorithm.core.outcome import Ending, Outcome, Stop
from pyomo_sborm.algorithm.core.problem import Problem
from pyomo_sborm.algorithm.search.job import Job
from pyomo_sborm.algorithm.strategies.recourse.examiner import Examiner
from pyomo_sborm.algorithm.strategies.recourse.move_limits import MoveLimits, within
from pyomo_sborm.algorithm.strategies.solves import Solves
from pyomo_sborm.arrays import Floats
from pyomo_sborm.evaluation.runner import Runner
from pyomo_sborm.evaluation.tally import count
from pyomo_sborm.modeling.host import Host

LIMITS = (Ending.TIME_LIMIT, Ending.ITERATION_LIMIT)
# An unbounded relaxation is solved in a box, which grows slowly while it yields vertices, and else fast.
_SLOW_GROWTH, _FAST_GROWTH, _WIDEST_BOX = 2.0, 100.0, 1e9
# Only free rounds are sure to end. So one follows so many held ones in a row that found no vertex or no
# feasible design, and all are free after so many held ones.
_MOST_IDLE, _MOST_HELD = 3, 200
# A design for the time limit is sought at this share of each target, and need not be nearer its bound.
_CAUTION, _CAUTIOUS_GAP = 0.5, 0.05


class Stage(NamedTuple):
    """The problem's own host and conventional targets, or integers relaxed and targets read as buffered."""

    host: Host
    conventional: tuple[int, ...]


class RecourseMaster:
    """Each solve raises `Stop` at a limit."""

    def __init__(self, solves: Solves, job: Job, examiner: Examiner, scales: Floats) -> None:
        self._solves, self._job, self._examiner, self._scales = solves, job, examiner, scales
        self.moves = MoveLimits(job.problem, scales)
        #: No design of the true problem is cheaper.
        self.bound = -math.inf
        #: The latest whole design that met its relaxation.
        self.latest: Outcome | None = None
        self._box, self._held = 1.0, 0

    def nearby(
        self, stage: Stage, x: Floats, is_warm: bool = False, stays_near: bool = False
    ) -> tuple[Floats, Outcome | None]:
        """Rounds within move limits: where they led, and the outcome there if it is worth examining.

        One that a limit held back is not, but a conventional search that is rejected has to be counted.
        """
        # An external master has the model's own bounds. An integer program would be solved twice for a proof.
        if self._job.external_master is not None or (stage.host.integer.any() and not stage.conventional):
            return x, None
        job, idle = replace(self._job, is_warm=is_warm, stays_near=stays_near), 0
        while idle < _MOST_IDLE and self._held < _MOST_HELD:
            if (limited := self.moves.around(self._relaxation(stage), x)) is None:
                break
            outcome = self._solve(job, limited, x)
            if outcome.x is None or outcome.ending not in (Ending.CONVERGED, Ending.TARGET_UNREACHABLE):
                break
            if not self.moves.note_move(x, outcome.x):
                return (outcome.x, outcome) if outcome.feasible else (x, None)
            x, self._held = outcome.x, self._held + 1
            self._examiner.judge(x, 0)
            if stage.conventional and outcome.feasible and not self._examiner.is_near():
                return x, outcome
            idle = 0 if self._examiner.learn() and outcome.feasible else idle + 1
        return x, None

    def free(self, stage: Stage, x: Floats, is_warm: bool = False, stays_near: bool = False) -> Outcome:
        """It is unbounded only if the true problem is, as far out as a design can be verified."""
        job, examiner = self._job, self._examiner
        outcome = self._free(replace(job, is_warm=is_warm, stays_near=stays_near), stage, x)
        while outcome.ending is Ending.UNBOUNDED:
            self._box *= _SLOW_GROWTH
            boxed = self._solve(job, self._in_a_box(self._relaxation(stage), x), x)
            is_true = boxed.feasible and examiner.examine(boxed) is not None
            if boxed.feasible and not is_true and examiner.learn():
                outcome = self._free(job, stage, x)
            elif self._box < _WIDEST_BOX:
                self._box *= _FAST_GROWTH
            else:
                return outcome if is_true else Outcome(Ending.STALLED)
        if outcome.x is not None:
            self.moves.note_move(x, outcome.x)
        return outcome

    def cautious(self, x: Floats) -> Outcome:
        """Relaxations close in from the unsafe side. This one has stricter targets, all read as buffered."""
        job, problem = self._job, self._relaxation(Stage(self._job.problem.host, ()))
        targets = [
            p * (_CAUTION if k in self._examiner.relaxed else 1) for k, p in enumerate(problem.targets)
        ]
        settings = replace(job.settings, rel_gap=_CAUTIOUS_GAP)
        return self._solve(replace(job, settings=settings), replace(problem, targets=targets), x)

    def check(self, x: Floats) -> None:
        """Make this design the `latest`, if it meets all that holds no optimum."""
        self._solve(self._job, within(self._examiner.relaxation, x, x), x)

    def _relaxation(self, stage: Stage) -> Problem:
        return replace(self._examiner.relaxation, host=stage.host, conventional=stage.conventional)

    def _in_a_box(self, problem: Problem, x: Floats) -> Problem:
        host, reach = problem.host, self._box * np.maximum(np.abs(x), self._scales)
        lower = np.where(np.isfinite(host.lower), host.lower, np.floor(x - reach))
        return within(problem, lower, np.where(np.isfinite(host.upper), host.upper, np.ceil(x + reach)))

    def _free(self, job: Job, stage: Stage, x: Floats) -> Outcome:
        return self._solve(job, self._relaxation(stage), x, not self._job.problem.conventional)

    def _solve(self, job: Job, problem: Problem, x: Floats, gives_a_bound: bool = False) -> Outcome:
        has_boxes = any(program.boxes for program in problem.programs)
        is_light = len(self._examiner.relaxed) == len(problem.all_systems) and not has_boxes
        count({"recourse_rounds": 1})
        with closing(Runner(job.runner.threads, job.runner.checkpoint)) as here:
            job = replace(job, problem=problem, runner=here if is_light else job.runner)
            outcome = self._solves.run(job, x, "vertices")
        if gives_a_bound:
            self.bound = max(self.bound, outcome.lower_bound)
        if outcome.feasible and self._examiner.is_whole(outcome):
            self.latest = outcome
        if outcome.ending in LIMITS:
            raise Stop(outcome.ending)
        return outcome
