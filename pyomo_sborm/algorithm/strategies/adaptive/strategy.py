"""Meets rare targets on weighted samples that follow the tail.

Such samples are right for every design, but precise only near the one that they were drawn for, and the
optimizer moves toward whatever they miss. So each round solves on the samples in hand, explores the tails at
the answer, and draws again. A design counts as feasible only once samples that it never saw say so. Nothing
that holds on one set of samples is a bound or a proof.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from pyomo_sborm.algorithm.core.outcome import Ending, Outcome, Stop
from pyomo_sborm.algorithm.search.job import Job
from pyomo_sborm.algorithm.search.state import Search
from pyomo_sborm.algorithm.strategies.adaptive.tracker import Check, Tracker
from pyomo_sborm.algorithm.strategies.solves import Solves
from pyomo_sborm.algorithm.strategies.strategy import Strategy
from pyomo_sborm.algorithm.strategies.validator import Validation
from pyomo_sborm.algorithm.trust_region.parameters import TrustRegionParameters
from pyomo_sborm.arrays import Floats
from pyomo_sborm.evaluation.tally import tallying

_MOST_ROUNDS = 12
# A design that rests on fewer samples, in effect, is held back by a few heavy ones. From the given round on,
# the samples are as good as they get, and a short tail is one tied value.
_FEWEST_IN_TAIL, _ROUND_OF_TIES = 100, 4
# Before it, the samples were rough or new, and other optima are worth looking for.
_FIRST_WARM_ROUND = 3
_LIMITS = (Ending.TIME_LIMIT, Ending.ITERATION_LIMIT)


class Adaptive(Strategy):
    """Leaves in the translation the samples that the design was fitted to."""

    @staticmethod
    def applies(job: Job) -> bool:
        return bool(job.problem.adaptive)

    def __call__(self, job: Job, start: Floats) -> Outcome:
        if not self.applies(job):
            return self.inner(job, start)
        rounds = _Rounds(self, job)
        with tallying() as counts:
            try:
                outcome = rounds.run(start)
            except Stop as stop:
                outcome = rounds.fallback(stop.ending, "")
        is_proven = outcome.is_proven and outcome.ending is Ending.HOST_INFEASIBLE
        return rounds.solves.recorded(replace(outcome, is_proven=is_proven, lower_bound=-math.inf), counts)


class _Rounds:
    def __init__(self, strategy: Adaptive, job: Job) -> None:
        self._job, self._note, self._constraints = job, strategy.note, strategy.translation.constraints
        self.solves = Solves(strategy.inner, job)
        self._trackers: dict[int, Tracker] = {}
        #: The cheapest design that new samples found safe.
        self._best: Outcome | None = None

    def run(self, start: Floats) -> Outcome:
        if (x := Search(self._job, start).first_design()) is None:
            return Outcome(Ending.HOST_INFEASIBLE, is_proven=True)
        x, trackers, former = self._job.problem.kinks.completed(x), self._trackers, None
        for k in self._job.problem.adaptive:
            trackers[k] = Tracker(self._constraints[k], self._job.problem.systems[k].function, self._job, x)
        for number in range(1, _MOST_ROUNDS + 1):
            outcome = self._solve(start if number == 1 else x, number)
            if outcome.ending in _LIMITS:
                raise Stop(outcome.ending)
            if outcome.x is None or outcome.ending is Ending.HOST_INFEASIBLE:
                return outcome if self._best is None else self.fallback(Ending.STALLED, outcome.detail)
            x = outcome.x
            checks = {k: tracker.check(x) for k, tracker in trackers.items()}
            self._note(f"round {number}: {self._figures(checks)}")
            if self._best is not None and self._is_refuted(self._best):
                self._best = None
            if outcome.feasible:
                doubted = self._doubted(outcome, checks, number)
                # A stall can be the accident of one set of samples, so it gets a second.
                if outcome.ending is Ending.STALLED and (
                    former is None or former.ending is not Ending.STALLED
                ):
                    doubted = list(trackers)
                if not doubted:
                    assert self._best is not None
                    return self._best
            elif former is not None and not former.feasible and not self._blames_samples(checks):
                return self._without_design(outcome, checks)
            else:
                doubted = list(trackers)
            for k in doubted:
                trackers[k].renew()
            former = outcome
        kind = "agree with" if self._job.settings.confidence is None else "agree with and validate"
        return self.fallback(
            Ending.STALLED,
            f"In {_MOST_ROUNDS} rounds, new adaptive samples did not {kind} the design that was fitted to "
            f"earlier ones. At the last, {self._figures(checks)}. Give the random vector a large size= with "
            "sampling='adaptive', or write each failure mode as a limit state of its own. If a tail is "
            "too heavy to have a mean, use a ReliabilityConstraint.",
        )

    def fallback(self, ending: Ending, detail: str) -> Outcome:
        if self._best is None:
            return Outcome(ending, detail=detail)
        return replace(self._best, ending=ending, detail=detail, sensitivities=None)

    def _solve(self, start: Floats, number: int) -> Outcome:
        problem, settings = self._job.problem, self._job.settings
        systems, targets = list(problem.systems), list(problem.targets)
        for k, tracker in self._trackers.items():
            systems[k], targets[k] = tracker.system, tracker.working_target
        if len(self._trackers) == len(systems):  # the trackers validate their own constraints
            settings = replace(settings, confidence=None)
        is_warm = number >= _FIRST_WARM_ROUND and all(tracker.was_near for tracker in self._trackers.values())
        if is_warm and isinstance(settings.parameters, TrustRegionParameters):
            settings = replace(settings, parameters=replace(settings.parameters, explore=False))
        problem = replace(problem, systems=systems, targets=targets, adaptive=())
        job = replace(self._job, problem=problem, settings=settings, is_warm=is_warm)
        return self.solves.run(job, start, "start" if number == 1 else "resample")

    def _is_refuted(self, earlier: Outcome) -> bool:
        """The latest samples may know of a mode that those which passed this design did not."""
        assert earlier.x is not None
        return any(tracker.refutes(earlier.x) for tracker in self._trackers.values())

    def _blames_samples(self, checks: dict[int, Check]) -> bool:
        """Whether new samples clear the design of every miss that the fitted ones saw."""
        missed = self._missed(checks)
        return bool(missed) and all(c.fresh.probability <= c.fresh.target for c in missed.values())

    def _missed(self, checks: dict[int, Check]) -> dict[int, Check]:
        return {k: check for k, check in checks.items() if check.fitted > check.fresh.target}

    def _doubted(self, outcome: Outcome, checks: dict[int, Check], number: int) -> list[int]:
        """The constraints that need another round. With none, the design has become the best."""
        assert outcome.x is not None
        x, sizes = outcome.x, outcome.tail_sizes
        doubted = [
            k
            for k, check in checks.items()
            if not check.agrees or (number < _ROUND_OF_TIES and k < len(sizes) and sizes[k] < _FEWEST_IN_TAIL)
        ]
        if self._job.settings.confidence is not None:
            if doubted:
                return doubted
            rows = {k: tracker.validate(x, checks[k].fitted) for k, tracker in self._trackers.items()}
            if failed := [k for k, row in rows.items() if row.usage > 1]:
                self._note(f"validation failed: the upper bound is {rows[failed[0]].upper_bound:.4g}")
                return failed
            outcome = self._validated(outcome, rows)
        is_safe = all(check.is_safe for check in checks.values())
        if not doubted or (is_safe and (self._best is None or outcome.cost < self._best.cost)):
            remembered = {k: tracker.remembered(x) for k, tracker in self._trackers.items()}
            for k, samples in remembered.items():
                self._constraints[k].fitted_samples = samples
            if outcome.ending is Ending.CONVERGED:
                agreed = f"Adaptive samples were used, and new ones agree: {self._figures(checks)}."
                outcome = replace(outcome, detail=f"{agreed} {outcome.detail}".rstrip())
            self._best = outcome
        return doubted

    def _validated(self, outcome: Outcome, rows: dict[int, Validation]) -> Outcome:
        names = pd.Index([self._trackers[k].name for k in rows], name="constraint")
        table = pd.DataFrame(list(rows.values()), names, list(Validation._fields))
        if outcome.validation is not None:
            table = pd.concat([outcome.validation.drop(names), table]).loc[outcome.validation.index]
        if (prices := outcome.sensitivities) is not None:  # a working target moves with its real one
            shares = np.ones(len(prices.targets))
            shares[list(rows)] = [row.working_target / row.target for row in rows.values()]
            prices = prices._replace(targets=prices.targets * shares)
        if outcome.ending is Ending.CONVERGED:
            level = 100 * next(iter(rows.values())).confidence
            detail = (
                f"Each target also holds for the true distribution with {level:g}% confidence (per "
                "constraint), provided that the adaptive samples have found every failure mode."
            )
            outcome = replace(outcome, detail=detail)
        return replace(outcome, validation=table, sensitivities=prices)

    def _without_design(self, outcome: Outcome, checks: dict[int, Check]) -> Outcome:
        """Two solves in a row have found nothing feasible."""
        if self._best is not None:
            return self.fallback(Ending.STALLED, "On later adaptive samples, no design was feasible.")
        missed = self._missed(checks)
        if outcome.ending is not Ending.TARGET_UNREACHABLE or not missed:
            return outcome
        asked = "" if self._job.settings.confidence is None else " with the confidence asked for"
        return replace(
            outcome,
            detail=f"A target cannot be met{asked} on adaptive samples. At the closest design found, "
            f"{self._figures(missed)}. Relax the target or the bounds. The search is local.",
        )

    def _figures(self, checks: dict[int, Check]) -> str:
        """Of the constraint that is worst off."""
        k = max(
            checks,
            key=lambda k: (not checks[k].agrees, checks[k].fresh.probability / self._trackers[k].target),
        )
        fresh, kind = checks[k].fresh, "buffered" if checks[k].fresh.is_buffered else "failure"
        return (
            f"'{fresh.name}' has the {kind} probability {fresh.probability:.3g} (upper bound "
            f"{fresh.probability_interval[1]:.3g}) on {fresh.size:,} new samples, for its "
            f"target of {self._trackers[k].target:.3g}"
        )
