"""The order of the rounds: a pilot, cheap relaxations that gather vertices, and the problem itself."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

from pyomo_sborm.algorithm.core.outcome import Ending, Outcome, Stop
from pyomo_sborm.algorithm.search.job import Job
from pyomo_sborm.algorithm.search.state import Search
from pyomo_sborm.algorithm.strategies.recourse.examiner import Examiner
from pyomo_sborm.algorithm.strategies.recourse.master import LIMITS, RecourseMaster, Stage
from pyomo_sborm.algorithm.strategies.recourse.pilot import pilot_of
from pyomo_sborm.algorithm.strategies.solves import Solves
from pyomo_sborm.arrays import Floats
from pyomo_sborm.evaluation.system import UndefinedSample

# Each search for a conventional target ends at another of many close local optima, which needs vertices of
# its own. So after this many the design is only mended. Fewer serve after a pilot, or relaxed integers.
_MOST_SEARCHES, _MOST_FROM_NEARBY = 9, 3
# A cautious design that is rejected gives vertices for the next.
_MOST_CAUTIOUS_ROUNDS = 8


class Rounds:
    """A pilot's designs are no use at a limit, so it secures none."""

    def __init__(self, solves: Solves, job: Job, start: Floats, is_pilot: bool = False) -> None:
        self._solves, self._job, self._examiner = solves, job, Examiner(job)
        self._search = Search(job, start)
        self._master = RecourseMaster(solves, job, self._examiner, self._search.first_scales)
        self._start: Floats | None = None
        self._is_pilot, self._may_secure = is_pilot, not is_pilot and job.limits.seconds_left < math.inf
        host = job.problem.host
        #: With integers relaxed, if they may be.
        self._easy_host = replace(host, integer=host.integer & (not job.problem.is_relaxable))
        self._relaxes = bool((host.integer != self._easy_host.integer).any())

    def run(self) -> Outcome:
        problem, search, examiner = self._job.problem, self._search, self._examiner
        try:
            if (x := search.projected(search.start, search.first_scales, search.highs_master)) is None:
                return Outcome(Ending.HOST_INFEASIBLE, is_proven=True)
            self._start, done = problem.kinks.completed(x), 0
            near = self._from_a_pilot(x)
            examiner.judge(self._start if near is None else near, 0)
            examiner.learn()
            x = self._warm_up(x) if near is None else near
            if problem.host.integer.any() or problem.conventional:  # one such search may take all the time
                self._secure(x)
            if self._relaxes or near is not None:
                self._master.moves.start_near(x)
                done = _MOST_SEARCHES - _MOST_FROM_NEARBY
            return self._finish(Stage(problem.host, problem.conventional), x, done)
        except Stop as stop:
            with suppress(Stop), self._job.limits.with_grace():
                if not self._is_pilot:
                    examiner.keep_if_safe(self._master.latest)
                    self._fall_back_on_the_start()
            return self._best_so_far(stop.ending)

    def _from_a_pilot(self, x: Floats) -> Floats | None:
        relaxed = self._examiner.relaxed
        if (problem := pilot_of(self._job.problem, {k: each.survey for k, each in relaxed.items()})) is None:
            return None
        job = replace(self._job, problem=replace(problem, host=self._easy_host))
        pilot = Rounds(self._solves, job, x, is_pilot=True)
        try:
            outcome = pilot.run()
        except UndefinedSample:  # it will be found again, under its own number
            return None
        if outcome.ending in LIMITS:
            raise Stop(outcome.ending)
        if not outcome.feasible:
            return None
        for k, each in relaxed.items():
            each.inherit(pilot._examiner.relaxed[k])
        return outcome.x

    def _warm_up(self, x: Floats) -> Floats:
        """Gather vertices with targets read as buffered and integers relaxed, where solves cost far less."""
        conventional, stage = self._job.problem.conventional, Stage(self._easy_host, ())
        with suppress(UndefinedSample):  # a fractional design may allow no response where whole ones do
            has_news = self._relaxes or bool(conventional)
            while has_news:
                self._secure_if_late(x)
                near, outcome = self._master.nearby(stage, x)
                outcome = outcome or self._master.free(stage, near)
                if outcome.x is None or outcome.ending is Ending.HOST_INFEASIBLE:
                    return x
                x, has_news = outcome.x, self._warms_up_at(outcome.x)
            if self._relaxes and conventional:
                self._secure(x)
                found = self._finish(Stage(self._easy_host, conventional), x).x
                x = x if found is None else found
        return x

    def _warms_up_at(self, x: Floats) -> bool:
        """Whether the relaxation was still far from the truth there."""
        examiner = self._examiner
        for closeness in (0, 1):
            examiner.judge(x, closeness)
            if not examiner.is_near() and examiner.learn():
                return True
        examiner.learn()
        return False

    def _finish(self, stage: Stage, x: Floats, done: int = 0) -> Outcome:
        """`done` searches have led to `x`. Only a free round can end them, since only its claims hold."""
        examiner, master, most = self._examiner, self._master, _MOST_SEARCHES
        while True:
            self._secure_if_late(x)
            x, limited = master.nearby(stage, x, done > 0, done >= most)
            holds = limited is not None and examiner.examine(limited) is not None
            if limited is not None and not holds and examiner.learn():
                done += 1
                continue
            done = most if holds else done
            outcome = master.free(stage, x, done > 0, done >= most)
            if done and stage.conventional and outcome.ending is not Ending.CONVERGED:
                outcome = master.free(stage, x)
            if outcome.x is None or not outcome.feasible:
                is_final = examiner.best is None or outcome.ending is Ending.UNBOUNDED
                return outcome if is_final else self._best_so_far(Ending.STALLED)
            # A proof serves any design as cheap, and this one has had its complete look.
            if holds and outcome.is_proven and (verified := examiner.examine(replace(outcome, x=x))):
                return verified
            for is_thorough in (False, True):
                if (verified := examiner.examine(outcome, is_thorough)) is not None:
                    return verified
                if examiner.learn():
                    break
            else:
                return self._best_so_far(Ending.STALLED)
            x, done = outcome.x, done + 1

    def _secure_if_late(self, x: Floats) -> None:
        if self._job.limits.seconds_left < self._job.limits.elapsed:
            self._secure(x)

    def _secure(self, x: Floats) -> None:
        """Verify some design, to have one at the time limit."""
        examiner = self._examiner
        if not self._may_secure or examiner.best is not None:
            return
        self._may_secure = False
        for _ in range(_MOST_CAUTIOUS_ROUNDS):
            outcome = self._master.cautious(x)
            if not outcome.feasible or examiner.keep_if_safe(outcome) or not examiner.learn():
                break
        self._fall_back_on_the_start()

    def _fall_back_on_the_start(self) -> None:
        examiner, start = self._examiner, self._start
        if examiner.best is None and start is not None and examiner.judge(start, 0)[1]:
            examiner.learn()
            with suppress(Stop):  # with no iteration left, it still checks its start
                self._master.check(start)
            examiner.keep_if_safe(self._master.latest)

    def _best_so_far(self, ending: Ending) -> Outcome:
        bound = self._master.bound
        if (best := self._examiner.best) is None:
            return Outcome(ending, lower_bound=bound)
        best = replace(best, lower_bound=min(bound, best.cost))
        return replace(best, ending=ending, is_proven=False, sensitivities=None, detail="")
