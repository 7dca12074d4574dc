"""Judges the designs of relaxations by the true linear programs, and keeps the best that holds."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from pyomo_sborm.algorithm.core.outcome import Outcome
from pyomo_sborm.algorithm.core.point import NO_SAMPLES, Point
from pyomo_sborm.algorithm.core.problem import Problem
from pyomo_sborm.algorithm.core.recourse_use import refuse_wrong_uses
from pyomo_sborm.algorithm.search.job import Job
from pyomo_sborm.algorithm.strategies.recourse.averages import Averages
from pyomo_sborm.algorithm.strategies.recourse.pilot import with_systems
from pyomo_sborm.algorithm.strategies.recourse.relaxation import ConventionalRelaxation, Relaxation
from pyomo_sborm.algorithm.strategies.recourse.survey import Survey
from pyomo_sborm.arrays import Floats
from pyomo_sborm.evaluation.evaluation import COUNT_ALLOWANCE
from pyomo_sborm.evaluation.system import System
from pyomo_sborm.modeling.sampled_statistic import figure

# Of the cost: by how much the true one may exceed the relaxation's, and the least that `rel_gap` can ask.
_GAP, _LEAST_GAP = 2e-7, 1e-9
# A closer look is worth its solves once the relaxation misses less than this share of the values' spread,
# and after that, less than this share of what the last close look found.
_FIRST_CLOSE_LOOK, _NEXT_CLOSE_LOOK = 1e-2, 0.1


def needs_vertices(system: System) -> bool:
    source = system.function.program.source
    return source is not None and bool(source.varying_optima)


class Examiner:
    """The inner solve that found a design has checked all that holds no optimum."""

    def __init__(self, job: Job) -> None:
        self._job, problem = job, job.problem
        #: By position in `all_systems`.
        self.relaxed: dict[int, Relaxation] = {}
        for k, (system, tail) in enumerate(
            zip(problem.all_systems, [*problem.targets, *(e.tail for e in problem.epigraphs)])
        ):
            if needs_vertices(system):
                survey = Survey(system, tail, k in problem.conventional, job.runner)
                refuse_wrong_uses(system, survey.nodes, problem.host.lower, problem.host.upper)
                self.relaxed[k] = (
                    ConventionalRelaxation(survey)
                    if survey.is_conventional
                    else Averages.of(survey) or Relaxation(survey)
                )
        #: What each relaxation missed at the last look, and what it may miss for a closer one to be taken.
        self._missed: dict[int, float] = {}
        self._thresholds: dict[int, float] = {}
        #: The cheapest design that a complete look found feasible.
        self.best: Outcome | None = None

    @property
    def relaxation(self) -> Problem:
        return with_systems(self._job.problem, {k: each.system for k, each in self.relaxed.items()})

    def examine(self, outcome: Outcome, is_thorough: bool = False) -> Outcome | None:
        """The outcome with its true figures, if it holds for the true problem."""
        assert outcome.x is not None
        closeness = 0
        while True:
            point, is_feasible = self.judge(outcome.x, closeness)
            is_accepted = is_feasible and self._is_as_cheap(point, outcome)
            if self._is_complete or not (is_thorough or is_accepted or self.is_near()):
                break
            closeness += 1
        if closeness:
            self._thresholds = {k: _NEXT_CLOSE_LOOK * missed for k, missed in self._missed.items()}
        if not (self._is_complete and is_feasible):
            return None
        true = self._kept(outcome, point)
        return true if is_accepted else None

    def keep_if_safe(self, outcome: Outcome | None) -> bool:
        """Whatever its true cost is, as long as that may be the best."""
        if outcome is None or outcome.x is None:
            return False
        for closeness in itertools.count():
            point, is_feasible = self.judge(outcome.x, closeness)
            if not is_feasible or (self.best is not None and point.cost >= self.best.cost):
                break
            if self._is_complete:
                self._kept(outcome, point)
                return True
        return False

    @property
    def _is_complete(self) -> bool:
        return all(each.survey.is_complete for each in self.relaxed.values())

    def _kept(self, outcome: Outcome, point: Point) -> Outcome:
        true = replace(outcome, x=point.x, cost=point.cost, lower_bound=min(outcome.lower_bound, point.cost))
        if self.is_whole(outcome) and (self.best is None or true.cost < self.best.cost):
            self.best = true
        return true

    def _is_as_cheap(self, true: Point, outcome: Outcome) -> bool:
        settings, excess = self._job.settings, (true.cost - outcome.cost) / true.cost_yardstick
        if not (settings.has_gaps and outcome.is_proven):
            return excess <= _GAP
        return excess <= _LEAST_GAP or settings.allows_gap(true.cost, outcome.lower_bound)

    def judge(self, x: Floats, closeness: int) -> tuple[Point, bool]:
        """The design with its statistics' variables at what a look finds, and whether that is feasible."""
        problem, found, is_safe = self._job.problem, x.copy(), True
        for k, relaxed in self.relaxed.items():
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
            if k in self.relaxed:
                self.relaxed[k].survey.look(found, closeness)
                found[epigraph.position] = self.relaxed[k].survey.worst.superquantile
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

    def is_whole(self, outcome: Outcome) -> bool:
        return outcome.x is not None and not (outcome.x[self._job.problem.host.integer] % 1).any()

    def is_near(self) -> bool:
        """Whether what the relaxations are seen to miss may be less than what a closer look would find."""

        def threshold(k: int, survey: Survey) -> float:
            if survey.is_conventional:
                return 0.0
            if k in self._thresholds:
                return max(0.0, self._thresholds[k])
            return _FIRST_CLOSE_LOOK * float(survey.values[survey.in_view()].std())

        return all(self._missed[k] <= threshold(k, each.survey) for k, each in self.relaxed.items())

    def learn(self) -> bool:
        return any([relaxed.learn() for relaxed in self.relaxed.values()])  # noqa: C419
