"""Solves on the dual vertices found so far, and verifies with the true linear programs.

Each round solves a relaxation (`relaxation.py`), and looks at its design (`survey.py`). A design that is
rejected gives new vertices. One that is accepted is as good for the true problem as it was for the
relaxation: optimal or locally optimal, with the same lower bound. This is Benders decomposition, with S-BORM
as its master.
"""

from __future__ import annotations

import math
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_sborm.algorithm.core.outcome import Ending, Outcome, Stop
from pyomo_sborm.algorithm.core.point import NO_SAMPLES, Point
from pyomo_sborm.algorithm.core.problem import Problem
from pyomo_sborm.algorithm.core.recourse_use import refuse_wrong_uses
from pyomo_sborm.algorithm.search.job import Job
from pyomo_sborm.algorithm.search.state import Search
from pyomo_sborm.algorithm.strategies.recourse.pilot import pilot_of, with_systems
from pyomo_sborm.algorithm.strategies.recourse.relaxation import ConventionalRelaxation, Relaxation
from pyomo_sborm.algorithm.strategies.recourse.survey import Survey
from pyomo_sborm.algorithm.strategies.solves import Solves
from pyomo_sborm.algorithm.strategies.strategy import Strategy
from pyomo_sborm.arrays import Floats
from pyomo_sborm.evaluation.evaluation import COUNT_ALLOWANCE
from pyomo_sborm.evaluation.runner import Runner
from pyomo_sborm.evaluation.system import System, UndefinedSample
from pyomo_sborm.evaluation.tally import count, tallying
from pyomo_sborm.modeling.host import Host
from pyomo_sborm.modeling.sampled_statistic import figure

# Of the cost: by how much the true one may exceed the relaxation's, and the least that `rel_gap` can ask.
_GAP, _LEAST_GAP = 2e-7, 1e-9
# A closer look is worth its solves once the relaxation misses less than this share of the values' spread,
# and after that, less than this share of what the last close look found.
_FIRST_CLOSE_LOOK, _NEXT_CLOSE_LOOK = 1e-2, 0.1
# An unbounded relaxation is solved in a box, which grows slowly while it yields vertices, and else fast.
_SLOW_GROWTH, _FAST_GROWTH, _WIDEST_BOX = 2.0, 100.0, 1e9
# Each search for a conventional target ends at another of many close local optima, which needs vertices of
# its own. So after this many the design is only mended. Fewer serve after a pilot, or relaxed integers.
_MOST_SEARCHES, _MOST_AFTER_A_PILOT, _MOST_WITH_INTEGERS = 9, 3, 1
_LIMITS = (Ending.TIME_LIMIT, Ending.ITERATION_LIMIT)


def _needs_vertices(system: System) -> bool:
    source = system.function.program.source
    return source is not None and bool(source.varying_optima)


class Recourse(Strategy):
    """The strategies around it see the true optima. It may be sent to workers."""

    @staticmethod
    def applies(job: Job) -> bool:
        return any(map(_needs_vertices, job.problem.all_systems))

    def __getstate__(self) -> dict[str, Any]:
        return {"inner": self.inner}

    def __call__(self, job: Job, start: Floats) -> Outcome:
        solves = Solves(self.inner, job)
        with tallying() as counts:
            outcome = _Rounds(solves, job).run(start)
        return solves.recorded(outcome, counts)


class _Rounds:
    def __init__(self, solves: Solves, job: Job) -> None:
        self._solves, self._job, problem = solves, job, job.problem
        #: By position in `all_systems`.
        self._relaxed: dict[int, Relaxation] = {}
        for k, (system, tail) in enumerate(
            zip(problem.all_systems, [*problem.targets, *(e.tail for e in problem.epigraphs)])
        ):
            if _needs_vertices(system):
                survey = Survey(system, tail, k in problem.conventional, job.runner)
                refuse_wrong_uses(system, survey.nodes, problem.host.lower, problem.host.upper)
                self._relaxed[k] = (ConventionalRelaxation if survey.is_conventional else Relaxation)(survey)
        #: What each relaxation missed at the last look, and what it may miss for a closer one to be taken.
        self._missed: dict[int, float] = {}
        self._thresholds: dict[int, float] = {}
        #: The cheapest design that a complete look found feasible, and the latest that none has seen.
        self._best: Outcome | None = None
        self._unseen: Outcome | None = None
        self._scales = np.empty(0)
        self._box, self._bound = 1.0, -math.inf

    def run(self, start: Floats) -> Outcome:
        try:
            search = Search(self._job, start)
            self._scales = search.first_scales
            if (x := search.projected(start, self._scales, search.highs_master)) is None:
                return Outcome(Ending.HOST_INFEASIBLE, is_proven=True)
            near = self._from_a_pilot(x)
            self._judge(self._job.problem.kinks.completed(x if near is None else near), 0)
            self._learn()
            if near is not None:
                return self._finish(near, self._job.problem.host, _MOST_SEARCHES - _MOST_AFTER_A_PILOT)
            return self._finish(self._warm_up(x), self._job.problem.host)
        except Stop as stop:
            if self._unseen is not None:
                with suppress(Stop), self._job.limits.with_grace():
                    self._examine(self._unseen, is_thorough=True)
            return self._best_so_far(stop.ending)

    def _from_a_pilot(self, x: Floats) -> Floats | None:
        problem = pilot_of(self._job.problem, {k: each.survey for k, each in self._relaxed.items()})
        if problem is None:
            return None
        pilot = _Rounds(self._solves, replace(self._job, problem=problem))
        try:
            outcome = pilot.run(x)
        except UndefinedSample:  # it will be found again, under its own number
            return None
        if outcome.ending in _LIMITS:
            raise Stop(outcome.ending)
        if not outcome.feasible:
            return None
        for k, relaxed in self._relaxed.items():
            relaxed.inherit(pilot._relaxed[k])
        return outcome.x

    def _warm_up(self, x: Floats) -> Floats:
        """Gather vertices with targets read as buffered and integers relaxed, where solves cost far less."""
        problem = self._job.problem
        relaxes = bool(problem.host.integer.any()) and problem.is_relaxable
        host = replace(problem.host, integer=problem.host.integer & (not relaxes))
        with suppress(UndefinedSample):  # a fractional design may allow no response where whole ones do
            has_news = relaxes or bool(problem.conventional)
            while has_news:
                outcome = self._solve(replace(self._relaxation(), host=host, conventional=()), x)
                if outcome.x is None or outcome.ending is Ending.HOST_INFEASIBLE:
                    return x
                x, has_news = outcome.x, self._warms_up_at(outcome.x)
            if problem.conventional and outcome.feasible and self._job.limits.seconds_left < math.inf:
                self._examine(outcome)  # to have a design at the limit
            if relaxes and problem.conventional and (found := self._finish(x, host).x) is not None:
                x = found
        return x

    def _warms_up_at(self, x: Floats) -> bool:
        """Whether the relaxation was still far from the truth there."""
        for closeness in (0, 1):
            self._judge(x, closeness)
            if not self._is_near() and self._learn():
                return True
        self._learn()
        return False

    def _finish(self, x: Floats, host: Host, done: int = 0) -> Outcome:
        """`host` is the problem's own, or that with its integers relaxed. `done` searches have led to `x`."""
        most = _MOST_WITH_INTEGERS if host.integer.any() else _MOST_SEARCHES
        while True:
            relaxation = replace(self._relaxation(), host=host)
            outcome = self._solve(relaxation, x, is_warm=done > 0, stays_near=done >= most)
            if done and relaxation.conventional and outcome.ending is not Ending.CONVERGED:
                outcome = self._solve(relaxation, x)
            if outcome.x is None or not outcome.feasible:
                is_final = self._best is None or outcome.ending is Ending.UNBOUNDED
                return outcome if is_final else self._best_so_far(Ending.STALLED)
            for is_thorough in (False, True):
                if (verified := self._examine(outcome, is_thorough)) is not None:
                    return verified
                if self._learn():
                    break
            else:
                return self._best_so_far(Ending.STALLED)
            x, done = outcome.x, done + 1

    def _relaxation(self) -> Problem:
        return with_systems(self._job.problem, {k: each.system for k, each in self._relaxed.items()})

    def _solve(self, relaxation: Problem, x: Floats, **hints: bool) -> Outcome:
        """It is unbounded only if the true problem is, as far out as a design can be verified."""
        outcome = self._inner_solve(relaxation, x, **hints)
        while outcome.ending is Ending.UNBOUNDED:
            self._box *= _SLOW_GROWTH
            boxed = self._inner_solve(self._in_a_box(relaxation, x), x)
            is_true = boxed.feasible and self._examine(boxed) is not None
            if boxed.x is not None and boxed.feasible and not is_true and self._learn():
                relaxation = replace(
                    self._relaxation(), host=relaxation.host, conventional=relaxation.conventional
                )
                outcome = self._inner_solve(relaxation, x)
            elif self._box < _WIDEST_BOX:
                self._box *= _FAST_GROWTH
            else:
                return outcome if is_true else Outcome(Ending.STALLED)
        return outcome

    def _in_a_box(self, problem: Problem, x: Floats) -> Problem:
        host, reach = problem.host, self._box * np.maximum(np.abs(x), self._scales)
        reach[[*problem.kinks.positions, *(epigraph.position for epigraph in problem.epigraphs)]] = np.inf
        lower = np.where(np.isfinite(host.lower), host.lower, np.floor(x - reach))
        upper = np.where(np.isfinite(host.upper), host.upper, np.ceil(x + reach))
        return replace(problem, host=replace(host, lower=lower, upper=upper))

    def _inner_solve(
        self, problem: Problem, x: Floats, is_warm: bool = False, stays_near: bool = False
    ) -> Outcome:
        job = replace(self._job, problem=problem, is_warm=is_warm, stays_near=stays_near)
        is_light = len(self._relaxed) == len(problem.all_systems) and not any(
            p.boxes for p in problem.programs
        )
        count({"recourse_rounds": 1})
        with closing(Runner(job.runner.threads, job.runner.checkpoint)) as here:
            outcome = self._solves.run(replace(job, runner=here) if is_light else job, x, "vertices")
        true = self._job.problem
        if problem.host.lower is true.host.lower and not true.conventional:  # no box, and no other target
            self._bound = max(self._bound, outcome.lower_bound)
        if outcome.ending in _LIMITS:
            if outcome.feasible and self._is_whole(outcome):
                self._unseen = outcome
            raise Stop(outcome.ending)
        return outcome

    def _examine(self, outcome: Outcome, is_thorough: bool = False) -> Outcome | None:
        """The outcome with its true figures, if it holds for the true problem."""
        assert outcome.x is not None
        is_whole, closeness = self._is_whole(outcome), 0
        self._unseen = outcome if is_whole else self._unseen
        while True:
            point, is_feasible = self._judge(outcome.x, closeness)
            is_accepted = is_feasible and self._is_as_cheap(point, outcome)
            is_complete = all(each.survey.is_complete for each in self._relaxed.values())
            if is_complete or not (is_thorough or is_accepted or self._is_near()):
                break
            closeness += 1
        if closeness:
            self._thresholds = {k: _NEXT_CLOSE_LOOK * missed for k, missed in self._missed.items()}
        if not (is_complete and is_feasible):
            return None
        true = replace(outcome, x=point.x, cost=point.cost, lower_bound=min(outcome.lower_bound, point.cost))
        if is_whole and (self._best is None or true.cost < self._best.cost):
            self._best = true
        return true if is_accepted else None

    def _is_as_cheap(self, true: Point, outcome: Outcome) -> bool:
        settings, excess = self._job.settings, (true.cost - outcome.cost) / true.cost_yardstick
        if not (settings.has_gaps and outcome.is_proven):
            return excess <= _GAP
        return excess <= _LEAST_GAP or settings.allows_gap(true.cost, outcome.lower_bound)

    def _judge(self, x: Floats, closeness: int) -> tuple[Point, bool]:
        """The design with its statistics' variables at what a look finds, and whether that is feasible."""
        problem, found, is_safe = self._job.problem, x.copy(), True
        for k, relaxed in self._relaxed.items():
            if k < len(problem.systems):
                survey = relaxed.survey
                survey.look(x, closeness)
                if survey.is_conventional:
                    failing = float(np.sum(survey.weights * (survey.values > 0)))
                    self._missed[k] = failing - survey.tail * (1 + COUNT_ALLOWANCE)
                else:
                    self._missed[k] = survey.worst.superquantile
                is_safe = is_safe and self._missed[k] <= 0
        for k, epigraph in enumerate(problem.epigraphs, len(problem.systems)):
            found[[later.position for later in problem.epigraphs[k - len(problem.systems) :]]] = 0.0
            found = problem.kinks.completed(found)
            if k in self._relaxed:
                self._relaxed[k].survey.look(found, closeness)
                found[epigraph.position] = self._relaxed[k].survey.worst.superquantile
                self._missed[k] = found[epigraph.position] - x[epigraph.position]
            else:
                found[epigraph.position] = figure(epigraph.system, found, epigraph.tail, self._job.runner)
        point = self._point(problem.kinks.completed(found))
        if not problem.epigraphs:  # the inner solve has checked the rows
            return point, is_safe
        is_in_rows = any(epigraph.is_in_a_row for epigraph in problem.epigraphs)
        is_feasible = (
            is_safe
            and bool(np.isfinite(point.functions).all())
            and not (is_in_rows and point.host_violation > 1)
        )
        return point, is_feasible

    def _point(self, x: Floats) -> Point:
        host = self._job.problem.host
        functions = host.functions.values(x, NO_SAMPLES)[:, 0]
        return Point(host, x, functions[:-1], float(functions[-1]), [], True, np.abs(x))

    def _is_whole(self, outcome: Outcome) -> bool:
        return outcome.x is not None and not (outcome.x[self._job.problem.host.integer] % 1).any()

    def _is_near(self) -> bool:
        """Whether what the relaxations are seen to miss may be less than what a closer look would find."""

        def threshold(k: int, survey: Survey) -> float:
            if survey.is_conventional:
                return 0.0
            if k in self._thresholds:
                return max(0.0, self._thresholds[k])
            return _FIRST_CLOSE_LOOK * float(survey.values[survey.in_view()].std())

        return all(self._missed[k] <= threshold(k, each.survey) for k, each in self._relaxed.items())

    def _learn(self) -> bool:
        return any([relaxed.learn() for relaxed in self._relaxed.values()])  # noqa: C419

    def _best_so_far(self, ending: Ending) -> Outcome:
        if self._best is None:
            return Outcome(ending, lower_bound=self._bound)
        best = replace(self._best, lower_bound=min(self._bound, self._best.cost))
        return replace(best, ending=ending, is_proven=False, sensitivities=None, detail="")
