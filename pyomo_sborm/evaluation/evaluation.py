"""The reliability of one design, with confidence intervals.

With G the system's limit state, the failure probability is E[G > 0], and the buffered one is

    E[max(0, 1 - G / t)],

where t < 0 is the value of G at which the mean of the worst outcomes reaches zero. This is the
definition in section 2.2 of the paper (docs/paper.md), written as a mean so that it has an interval.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_sborm.arrays import Floats
from pyomo_sborm.evaluation.runner import Runner, segments_of
from pyomo_sborm.evaluation.sampling.adaptive import AdaptiveSamples
from pyomo_sborm.evaluation.sampling.samples import Samples, tail_weight
from pyomo_sborm.evaluation.statistics.intervals import Spread, interval, unseen_frequency, widened
from pyomo_sborm.evaluation.statistics.reliability_index import reliability_index
from pyomo_sborm.evaluation.statistics.tail import Weights, buffer_threshold, select, tail_of
from pyomo_sborm.evaluation.sweeps.scan import WorstSamples, sample_weights
from pyomo_sborm.evaluation.sweeps.sweep import worst_samples
from pyomo_sborm.evaluation.system import System, SystemFunction

#: A design meets its target up to this relative rounding allowance.
TARGET_ALLOWANCE = 1e-6
#: For a conventional target, which is a sum of weights. One sample too many must not pass.
COUNT_ALLOWANCE = 1e-10
#: Adaptive samples follow a probability down to this share of the target, and bound it no lower.
LEAST_SHARE_FOLLOWED = 1e-4
#: As a share of the target, what a surrogate's error may add. From beta = 1.6 up, it is under 0.05 in beta.
NARROW = 0.1

_FEWEST_KEPT = 2000
_MOST_KEPT = 4_000_000
# A failure that was not seen is taken to weigh no more than the heaviest of this many worst samples.
_NEAREST_TO_FAILURE = 50
# Dropping these bits of a float leaves bins that are 0.1% wide.
_BINNED_BITS = 42


@dataclass(frozen=True)
class Evaluation:
    """What `constraint.evaluate()` returns: the reliability of one design. G is the system's limit state.

    Attributes:
        name: The constraint's name.
        target: The constraint's target.
        buffered_probability: The probability of the worst outcomes whose mean G is zero.
        failure_probability: The probability that G is above zero.
        superquantile: The mean of G over the worst `target` of probability.
        quantile: G at the edge of that tail.
        buffered_probability_interval: The lower and upper confidence limits of the buffered probability.
        failure_probability_interval: The same for the failure probability.
        confidence: The level of these two-sided intervals.
        size: The number of samples.
        source: Which samples: "optimized" (those the design was fitted to), "model" (the same, at
            another design), "fresh" or "held-out".
        is_buffered: Whether the target bounds the buffered probability, or else the failure probability.
        is_adaptive: Whether the samples are adaptive. The intervals then assume that no mode was missed.
        surrogate: What the figures rest on, if a black box has a budget. Otherwise empty.
        surrogate_interval: The least and the largest value of the probability that the target bounds, as
            far as the surrogate's error goes, or None. The other intervals then include that error too.

    Examples:
        >>> import pyomo.environ as pyo
        >>> import pyomo_sborm as sborm
        >>> m = pyo.ConcreteModel()
        >>> m.x = pyo.Var(bounds=(0, 2000), initialize=950)
        >>> m.cost = pyo.Objective(expr=m.x)
        >>> m.v = sborm.RandomVector({"load": list(range(1000))})
        >>> m.safe = sborm.BufferedReliabilityConstraint(limit_states=m.v["load"] - m.x, target=0.2)
        >>> evaluation = m.safe.evaluate()
        >>> round(evaluation.buffered_probability, 3), round(evaluation.superquantile, 1)
        (0.099, -50.5)
        >>> evaluation.meets_target
        True
    """

    name: str
    target: float
    buffered_probability: float
    failure_probability: float
    superquantile: float
    quantile: float
    buffered_probability_interval: tuple[float, float]
    failure_probability_interval: tuple[float, float]
    confidence: float
    size: int
    source: str
    is_buffered: bool = True
    is_adaptive: bool = False
    surrogate: str = ""
    surrogate_interval: tuple[float, float] | None = None

    @property
    def beta(self) -> float:
        """The reliability index: minus the standard normal quantile of the failure probability."""
        return reliability_index(self.failure_probability)

    @property
    def beta_interval(self) -> tuple[float, float]:
        """Its lower and upper confidence limits."""
        lowest, highest = self.failure_probability_interval
        return reliability_index(highest), reliability_index(lowest)

    @property
    def probability(self) -> float:
        """The probability that the target bounds."""
        return self.buffered_probability if self.is_buffered else self.failure_probability

    @property
    def probability_interval(self) -> tuple[float, float]:
        """Its lower and upper confidence limits."""
        return self.buffered_probability_interval if self.is_buffered else self.failure_probability_interval

    @property
    def meets_target(self) -> bool:
        """Whether the target is met on these samples, and a surrogate's error allows at most 10% more."""
        if self.surrogate_interval is not None and self.surrogate_interval[1] > (1 + NARROW) * self.target:
            return False
        return self.probability <= self.target * (
            1 + (TARGET_ALLOWANCE if self.is_buffered else COUNT_ALLOWANCE)
        )

    def __repr__(self) -> str:
        def probability(estimate: float, bounds: tuple[float, float]) -> str:
            level = f"{100 * self.confidence:g}%"
            if bounds[0] == bounds[1]:
                return f"{estimate:g}  (no sampling error)"
            if estimate == 0:
                return f"below {bounds[1]:.3e} ({level} interval; no failure was seen)"
            return f"{estimate:.3e}  ({level} interval {bounds[0]:.3e} to {bounds[1]:.3e})"

        source = {
            "optimized": "samples that the design was optimized on, so the figures are optimistic",
            "model": "samples of the model",
            "fresh": "fresh samples, which the design was not optimized on",
            "held-out": "held-out samples",
        }[self.source].replace("samples", "adaptive samples" if self.is_adaptive else "samples")
        target = f"target {self.target:.3e}"
        target += "" if self.is_buffered else f" (beta {reliability_index(self.target):.3f})"
        buffered = probability(self.buffered_probability, self.buffered_probability_interval)
        verdict, notes = "met" if self.meets_target else "NOT met", []
        if self.surrogate_interval is not None:
            lowest, highest = self.surrogate_interval
            verdict = "in doubt" if lowest <= self.target and not self.meets_target else verdict
            notes = [f"  from {self.surrogate}", f"  whose error allows    {lowest:.3e} to {highest:.3e}"]
        lines = [
            f"{self.name}: {target} is {verdict}",
            f"  on {self.size:,} {source}",
            f"  buffered probability  {buffered}",
            "  failure probability   "
            + probability(self.failure_probability, self.failure_probability_interval),
            f"  beta                  {self._beta_text()}",
            f"  superquantile         {self.superquantile:.6g}",
            f"  quantile              {self.quantile:.6g}",
        ]
        # The other figures depend on the limit states' units, which a conventional constraint leaves free.
        return "\n".join((lines if self.is_buffered else lines[:2] + lines[3:5]) + notes)

    def _beta_text(self) -> str:
        lowest, highest = self.beta_interval
        if lowest == highest:
            return f"{self.beta:.3f}"
        if self.failure_probability == 0:
            return f"above {lowest:.3f}"
        return f"{self.beta:.3f}      ({100 * self.confidence:g}% interval {lowest:.3f} to {highest:.3f})"


class _Sums(NamedTuple):
    failure: Spread
    buffered: Spread

    @classmethod
    def of(cls, values: Floats, weights: Weights, threshold: float | None) -> _Sums:
        return cls(*(Spread.of(scores, weights) for scores in _scores(values, threshold)))


def _scores(values: Floats, threshold: float | None) -> tuple[Floats, Floats]:
    """Whose means are the failure probability and the buffered one."""
    return (values > 0) * 1.0, 0 * values if threshold is None else np.maximum(0, 1 - values / threshold)


def evaluate(
    system: System,
    x: Floats,
    target: float,
    runner: Runner,
    confidence: float,
    source: str,
    is_buffered: bool = True,
) -> Evaluation:
    samples = system.samples
    is_adaptive = isinstance(samples, AdaptiveSamples)
    mass = math.inf if is_adaptive else max(2 * target, _FEWEST_KEPT * tail_weight(samples, target))
    worst = worst_samples(system, x, mass, runner, keep_features=False)
    tail = tail_of(worst.values, worst.weights, target)
    threshold, sums = _buffer(system, x, runner, worst, mass)
    failure = min(1.0, sums.failure.mean)
    buffered = 0.0 if failure == 0 else 1.0 if threshold is None else min(1.0, sums.buffered.mean)

    failure_bounds, buffered_bounds = (failure, failure), (buffered, buffered)
    if len(system.function.columns):
        if failure > 0:
            squares = _squared_weights(samples)
            failure_bounds = interval(sums.failure, samples, squares, confidence)
            buffered_bounds = (failure_bounds[0], 1.0)
            if buffered < 1:
                buffered_bounds = interval(sums.buffered, samples, squares, confidence)
            if isinstance(samples, AdaptiveSamples):
                scores = _scores(worst.values, threshold)
                failure_bounds = widened(
                    failure_bounds, scores[0] * worst.weights, worst.numbers, samples, confidence
                )
                buffered_bounds = widened(
                    buffered_bounds, scores[1] * worst.weights, worst.numbers, samples, confidence
                )
        # Of adaptive samples that tie, the lightest lie farthest out.
        order = (
            np.lexsort(np.array([worst.weights, -worst.values])) if is_adaptive else np.argsort(-worst.values)
        )
        nearest = select(worst.weights, order[:_NEAREST_TO_FAILURE])
        unseen = unseen_frequency(samples.size, confidence) * samples.size * float(np.max(nearest))
        unseen = max(unseen, is_adaptive * LEAST_SHARE_FOLLOWED * target)
        failure_bounds = (failure_bounds[0], min(1.0, max(failure_bounds[1], unseen)))
        # No sample shows how heavy the unseen tail is; e is the ratio for an exponential one.
        upper = max(buffered_bounds[1], failure_bounds[1], math.e * unseen)
        buffered_bounds = (buffered_bounds[0], min(1.0, upper))
    return Evaluation(
        system.function.name,
        target,
        buffered,
        failure,
        tail.superquantile,
        tail.quantile,
        buffered_bounds,
        failure_bounds,
        confidence,
        samples.size,
        source,
        is_buffered,
        is_adaptive,
    )


def _buffer(
    system: System, x: Floats, runner: Runner, worst: WorstSamples, mass: float
) -> tuple[float | None, _Sums]:
    """Keep more of the worst samples until their mean is negative. `worst` holds the worst `mass`."""
    while True:
        threshold = buffer_threshold(worst.values, worst.weights)
        is_everything = worst.mass <= mass or len(worst.values) == system.samples.size
        if threshold is not None or is_everything or worst.values.max() <= 0:
            return threshold, _Sums.of(worst.values, worst.weights, threshold)
        mass *= 8
        if min(8 * len(worst.values), system.samples.size) > _MOST_KEPT:
            return _long_buffer(system, x, runner)
        worst = worst_samples(system, x, mass, runner, keep_features=False)


def _squared_weights(samples: Samples) -> float:
    if samples.weights(0, 1) is None:
        return 1 / samples.size
    parts = (np.asarray(samples.weights(*segment)) for segment in segments_of(samples))
    return float(sum(part @ part for part in parts))


def _long_buffer(system: System, x: Floats, runner: Runner) -> tuple[float | None, _Sums]:
    """Take the threshold from a histogram. That overstates the probability by 0.1% of one bin's at most."""
    function, samples = system.function, system.samples
    thread_safe = not function.program.boxes
    bins = np.empty((2, 0))
    for part in runner.sweep(_Histogram(function, x), samples, thread_safe):
        bins = _binned(*np.hstack([bins, part]))
    threshold = buffer_threshold(*bins)
    parts = list(runner.sweep(_Summation(function, x, threshold), samples, thread_safe))
    return threshold, _Sums(*(Spread(*sums) for sums in np.sum(parts, axis=0).tolist()))


def _binned(values: Floats, weights: Weights) -> Floats:
    """The mean value and the probability of each bin that has any, as two rows."""
    weights = np.broadcast_to(weights, values.shape)
    _, bins = np.unique(np.ascontiguousarray(values).view(np.int64) >> _BINNED_BITS, return_inverse=True)
    masses, moments = np.bincount(bins, weights), np.bincount(bins, weights * values)
    return np.array([moments[masses > 0] / masses[masses > 0], masses[masses > 0]])


def _system_values(function: SystemFunction, x: Floats, samples: Samples, start: int, stop: int) -> Floats:
    chunks = function.limit_states_on(x, samples, start, stop)
    return np.concatenate([function.circuit.system_values(leaves) for _, _, leaves in chunks])


@dataclass(frozen=True)
class _Histogram:
    function: SystemFunction
    x: Floats

    def __call__(self, samples: Samples, start: int, stop: int) -> Floats:
        values = _system_values(self.function, self.x, samples, start, stop)
        return _binned(values, sample_weights(samples, start, stop))


@dataclass(frozen=True)
class _Summation:
    function: SystemFunction
    x: Floats
    threshold: float | None

    def __call__(self, samples: Samples, start: int, stop: int) -> _Sums:
        values = _system_values(self.function, self.x, samples, start, stop)
        return _Sums.of(values, sample_weights(samples, start, stop), self.threshold)
