"""Finds a design that meets each true target with a given confidence.

The design is optimized on fitting samples, at working levels, and judged on validation samples that
it never saw. Each level moves until the one-sided upper confidence bound on those just meets
the real target. The validation samples thus choose one number per constraint, along which the bound
and the true probability rise together, so the bound keeps its level however many variables there are.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pyomo_sborm.algorithm.core.outcome import Ending, Outcome, Stop
from pyomo_sborm.algorithm.reporting.messages import closest_probability
from pyomo_sborm.algorithm.search.job import Job
from pyomo_sborm.algorithm.strategies.solves import Solves
from pyomo_sborm.algorithm.strategies.strategy import Solve, Strategy
from pyomo_sborm.algorithm.strategies.validator import Validation, Validator
from pyomo_sborm.arrays import Floats
from pyomo_sborm.evaluation.tally import tallying

_MOST_SOLVES = 20
# A bound is aimed at this share of its target, and left alone between _CLOSE_ENOUGH and one.
_AIM, _CLOSE_ENOUGH = 0.995, 0.98
_LIMITS = (Ending.TIME_LIMIT, Ending.ITERATION_LIMIT)


class Confidence(Strategy):
    """The confidence is per constraint. Only a design that has passed validation is marked feasible."""

    @staticmethod
    def applies(job: Job) -> bool:
        return job.settings.confidence is not None

    def check(self, job: Job) -> None:
        self._validators(job)  # they refuse too few samples

    def __call__(self, job: Job, start: Floats) -> Outcome:
        confidence = job.settings.confidence
        if confidence is None:
            return self.inner(job, start)
        outcome = _Calibration(job, self._validators(job), confidence, self.inner, self.note).run(start)
        # What holds at a working level says nothing of all designs that would pass.
        return replace(
            outcome,
            is_proven=outcome.is_proven and outcome.ending is Ending.HOST_INFEASIBLE,
            lower_bound=-math.inf,
        )

    def _validators(self, job: Job) -> list[Validator]:
        assert job.settings.confidence is not None
        return [
            Validator(*each, job.settings.confidence, job.settings.seed)
            for each in zip(self.translation.constraints, job.problem.systems, job.problem.targets)
        ]


@dataclass
class _Level:
    """Seeks the highest level, up to the target, whose design passes."""

    value: float
    highest: float
    #: The highest value that passed, the lowest that failed, and the lowest that a design can reach.
    passed: float = 0.0
    failed: float = math.inf
    reachable: float = 0.0
    failures_in_a_row: int = 0

    def tighten(self, usage: float, attained: float) -> None:
        # A design with slack, as an integer one has, changes only below what it attains.
        self.failed = min(self.value, attained)
        if self.failed == 0:  # the tail is one tied value, so no level asks for more
            return
        if self.passed >= self.failed:  # another constraint has moved the design since
            self.passed = 0.0
        # An overfitted design gains less than its level promises, so press ever harder.
        wanted = self.failed * max(0.1, (_AIM / usage) ** (1.5**self.failures_in_a_row))
        self.failures_in_a_row += 1
        wanted = wanted if wanted > self.passed else math.sqrt(self.passed * self.failed)
        self.value = min(self.value, max(wanted, self.reachable))

    def loosen(self, usage: float) -> None:
        self.passed, self.failures_in_a_row = self.value, 0
        if usage < _CLOSE_ENOUGH:
            wanted = min(self.highest, _AIM * self.failed, self.value * _AIM / max(usage, 0.01))
            self.value = wanted if _AIM * wanted > self.value else self.value

    def retreat(self, attained: float) -> None:
        """No design met the levels, and the closest attains this."""
        if attained > self.value and attained / _AIM < min(self.failed, self.highest):
            self.value = self.reachable = attained / _AIM


class _Calibration:
    def __init__(
        self,
        job: Job,
        validators: list[Validator],
        confidence: float,
        search: Solve,
        note: Callable[[str], None],
    ) -> None:
        self._job, self._validators, self._note = job, validators, note
        self._confidence_text = f"{100 * confidence:g}% confidence"
        self._levels = [_Level(validator.target, validator.target) for validator in validators]
        self._solves, self._solve_count = Solves(search, job), 0
        #: The cheapest design that passed, and the one that came closest to passing.
        self._best: tuple[Outcome, list[Validation]] | None = None
        self._closest: tuple[Outcome, list[Validation]] | None = None

    def run(self, start: Floats) -> Outcome:
        with tallying() as counts:
            try:
                outcome = self._calibrate(start)
            except Stop as stop:
                outcome = self._chosen(stop.ending)
        outcome, first = self._solves.recorded(outcome, counts), self._solves.first
        assert first is not None
        outcome.counts["solves"] = self._solve_count
        outcome.tail_sizes = [
            validator.own_tail_size(size) for validator, size in zip(self._validators, first.tail_sizes)
        ]
        return outcome

    def _calibrate(self, start: Floats) -> Outcome:
        outcome = self._solve(start)
        if outcome.ending is Ending.TARGET_UNREACHABLE:
            return replace(outcome, detail=self._out_of_reach(outcome))
        if not outcome.feasible:
            return replace(outcome)
        if outcome.ending is Ending.CONVERGED:
            for validator, size in zip(self._validators, outcome.tail_sizes):
                validator.require_enough(validator.own_tail_size(size))
        while True:
            tried = self._values()
            self._learn(outcome)
            if outcome.ending in _LIMITS:
                raise Stop(outcome.ending)
            if outcome.x is None or self._values() == tried or self._solve_count == _MOST_SOLVES:
                return self._chosen(self._best[0].ending if self._best else Ending.TARGET_UNREACHABLE)
            outcome = self._solve(outcome.x)

    def _values(self) -> list[float]:
        return [level.value for level in self._levels]

    def _solve(self, start: Floats) -> Outcome:
        """Optimize at the current levels."""
        job = self._job
        pairs = list(zip(self._validators, self._values()))
        problem = replace(
            job.problem,
            systems=[validator.system_at(level) for validator, level in pairs],
            targets=[validator.working_target(level) for validator, level in pairs],
        )
        self._solve_count += 1
        return self._solves(problem, start)

    def _learn(self, outcome: Outcome) -> None:
        """Validate the design, keep it if it is the best so far, and move the levels."""
        x, runner = outcome.x, self._job.runner
        if x is None:
            return
        attained = [validator.attained(x, runner) for validator in self._validators]
        if not outcome.feasible:
            for level, (_, lowest) in zip(self._levels, attained):
                level.retreat(lowest)
            return
        validations = [
            validator.judge(x, level, fitted, runner)
            for validator, level, (fitted, _) in zip(self._validators, self._values(), attained)
        ]
        passes = _usage(validations) <= 1
        if passes and (self._best is None or outcome.cost < self._best[0].cost):
            self._best = outcome, validations
        if self._closest is None or _usage(validations) < _usage(self._closest[1]):
            self._closest = outcome, validations
        for level, validation, (_, lowest) in zip(self._levels, validations, attained):
            if validation.usage > 1:
                level.tighten(validation.usage, lowest)
            elif passes:
                level.loosen(validation.usage)
        if validations:
            validator, worst = max(zip(self._validators, validations), key=lambda pair: pair[1].usage)
            margin = f" and margin {worst.margin:.3g}" if worst.margin else ""
            self._note(
                f"validation {'passed' if passes else 'failed'}: '{validator.name}' at the working target "
                f"{worst.working_target:.4g}{margin} has the upper bound {worst.upper_bound:.4g}"
            )

    def _chosen(self, ending: Ending) -> Outcome:
        if self._best is None:
            if self._closest is None:
                return Outcome(ending, detail=f"No design was validated with {self._confidence_text}.")
            closest, validations = self._closest
            detail = f"No design has passed validation with {self._confidence_text}."
            if ending is Ending.TARGET_UNREACHABLE:
                detail = self._not_with_confidence(validations)
            return Outcome(
                ending, closest.x, closest.cost, detail=detail, validation=self._table(validations)
            )
        outcome, validations = self._best
        prices = outcome.sensitivities
        if prices is not None:
            # A working target moves in proportion to its real one.
            shares = np.array([validation.working_target / validation.target for validation in validations])
            prices = prices._replace(targets=prices.targets * shares)
        detail = (
            f"Each target also holds for the true distribution with {self._confidence_text} (per constraint)."
        )
        return replace(
            outcome, ending=ending, sensitivities=prices, detail=detail, validation=self._table(validations)
        )

    def _table(self, validations: list[Validation]) -> pd.DataFrame:
        names = pd.Index([validator.name for validator in self._validators], name="constraint")
        return pd.DataFrame(validations, names, list(Validation._fields))

    def _out_of_reach(self, outcome: Outcome) -> str:
        assert outcome.x is not None
        attained = [validator.attained(outcome.x, self._job.runner)[0] for validator in self._validators]
        misses = [
            f"for '{validator.name}' {closest_probability(validator.is_buffered)} on the "
            f"{validator.fitting.samples.size:,} fitting samples is {probability:.6g}, above its target of "
            f"{validator.target:g}"
            for validator, probability in zip(self._validators, attained)
            if probability > validator.target
        ]
        return f"A target cannot be met: {'; '.join(misses)}. Relax the target or the bounds.{self._caveat()}"

    def _not_with_confidence(self, validations: list[Validation]) -> str:
        misses = [
            validator.shortfall(validation)
            for validator, validation in zip(self._validators, validations)
            if validation.usage > 1
        ]
        return (
            f"The targets can be met on the fitting samples, but not with {self._confidence_text}. "
            f"{' '.join(misses)} Otherwise lower the confidence, or relax the target or the bounds."
            f"{self._caveat()}"
        )

    def _caveat(self) -> str:
        return "" if self._job.problem.is_convex else " The search is local, so other starts may help."


def _usage(validations: list[Validation]) -> float:
    return max((validation.usage for validation in validations), default=0.0)
