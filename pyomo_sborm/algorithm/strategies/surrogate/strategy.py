"""Solves on surrogates of the black boxes that have a budget.

1. Fit to a space-filling set of runs.
2. Solve on a few thousand samples that matter, run the box where the error could change the tail or the
slopes at that design, and fit again, until the range of probabilities is narrow. Then run new outposts there,
and go on until the surrogate has foreseen a set of them.
3. Solve as the user asked, on all samples. Run the box near the limit at that design, and widen the band
until it holds those runs. The ending is success only if the range is then still narrow; if not, go on with
step 2.

A surrogate proves nothing, so no ending has a bound or is global.
"""

from __future__ import annotations

import math
from collections import Counter
from contextlib import ExitStack, closing
from dataclasses import replace

import numpy as np

from pyomo_sborm.algorithm.core.outcome import Ending, Outcome, Stop
from pyomo_sborm.algorithm.core.problem import Translation
from pyomo_sborm.algorithm.reporting.messages import ending_message
from pyomo_sborm.algorithm.search.job import Job
from pyomo_sborm.algorithm.search.state import Search
from pyomo_sborm.algorithm.strategies.strategy import Strategy
from pyomo_sborm.algorithm.strategies.surrogate.report import Report
from pyomo_sborm.algorithm.strategies.surrogate.rough import MoveLimit, rough_job
from pyomo_sborm.algorithm.strategies.surrogate.runs import Runs, Survey
from pyomo_sborm.algorithm.strategies.surrogate.watched import Watched
from pyomo_sborm.arrays import Floats
from pyomo_sborm.errors import ModelingError
from pyomo_sborm.evaluation.doubt.band import budgeted
from pyomo_sborm.evaluation.doubt.focus import Focus
from pyomo_sborm.evaluation.evaluation import NARROW
from pyomo_sborm.evaluation.remote import ExecutorRunner
from pyomo_sborm.evaluation.runner import Runner
from pyomo_sborm.evaluation.system import UndefinedSample
from pyomo_sborm.evaluation.tally import tallying

# A surrogate's false hollows, and places where the box breaks down, can hold a search short of any safe
# design.
_STARTS_IF_INFEASIBLE = 4
# How often more space-filling runs are tried, if no design seems safe or a limit state is undefined.
_MOST_REFILLS = 2
# Rounds that only move the design. The final solve has no limit on its moves, and does the rest.
_MOST_IDLE_ROUNDS = 12
# An excess: the probability may be ten times the target.
_WILD = 9
# A target is cut so often at most, by a factor in this range. A tail must keep some samples.
_MOST_CUTS, _CUT = 4, (0.3, 0.7)


class Surrogates(Strategy):
    @staticmethod
    def applies(job: Job) -> bool:
        return any(budgeted(program) for program in job.problem.programs)

    def __call__(self, job: Job, start: Floats) -> Outcome:
        problem = job.problem
        watched = [
            Watched(problem, k, constraint)
            for k, constraint in enumerate(self.translation.constraints)
            if budgeted(problem.systems[k].function.program)
        ]
        _check_scope(self.translation, watched)
        with ExitStack() as stack, tallying() as counts:
            slots = 1
            if isinstance(job.runner, ExecutorRunner):  # its workers get the true runs, and no surrogate
                slots = job.runner.slots
                job = replace(job, runner=stack.enter_context(closing(Runner(None, job.limits.check_time))))
            rounds = _Rounds(self, job, Runs(job, watched, slots, self.note))
            outcome = rounds.run(start)
        return replace(outcome, counts=rounds.counts + counts, lower_bound=-math.inf)


def _check_scope(translation: Translation, watched: list[Watched]) -> None:
    for epigraph in translation.problem.epigraphs:
        for signature in budgeted(epigraph.system.function.program):
            raise ModelingError(
                f"Black box '{signature.name}' has a budget=, and is in an expectation or superquantile of "
                f"'{epigraph.system.function.name}'. A surrogate is checked only for reliability "
                "constraints: use it there, or leave the budget out."
            )
    host = translation.problem.host
    for each in watched:
        if each.function.program.source is not None:
            raise ModelingError(
                f"Black box '{each.signatures[0].name}' has a budget=, and '{each.function.name}' also uses "
                "the optimum of a Recourse, through which a surrogate is not checked. Leave the budget out."
            )
        for i in each.variables[~np.isfinite(host.upper - host.lower)[each.variables]]:
            raise ModelingError(
                f"Black box '{each.signatures[0].name}' has a budget=, so its first runs fill the space "
                f"between its variables' bounds. Give '{translation.host.variables[i].name}' both, as near "
                "as you can."
            )


class _Rounds:
    def __init__(self, strategy: Strategy, job: Job, runs: Runs) -> None:
        self._inner, self._translation, self._note = strategy.inner, strategy.translation, strategy.note
        self._job, self._runs = job, runs
        self._report = Report(self._translation, runs)
        self._survey: Survey | None = None
        self._refills, self._cuts, self._targets = 0, 0, list(job.problem.targets)
        self.counts: Counter[str] = Counter()

    def run(self, start: Floats) -> Outcome:
        try:
            if (x := Search(self._job, start).first_design()) is None:
                return Outcome(Ending.HOST_INFEASIBLE, is_proven=True)
            self._runs.begin(x := self._job.problem.kinks.completed(x))
            if not self._runs.can_begin(x):
                return self._out_of_runs()
            while True:
                try:
                    return self._rounds(x)
                except UndefinedSample:
                    if not self._refill(x):
                        raise
        except Stop as stop:
            return Outcome(stop.ending, message=self._report.stopped(stop.ending, self._survey))

    def _rounds(self, x: Floats) -> Outcome:
        runs = self._runs
        x = self._approach(x)
        while True:
            if not runs.can_check():
                return self._out_of_runs()
            runs.fit()
            outcome = self._final_solve(x)
            if outcome.ending in (Ending.TIME_LIMIT, Ending.ITERATION_LIMIT):
                raise Stop(outcome.ending)
            if self._cuts and not outcome.feasible:
                return self._out_of_runs()
            if outcome.ending in (Ending.HOST_INFEASIBLE, Ending.UNBOUNDED) or outcome.x is None:
                return self._ended(outcome, None)
            survey = self._surveyed(outcome, outcome.x, True)
            if runs.learn(survey):
                # A design that is far from what the runs support is a false hollow of the surrogate.
                x = self._approach(x) if survey.excess > _WILD else runs.settle(survey)
                continue
            if self._cut_targets(survey):
                continue
            x = outcome.x
            if not runs.visit_outposts(x):
                self._survey = survey = runs.checked(survey)
                if survey.is_checked:
                    return self._ended(outcome, survey)
                if not runs.has_news:
                    return self._out_of_runs()
                self._note("  the true runs at this design do not bear the surrogate out")
            runs.settle(survey)

    def _cut_targets(self, survey: Survey) -> bool:
        """With no runs left to narrow a range, a lower target may put all of it below the real one."""
        problem, is_cut = self._job.problem, False
        if not survey.is_feasible or self._cuts == _MOST_CUTS or self._job.settings.confidence is not None:
            return False
        for each, assessment in zip(self._runs.watched, survey.assessments):
            if assessment.excess > NARROW and each.k not in (*problem.adaptive, *problem.variable_targets):
                self._targets[each.k] *= float(np.clip(assessment.target / assessment.range.high, *_CUT))
                is_cut = True
        self._cuts += is_cut
        return is_cut

    def _out_of_runs(self) -> Outcome:
        return Outcome(Ending.ITERATION_LIMIT, message=self._report.out_of_runs(self._survey))

    def _approach(self, x: Floats) -> Floats:
        """Rough solves and batches of runs in turn, until neither has more to give."""
        runs, limit, idle = self._runs, MoveLimit(self._job.problem, self._runs.watched), 0
        foci: list[Focus] | None = None
        while idle < _MOST_IDLE_ROUNDS:
            runs.fit()
            job = rough_job(
                self._job, runs.watched, foci or [each.rough_focus(x) for each in runs.watched], x
            )
            outcome = self._solve(replace(job, problem=limit.around(job.problem, x)), x)
            if outcome.ending is Ending.TIME_LIMIT:
                raise Stop(outcome.ending)
            is_held = limit.holds(x, outcome.x) or outcome.ending is Ending.ITERATION_LIMIT
            if not (outcome.feasible or is_held) and runs.can_check():
                outcome = self._from_elsewhere(job, x) or outcome
            if outcome.ending is Ending.UNBOUNDED or (
                outcome.ending is Ending.HOST_INFEASIBLE and not is_held
            ):
                break
            former, x = x, x if outcome.x is None else outcome.x
            survey = self._surveyed(outcome, x, False)
            foci = [assessment.focus for assessment in survey.assessments]
            limit.adapt(former, outcome.x, survey.excess)
            if runs.learn(survey):
                continue
            is_settled = not (is_held or (not outcome.feasible and self._refill(x)))
            if is_settled and (survey.doubts or not runs.visit_outposts(x)):
                break
            idle += not runs.has_news
        return x

    def _from_elsewhere(self, job: Job, x: Floats) -> Outcome | None:
        outcomes = (self._solve(job, start) for start in self._runs.other_starts(x, _STARTS_IF_INFEASIBLE))
        return next((outcome for outcome in outcomes if outcome.feasible), None)

    def _surveyed(self, outcome: Outcome, x: Floats, is_final: bool) -> Survey:
        self._survey = self._runs.survey(x, outcome.feasible, is_final)
        self._note(self._report.line(outcome, self._survey))
        return self._survey

    def _refill(self, x: Floats) -> bool:
        self._refills += 1
        return self._refills <= _MOST_REFILLS and self._runs.refill(x, self._refills)

    def _final_solve(self, x: Floats) -> Outcome:
        systems = list(self._job.problem.systems)
        for each in self._runs.watched:
            systems[each.k] = each.with_margins(each.system)
        return self._solve(
            replace(
                self._job, problem=replace(self._job.problem, systems=systems, targets=list(self._targets))
            ),
            x,
        )

    def _solve(self, job: Job, x: Floats) -> Outcome:
        outcome = self._inner(job, x)
        self.counts.update(outcome.counts)
        return outcome

    def _ended(self, outcome: Outcome, survey: Survey | None) -> Outcome:
        outcome = replace(outcome, is_proven=False, lower_bound=-math.inf)
        if self._cuts and survey is not None:
            message = self._report.cautious(survey)
            return replace(outcome, ending=Ending.ITERATION_LIMIT, sensitivities=None, message=message)
        if outcome.ending is Ending.CONVERGED and survey is not None and not survey.knows_slopes:
            detail = "The runs left the slopes at the design in doubt: raise the budget."
            outcome = replace(outcome, ending=Ending.STALLED, sensitivities=None, detail=detail)
        plain = ending_message(self._translation, outcome, self._job.runner, self._job.settings.has_gaps)
        return replace(outcome, message=self._report.ended(plain, survey, self._job.settings.confidence))
