"""One constraint's adaptive samples during a solve, and their judgment of each design."""

from __future__ import annotations

import math
from dataclasses import replace
from statistics import NormalDist
from typing import NamedTuple

from pyomo_sborm.algorithm.search.job import Job
from pyomo_sborm.algorithm.strategies.validator import Validation
from pyomo_sborm.arrays import Floats
from pyomo_sborm.evaluation.evaluation import Evaluation, evaluate
from pyomo_sborm.evaluation.sampling.adaptive import AdaptiveSamples
from pyomo_sborm.evaluation.system import System, SystemFunction, UndefinedSample
from pyomo_sborm.modeling.adaptive_samples import Remembered, sampler_for
from pyomo_sborm.modeling.compiled import CompiledConstraint

# Relative standard errors: of the samples at the start, of later ones, and of those for a confidence.
_ROUGH, _USUAL, _FINE = 0.1, 0.03, 0.02
# Each disagreement that could be noise takes twice the samples, down to the least error.
_LEAST_ERROR, _MAY_BE_NOISE = 0.012, 1.5
# As shares of the target: what two estimates may differ by, which is 2.4 usual errors of their difference,
# and the most that the one-sided 95% bound may be.
_AGREEMENT, _HIGHEST_BOUND = 0.1, 1.3
# So far below the target, an estimate rests on a few samples and needs no precision.
_SLACK = 0.2
# More of the tail lies beyond the samples if it has no mean, and then no design is safe.
_MOST_UNSEEN = 0.3
# A design that passes the agreement passes validation, too, unless it is off by this many errors.
_SPARE_ERRORS = 2.0


class Check(NamedTuple):
    """What new samples say of a design."""

    fresh: Evaluation
    fitted: float
    is_safe: bool
    agrees: bool


class Tracker:
    """It begins with rough samples at the design `x`."""

    def __init__(self, constraint: CompiledConstraint, function: SystemFunction, job: Job, x: Floats) -> None:
        seed, confidence, runner = job.settings.seed, job.settings.confidence, job.runner
        self.name, self.target, self._confidence = function.name, constraint.target, confidence
        self._constraint, self._function, self._runner = constraint, function, runner
        self._sampler = sampler_for(constraint, ("solve", seed), function)
        self._error, self._validations = _USUAL if confidence is None else _FINE, 0
        self._is_rough = True
        #: Whether the last check was off by no more than noise could explain.
        self.was_near = False
        #: What the design is fitted to: the target, less a margin for the confidence.
        self.working_target = self.target
        # The start says little of which limit states will matter, so all are put on one scale.
        self._sampler.adapt(x, self.target, in_own_units=False)
        self.system = self._fresh = self._drawn(_ROUGH)

    def check(self, x: Floats) -> Check:
        """Explore at the design, and judge it on new samples."""
        self._sampler.adapt(x, self.working_target, self._constraint.component.is_buffered)
        self._fresh, target = self._drawn(self._error), self.working_target
        fresh, fitted = (self._evaluate(system, x, 0.9) for system in (self._fresh, self.system))
        is_precise = fresh.probability_interval[1] <= _HIGHEST_BOUND * target
        is_safe = fresh.probability <= (1 + _AGREEMENT if is_precise else _SLACK) * target
        is_safe &= self._latest.unseen_share <= _MOST_UNSEEN
        agrees = is_safe and fresh.probability >= fitted.probability - _AGREEMENT * target
        self.was_near = fitted.probability / _MAY_BE_NOISE <= fresh.probability <= _MAY_BE_NOISE * target
        if self.was_near and not agrees and not self._is_rough:
            self._error = max(_LEAST_ERROR, self._error / math.sqrt(2))
        return Check(fresh, fitted.probability, is_safe, agrees and not self._is_rough)

    def refutes(self, x: Floats) -> bool:
        """Whether the latest samples put another design well above the target."""
        try:
            return self._evaluate(self._fresh, x, 0.9).probability > _HIGHEST_BOUND * self.target
        except UndefinedSample:
            return True

    def validate(self, x: Floats, fitted: float) -> Validation:
        """On yet other samples. The k-th try takes 2^-k of the risk, so all together take no more than it."""
        assert self._confidence is not None
        risk, self._fresh = self._next_risk, self._drawn(self._error)
        found, self._validations = self._evaluate(self._fresh, x, 1 - 2 * risk), self._validations + 1
        return Validation(
            self.target,
            self.working_target,
            0.0,
            self._confidence,
            "fresh",
            found.size,
            found.probability,
            found.probability_interval[1],
            fitted,
            min(fitted, self.target),
        )

    def renew(self) -> None:
        """Fit the next design to the latest samples."""
        self.system, self._is_rough = self._fresh, False
        if self._confidence is not None:
            samples, errors = self._latest, _SPARE_ERRORS - NormalDist().inv_cdf(self._next_risk)
            margin = errors * min(max(samples.error, self._error), _ROUGH) + samples.unseen_share
            self.working_target = self.target * math.exp(-margin)

    def remembered(self, x: Floats) -> Remembered:
        return Remembered(self._constraint, self.system, x)

    @property
    def _next_risk(self) -> float:
        assert self._confidence is not None
        return (1 - self._confidence) / 2 ** (self._validations + 1)

    def _drawn(self, error: float) -> System:
        hoisted: dict[tuple[int, int], Floats] | None = {} if self._function.program.hoists else None
        self._latest: AdaptiveSamples = self._sampler.draw(error)
        return System(replace(self._function, hoisted=hoisted), self._latest)

    def _evaluate(self, system: System, x: Floats, confidence: float) -> Evaluation:
        is_buffered = self._constraint.component.is_buffered
        return evaluate(system, x, self.working_target, self._runner, confidence, "fresh", is_buffered)
