"""Finds a design that meets each true target with a given confidence.

The design is optimized on fitting samples, at working targets, and judged on validation samples that
it never saw. Each working target moves until the one-sided upper confidence bound on those just meets
the real target. The validation samples thus choose one number per constraint, along which the bound
and the true probability rise together, so the bound keeps its level however many variables there are.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyomo_sborm.algorithm.job import Job
from pyomo_sborm.algorithm.outcome import Ending, Iteration, Outcome, Stop
from pyomo_sborm.algorithm.problem import Translation
from pyomo_sborm.arrays import Floats
from pyomo_sborm.errors import EvaluationError, ModelingError
from pyomo_sborm.evaluation.evaluation import TARGET_ALLOWANCE, evaluate
from pyomo_sborm.evaluation.runner import Runner
from pyomo_sborm.evaluation.sampling.halves import split
from pyomo_sborm.evaluation.sampling.joined import side_by_side
from pyomo_sborm.evaluation.system import System, UndefinedSample
from pyomo_sborm.evaluation.tally import tallying
from pyomo_sborm.modeling.compiled import CompiledConstraint, recommended_size
from pyomo_sborm.modeling.sampling import fresh_samples, joint_samples

_FRESH_PER_OWN_SAMPLE = 4
# With fewer samples in the tail, half of them give no reliable estimate of its variance.
_FEWEST_IN_TAIL = 50
_MOST_SOLVES = 20
# A bound is aimed at this share of its target, and left alone between _CLOSE_ENOUGH and one.
_AIM, _CLOSE_ENOUGH = 0.995, 0.98
_LIMITS = (Ending.TIME_LIMIT, Ending.ITERATION_LIMIT)


def with_confidence(
    job: Job, translation: Translation, search: Callable[[Job, Floats], Outcome], note: Callable[[str], None]
) -> Outcome:
    """The confidence is per constraint. Only a design that has passed validation is marked feasible."""
    confidence = job.settings.confidence
    assert confidence is not None
    risks = [
        _Risk(constraint, system, confidence, job.settings.seed)
        for constraint, system in zip(translation.constraints, job.problem.systems)
    ]
    return _Calibration(job, risks, confidence, search, note).run()


class _Verdict(NamedTuple):
    """One constraint's row of the validation table."""

    target: float
    working_target: float
    confidence: float
    source: str
    size: int
    estimate: float
    upper_bound: float
    on_fitting_samples: float
    on_own_samples: float

    @property
    def usage(self) -> float:
        """The share of the target that the design uses up. It passes at one or less."""
        return max(self.upper_bound, self.on_own_samples / (1 + TARGET_ALLOWANCE)) / self.target


class _Risk:
    """One constraint, with its fitting and validation samples."""

    def __init__(self, constraint: CompiledConstraint, own: System, confidence: float, seed: int) -> None:
        self.name, self.target, self._confidence = own.model.name, constraint.target, confidence
        self._own = self.fitting = self._validation = own
        self._source = "model"
        self._is_random = bool(len(own.model.columns))
        if not self._is_random:
            return
        vectors, size = constraint.vectors, own.samples.size
        self._is_drawn = all(vector.is_drawn for vector in vectors)
        self._is_weighted = own.samples.weights(0, 1) is not None
        # Weights can put any share of the samples in the tail, which only a design will show.
        self.require_enough(size if self._is_weighted else size * self.target)

        unhoisted = replace(own.model, hoisted=None)
        if self._is_drawn:
            fresh = fresh_samples(vectors, _FRESH_PER_OWN_SAMPLE * size, seed, self.name, "confidence")
            self._source, self._validation = "fresh", System(unhoisted, fresh)
            return
        # A drawn vector is drawn anew, since another constraint may be fitted to all its own samples.
        unseen = [
            fresh_samples([vector], size, seed, self.name, "confidence")
            if vector.is_drawn
            else joint_samples([vector], lambda _: size, self.name)
            for vector in vectors
        ]
        self._source, self._validation = "held-out", System(unhoisted, split(side_by_side(unseen))[1])
        self._own = System(unhoisted, own.samples)
        hoisted: dict[int, Floats] | None = None if own.model.hoisted is None else {}
        self.fitting = System(replace(own.model, hoisted=hoisted), split(own.samples)[0])

    def own_tail_size(self, fitting_tail_size: float) -> float:
        return fitting_tail_size * self._own.samples.size / self.fitting.samples.size

    def require_enough(self, tail_size: float) -> None:
        # With no failure among n samples the bound is e log(1 / risk) / n, which must be well below target.
        fewest = max(_FEWEST_IN_TAIL, -4 * math.e * math.log1p(-self._confidence))
        if not self._is_random or tail_size >= fewest * (1 - 1e-9):
            return
        size = self._own.samples.size
        needed = math.ceil(size * fewest / tail_size - 1e-6)
        ample = max(needed, round(recommended_size(self.target) * size * self.target / tail_size))
        remedy = f"Use size={needed} or more" if self._is_drawn else f"Give at least {needed:,} samples"
        count = f"in effect only {tail_size:.3g}" if self._is_weighted else f"only {tail_size:.3g}"
        raise ModelingError(
            f"'{self.name}' has too few samples for confidence={self._confidence:g}: {count} of {size:,} lie "
            f"in the tail at the target {self.target:g}, and {math.ceil(fewest)} must. {remedy}; with "
            f"{ample:,} the design needs far less margin."
        )

    def fitted_probability(self, x: Floats, runner: Runner) -> float:
        return evaluate(self.fitting, x, self.target, runner, 0.5, "optimized").buffered_probability

    def judge(self, x: Floats, working_target: float, runner: Runner) -> _Verdict:
        fitted = own = self.fitted_probability(x, runner)
        try:
            found = evaluate(self._validation, x, self.target, runner, 2 * self._confidence - 1, self._source)
        except UndefinedSample as error:
            raise EvaluationError(
                f"On the {self._source} samples that validate the design: {error}"
            ) from None
        if self._own is not self.fitting:
            own = evaluate(self._own, x, self.target, runner, 0.5, "optimized").buffered_probability
        estimate, bound = found.buffered_probability, found.buffered_probability_interval[1]
        return _Verdict(
            self.target,
            working_target,
            self._confidence,
            found.source,
            found.size,
            estimate,
            bound,
            fitted,
            own,
        )

    def shortfall(self, verdict: _Verdict) -> str:
        """Why the safest design fails, and how many samples would let it pass."""
        bound, estimate = verdict.usage * self.target, verdict.estimate
        remedy = "More samples may not help."
        growth = math.inf
        if verdict.on_fitting_samples == 0:
            # A design fitted to the worst of n samples fails in proportion to 1 / n.
            growth = 2 * verdict.usage
        elif estimate < self.target:
            growth = 2 * ((bound - estimate) / (self.target - estimate)) ** 2
        if growth < math.inf:
            needed = float(f"{growth * self._own.samples.size:.2g}")
            remedy = f"It would take roughly {needed:,.0f} samples."
        return (
            f"For '{self.name}' the safest design found has the upper bound {bound:.4g} (estimate "
            f"{estimate:.4g} on {verdict.size:,} {verdict.source} samples), above its target of "
            f"{self.target:g}. {remedy}"
        )


@dataclass
class _WorkingTarget:
    """Seeks the highest working target, up to the real one, whose design passes."""

    value: float
    highest: float
    #: The highest value that passed, the lowest that failed, and the lowest that a design can reach.
    passed: float = 0.0
    failed: float = math.inf
    reachable: float = 0.0
    failures_in_a_row: int = 0

    def tighten(self, verdict: _Verdict) -> None:
        # A design with slack, as an integer one has, changes only below what it attains.
        self.failed = min(self.value, verdict.on_fitting_samples)
        if self.failed == 0:  # no fitting sample fails, so no target asks for more
            return
        if self.passed >= self.failed:  # another constraint has moved the design since
            self.passed = 0.0
        # An overfitted design gains less than its working target promises, so press ever harder.
        wanted = self.failed * max(0.1, (_AIM / verdict.usage) ** (1.5**self.failures_in_a_row))
        self.failures_in_a_row += 1
        wanted = wanted if wanted > self.passed else math.sqrt(self.passed * self.failed)
        self.value = min(self.value, max(wanted, self.reachable))

    def loosen(self, verdict: _Verdict) -> None:
        self.passed, self.failures_in_a_row = self.value, 0
        if verdict.usage < _CLOSE_ENOUGH:
            wanted = min(self.highest, _AIM * self.failed, self.value * _AIM / max(verdict.usage, 0.01))
            self.value = wanted if _AIM * wanted > self.value else self.value

    def retreat(self, attained: float) -> None:
        """No design met the working targets, and the closest attains this."""
        if attained > self.value and attained / _AIM < min(self.failed, self.highest):
            self.value = self.reachable = attained / _AIM


class _Calibration:
    def __init__(
        self,
        job: Job,
        risks: list[_Risk],
        confidence: float,
        search: Callable[[Job, Floats], Outcome],
        note: Callable[[str], None],
    ) -> None:
        self._job, self._risks, self._search, self._note = job, risks, search, note
        self._level = f"{100 * confidence:g}% confidence"
        self._working = [_WorkingTarget(risk.target, risk.target) for risk in risks]
        self._solves: list[Outcome] = []
        self._history: list[Iteration] = []
        #: The cheapest design that passed, and the one that came closest to passing.
        self._best: tuple[Outcome, list[_Verdict]] | None = None
        self._closest: tuple[Outcome, list[_Verdict]] | None = None

    def run(self) -> Outcome:
        with tallying() as counts:
            try:
                outcome = self._calibrate()
            except Stop as stop:
                outcome = self._chosen(stop.ending)
        first = self._solves[0]
        outcome.history, outcome.starts = self._history, first.starts
        outcome.counts = sum((solve.counts for solve in self._solves), Counter(counts))
        outcome.counts["solves"] = len(self._solves)
        outcome.tail_sizes = [risk.own_tail_size(size) for risk, size in zip(self._risks, first.tail_sizes)]
        return outcome

    def _calibrate(self) -> Outcome:
        outcome = self._solve(self._job.problem.default_start())
        if outcome.ending is Ending.TARGET_UNREACHABLE:
            return replace(outcome, detail=self._out_of_reach(outcome))
        if not outcome.feasible:
            return replace(outcome)
        if outcome.ending is Ending.CONVERGED:
            for risk, size in zip(self._risks, outcome.tail_sizes):
                risk.require_enough(risk.own_tail_size(size))
        while True:
            tried = self._targets()
            self._learn(outcome)
            if outcome.ending in _LIMITS:
                raise Stop(outcome.ending)
            if outcome.x is None or self._targets() == tried or len(self._solves) == _MOST_SOLVES:
                return self._chosen(Ending.CONVERGED if self._best else Ending.TARGET_UNREACHABLE)
            outcome = self._solve(outcome.x)

    def _targets(self) -> list[float]:
        return [working.value for working in self._working]

    def _solve(self, start: Floats) -> Outcome:
        """Optimize at the working targets. All solves share one count of iterations, and its limit."""
        job = self._job
        done = self._history[-1].iteration if self._history else 0

        def renumbered(row: Iteration) -> Iteration:
            return row._replace(iteration=done + row.iteration)

        problem = replace(
            job.problem, systems=[risk.fitting for risk in self._risks], targets=self._targets()
        )
        settings = job.settings
        if self._solves:
            settings = replace(settings, starts=1, iteration_limit=settings.iteration_limit - done)
        observer = job.observer
        shown = None if observer is None else lambda row: observer(renumbered(row))
        outcome = self._search(replace(job, problem=problem, settings=settings, observer=shown), start)
        self._solves.append(outcome)
        self._history.extend(map(renumbered, outcome.history))
        return outcome

    def _learn(self, outcome: Outcome) -> None:
        """Validate the design, keep it if it is the best so far, and move the working targets."""
        x, runner = outcome.x, self._job.runner
        if x is None:
            return
        if not outcome.feasible:
            for risk, working in zip(self._risks, self._working):
                working.retreat(risk.fitted_probability(x, runner))
            return
        verdicts = [risk.judge(x, target, runner) for risk, target in zip(self._risks, self._targets())]
        passes = _usage(verdicts) <= 1
        if passes and (self._best is None or outcome.cost < self._best[0].cost):
            self._best = outcome, verdicts
        if self._closest is None or _usage(verdicts) < _usage(self._closest[1]):
            self._closest = outcome, verdicts
        for working, verdict in zip(self._working, verdicts):
            if verdict.usage > 1:
                working.tighten(verdict)
            elif passes:
                working.loosen(verdict)
        if verdicts:
            risk, worst = max(zip(self._risks, verdicts), key=lambda pair: pair[1].usage)
            self._note(
                f"validation {'passed' if passes else 'failed'}: '{risk.name}' at the working target "
                f"{worst.working_target:.4g} has the upper bound {worst.upper_bound:.4g}"
            )

    def _chosen(self, ending: Ending) -> Outcome:
        if self._best is None:
            if self._closest is None:
                return Outcome(ending, detail=f"No design was validated with {self._level}.")
            closest, verdicts = self._closest
            detail = f"No design has passed validation with {self._level}."
            if ending is Ending.TARGET_UNREACHABLE:
                detail = self._not_with_confidence(verdicts)
            return Outcome(ending, closest.x, closest.cost, detail=detail, validation=self._table(verdicts))
        outcome, verdicts = self._best
        prices = outcome.sensitivities
        if prices is not None:
            # A working target moves in proportion to its real one.
            shares = np.array([verdict.working_target / verdict.target for verdict in verdicts])
            prices = prices._replace(targets=prices.targets * shares)
        detail = f"Each target also holds for the true distribution with {self._level} (per constraint)."
        return replace(
            outcome, ending=ending, sensitivities=prices, detail=detail, validation=self._table(verdicts)
        )

    def _table(self, verdicts: list[_Verdict]) -> pd.DataFrame:
        names = pd.Index([risk.name for risk in self._risks], name="constraint")
        return pd.DataFrame(verdicts, names, list(_Verdict._fields))

    def _out_of_reach(self, outcome: Outcome) -> str:
        assert outcome.x is not None
        attained = [risk.fitted_probability(outcome.x, self._job.runner) for risk in self._risks]
        misses = [
            f"for '{risk.name}' the lowest buffered probability found on the {risk.fitting.samples.size:,} "
            f"fitting samples is {probability:.6g}, above its target of {risk.target:g}"
            for risk, probability in zip(self._risks, attained)
            if probability > risk.target
        ]
        return f"A target cannot be met: {'; '.join(misses)}. Relax the target or the bounds.{self._caveat()}"

    def _not_with_confidence(self, verdicts: list[_Verdict]) -> str:
        misses = [
            risk.shortfall(verdict) for risk, verdict in zip(self._risks, verdicts) if verdict.usage > 1
        ]
        return (
            f"The targets can be met on the fitting samples, but not with {self._level}. {' '.join(misses)} "
            f"Otherwise lower the confidence, or relax the target or the bounds.{self._caveat()}"
        )

    def _caveat(self) -> str:
        return "" if self._job.problem.is_convex else " The search is local, so other starts may help."


def _usage(verdicts: list[_Verdict]) -> float:
    return max((verdict.usage for verdict in verdicts), default=0.0)
