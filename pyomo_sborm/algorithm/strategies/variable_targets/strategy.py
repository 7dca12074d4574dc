"""Optimizes the design together with the targets that are variables.

Each round solves the problem with the stand-ins of `shift.py`, centered on the last round's answer. Where a
round leaves the targets as they are, the stand-ins have the true values and derivatives, so the answer is
stationary. No round is trusted for feasibility: a design counts only with targets that it meets on all
samples, and that the host's rows allow. No round is a relaxation, so there is no lower bound.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyomo_sborm.algorithm.core.outcome import Ending, Outcome, Stop
from pyomo_sborm.algorithm.core.point import NO_SAMPLES, Point
from pyomo_sborm.algorithm.core.problem import Problem, Translation
from pyomo_sborm.algorithm.explore.neighbors import integer_neighbors
from pyomo_sborm.algorithm.search.job import Job
from pyomo_sborm.algorithm.search.state import Search
from pyomo_sborm.algorithm.strategies.solves import Solves
from pyomo_sborm.algorithm.strategies.strategy import Solve, Strategy
from pyomo_sborm.algorithm.strategies.variable_targets.shift import Shift
from pyomo_sborm.arrays import Floats, Ints
from pyomo_sborm.errors import ModelingError
from pyomo_sborm.evaluation.system import UndefinedSample
from pyomo_sborm.evaluation.tally import tallying
from pyomo_sborm.modeling.variable_target import refuse_variable_target

_MOST_ROUNDS = 40
# In log p, for one round. Farther away a stand-in means little, and its logarithm is badly scaled.
_WIDEST_REACH = math.log(4)
# A smaller change of log p ends the rounds. The cost that is left goes as its square.
_SETTLED = 2e-3
# The first round's slopes come from a tail with this many samples, if the bounds allow.
_FIRST_TAIL = 400
# Of the cost: what two solves of one problem can differ by.
_SAME_COST = 1e-5
_LIMITS = (Ending.TIME_LIMIT, Ending.ITERATION_LIMIT)


class VariableTargets(Strategy):
    """Leaves the targets that it chose in the translation, for the reports."""

    @staticmethod
    def applies(job: Job) -> bool:
        return bool(job.problem.variable_targets)

    def check(self, job: Job) -> None:
        _check_scope(job, self.translation)

    def __call__(self, job: Job, start: Floats) -> Outcome:
        translation = self.translation
        shifts = {
            k: Shift(translation.constraints[k], job.problem.systems[k], job.runner)
            for k in job.problem.variable_targets
        }
        outcome = _Rounds(self.inner, job, shifts).run(start)
        if (x := outcome.x) is not None:
            for k, shift in shifts.items():
                translation.constraints[k].target = translation.problem.targets[k] = float(x[shift.position])
        return outcome


def _check_scope(job: Job, translation: Translation) -> None:
    for constraint in (translation.constraints[k] for k in job.problem.variable_targets):
        if job.settings.confidence is not None:
            refuse_variable_target(constraint.component, "confidence=")
        if job.problem.in_limit_states[constraint.target_position]:
            raise ModelingError(
                f"The target of '{constraint.function.name}' is a variable that is also inside a limit state "
                "or a statistic. Use another variable there, and tie the two with a Constraint."
            )


class _Rounds:
    def __init__(self, inner: Solve, job: Job, shifts: dict[int, Shift]) -> None:
        self._solves, self._job, self._shifts = Solves(inner, job), job, shifts
        self._positions = np.unique([shift.position for shift in shifts.values()])
        #: The cheapest design that meets its own targets. It has converged if its rounds settled on it.
        self._best: Outcome | None = None

    def run(self, start: Floats) -> Outcome:
        with tallying() as counts:
            try:
                outcome = self._optimize(start)
            except Stop as stop:
                outcome = Outcome(stop.ending, detail=stop.detail)
                if self._best is not None and stop.ending in _LIMITS:
                    outcome = replace(self._best, ending=stop.ending, sensitivities=None)
        is_proven = outcome.is_proven and self._solves.first is None
        return self._solves.recorded(replace(outcome, lower_bound=-math.inf, is_proven=is_proven), counts)

    def _optimize(self, start: Floats) -> Outcome:
        problem, start = self._job.problem, start.copy()
        for k, shift in self._shifts.items():
            if math.isnan(problem.host.start[shift.position]):
                start[shift.position] = _FIRST_TAIL / problem.systems[k].samples.size
        start = start.clip(problem.host.lower, problem.host.upper)
        if (x := self._on_the_rows(start)) is None:
            return Outcome(Ending.HOST_INFEASIBLE, is_proven=True)
        last = self._settle(problem, x)
        if self._best is None:  # slopes from a tiny target may not show what a loose one allows
            start[self._positions] = problem.host.upper[self._positions]
            loosest = self._on_the_rows(start)
            last = last if loosest is None else self._settle(problem, loosest)
        if self._best is not None and self._best.ending is not Ending.CONVERGED:
            self._settle(problem, self._best_x, stays_near=True)  # the rounds had left it for worse
        while (
            self._best is not None
            and self._best.ending is Ending.CONVERGED
            and self._finds_a_cheaper_neighbor()
        ):
            pass
        if self._best is not None:
            return self._best
        is_loosest = last.x is None or (last.x >= problem.host.upper * (1 - 1e-9))[self._positions].all()
        return last if is_loosest and not last.feasible else Outcome(Ending.STALLED)

    def _on_the_rows(self, start: Floats) -> Floats | None:
        """The targets stay if the rows allow, since a projection may leave them anywhere."""
        held = replace(self._job, problem=_near(self._job.problem, start, self._positions, 0.0))
        x = Search(held, start).first_design()
        return Search(self._job, start).first_design() if x is None else x

    @property
    def _best_x(self) -> Floats:
        assert self._best is not None and self._best.x is not None
        return self._best.x

    def _settle(self, problem: Problem, x: Floats, stays_near: bool = False) -> Outcome:
        """The last round from `x`. A target's reach shrinks when it turns back, which ends any cycle.

        If it `stays_near`, it seeks the nearest of the small local optima that single samples make. Each
        count of failures is one, so a conventional target is then held.
        """
        positions, host = self._positions, problem.host
        reach, former = np.full(len(positions), _WIDEST_REACH), np.zeros(len(positions))
        if stays_near:
            counted = [shift.position for shift in self._shifts.values() if not shift.is_buffered]
            reach = np.where(np.isin(positions, counted), 0.0, 4 * _SETTLED)
        for _ in range(_MOST_ROUNDS):
            x = problem.kinks.completed(x.clip(host.lower, host.upper))
            outcome = self._solve(self._shifted(_near(problem, x, positions, reach), x, stays_near), x)
            if outcome.x is None:
                return outcome
            step, x = np.log(outcome.x[positions] / x[positions]), outcome.x
            found, tolerance = self._offer(outcome), self._tolerance(x)
            has_turned = step * former < 0
            if (np.abs(step) <= tolerance * np.where(has_turned, 2.01, 1)).all():
                return self._finish(problem, outcome, found)
            reach = np.where(
                has_turned,
                np.maximum(np.abs(step) / 2, 2 * tolerance),
                np.minimum(1.5 * reach, _WIDEST_REACH),
            )
            former = np.where(np.abs(step) > tolerance, step, former)
        return outcome if outcome.feasible else Outcome(Ending.STALLED)

    def _finish(self, problem: Problem, last: Outcome, found: Outcome | None) -> Outcome:
        """Solve for the targets as they are, and call the best design converged if it is that answer."""
        assert last.x is not None
        fixed = self._solve(self._at_targets(_near(problem, last.x, self._positions, 0.0), last.x), last.x)
        answers = [each for each in (found, self._offer(fixed)) if each is not None]
        # At the least probability that a budget allows, the fixed targets may be just out of reach.
        is_stationary = last.ending is Ending.CONVERGED and (
            fixed.ending is Ending.CONVERGED or not fixed.feasible
        )
        if (
            answers
            and is_stationary
            and not self._is_beaten(answer := min(answers, key=lambda each: each.cost))
        ):
            self._best = replace(answer, ending=Ending.CONVERGED, sensitivities=last.sensitivities)
        return last

    def _is_beaten(self, answer: Outcome) -> bool:
        assert self._best is not None
        return self._best.cost < answer.cost - _SAME_COST * self._point(self._best_x).cost_yardstick

    def _finds_a_cheaper_neighbor(self) -> bool:
        """A stand-in misjudges the long way that a target goes when an integer changes by one."""
        problem, before = self._job.problem, self._best
        assert before is not None
        for x in self._neighbors():
            self._settle(problem.holding_integers(x), x)
            if self._is_beaten(before):
                self._settle(problem.holding_integers(self._best_x), self._best_x)
                return True
        self._best = before
        return False

    def _neighbors(self) -> Iterator[Floats]:
        if self._job.problem.host.integer.any():
            host_alone = replace(self._job.problem, systems=[], targets=[], conventional=(), epigraphs=())
            search = Search(replace(self._job, problem=host_alone), self._best_x)
            point = search.evaluate(self._best_x, search.first_scales)
            assert point is not None, "the design was verified"
            yield from integer_neighbors(search, point)

    def _tolerance(self, x: Floats) -> Floats:
        """A count's slope has its sampling error."""
        tolerance = np.full(len(x), _SETTLED)
        for shift in self._shifts.values():
            if not shift.is_buffered:
                tolerance[shift.position] = max(_SETTLED, 0.5 / math.sqrt(max(shift.tail_size(x), 1)))
        return tolerance[self._positions]

    def _offer(self, outcome: Outcome) -> Outcome | None:
        """The round's design with the cheapest targets that it truly meets, if the host allows any."""
        if not outcome.feasible or outcome.x is None:
            return None
        problem, least = self._job.problem, outcome.x.copy()
        least[self._positions] = problem.host.lower[self._positions]
        for shift in self._shifts.values():
            least[shift.position] = max(least[shift.position], shift.attained(outcome.x) * (1 + 1e-12))
        if (least > problem.host.upper * (1 + 2e-12))[self._positions].any():
            return None
        least[self._positions] = np.minimum(least, problem.host.upper)[self._positions]
        points = [self._point(problem.kinks.completed(x)) for x in (np.maximum(outcome.x, least), least)]
        points = [
            point for point in points if np.isfinite(point.functions).all() and point.host_violation <= 1
        ]
        if not points:
            return None
        point = min(points, key=lambda point: point.cost)
        found = Outcome(Ending.STALLED, point.x, point.cost, True, 0.0, outcome.tail_sizes)
        if self._best is None or found.cost < self._best.cost:
            self._best = found
        return found

    def _point(self, x: Floats) -> Point:
        host = self._job.problem.host
        functions = host.functions.values(x, NO_SAMPLES)[:, 0]
        return Point(host, x, functions[:-1], float(functions[-1]), [], False, np.abs(x))

    def _at_targets(self, problem: Problem, x: Floats) -> Problem:
        targets = list(problem.targets)
        for k, shift in self._shifts.items():
            targets[k] = float(x[shift.position])
        return replace(problem, targets=targets, variable_targets=())

    def _shifted(self, problem: Problem, x: Floats, stays_near: bool) -> Problem:
        systems = list(problem.systems)
        for k, shift in self._shifts.items():
            with suppress(UndefinedSample):  # the search names it, or has another start
                systems[k] = shift.system_at(x, stays_near)
        return replace(self._at_targets(problem, x), systems=systems)

    def _solve(self, problem: Problem, start: Floats) -> Outcome:
        outcome = self._solves(problem, start, is_warm=self._solves.first is not None)
        if outcome.ending in (*_LIMITS, Ending.UNBOUNDED):
            with suppress(Stop), self._job.limits.with_grace():
                self._offer(outcome)
            raise Stop(outcome.ending, outcome.detail)
        return outcome


def _near(problem: Problem, x: Floats, positions: Ints, reach: Floats | float) -> Problem:
    """With the logarithm of each target within `reach` of that in `x`."""
    lower, upper, factors = (
        problem.host.lower.copy(),
        problem.host.upper.copy(),
        np.exp(reach),
    )
    lower[positions] = np.maximum(lower[positions], x[positions] / factors)
    upper[positions] = np.minimum(upper[positions], x[positions] * factors)
    return replace(problem, host=replace(problem.host, lower=lower, upper=upper))
