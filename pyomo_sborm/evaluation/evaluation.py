"""The reliability of one design, with confidence intervals."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_sborm.arrays import Floats
from pyomo_sborm.evaluation.intervals import Spread, interval
from pyomo_sborm.evaluation.runner import Runner, segments_of
from pyomo_sborm.evaluation.sampling.samples import Samples
from pyomo_sborm.evaluation.sweep import sample_weights, worst_samples
from pyomo_sborm.evaluation.system import System, SystemModel
from pyomo_sborm.evaluation.tail import Weights, buffer_threshold, select, tail_of

#: A design meets its target up to this relative rounding allowance.
TARGET_ALLOWANCE = 1e-6

_FEWEST_KEPT = 2000
_MOST_KEPT = 4_000_000


@dataclass(frozen=True)
class Evaluation:
    """The system's failure probabilities, and the quantile and superquantile at its target.

    The intervals are two-sided at `confidence`. `source` says which samples were used: "optimized"
    (those the design was fitted to), "model" (the same, at another design), "fresh" or "held-out".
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

    @property
    def meets_target(self) -> bool:
        """Whether the target is met on these samples."""
        return self.buffered_probability <= self.target * (1 + TARGET_ALLOWANCE)

    def __repr__(self) -> str:
        def probability(estimate: float, bounds: tuple[float, float]) -> str:
            level = f"{100 * self.confidence:g}%"
            if estimate == 0:
                return f"below {bounds[1]:.3e} ({level} interval; no failure was seen)"
            return f"{estimate:.3e}  ({level} interval {bounds[0]:.3e} to {bounds[1]:.3e})"

        source = {
            "optimized": "samples that the design was optimized on, so the figures are optimistic",
            "model": "samples of the model",
            "fresh": "fresh samples, which the design was not optimized on",
            "held-out": "held-out samples",
        }[self.source]
        return "\n".join(
            [
                f"{self.name}: target {self.target:.3e} is {'met' if self.meets_target else 'NOT met'}",
                f"  on {self.size:,} {source}",
                "  buffered probability  "
                + probability(self.buffered_probability, self.buffered_probability_interval),
                "  failure probability   "
                + probability(self.failure_probability, self.failure_probability_interval),
                f"  superquantile         {self.superquantile:.6g}",
                f"  quantile              {self.quantile:.6g}",
            ]
        )


class _Sums(NamedTuple):
    failure: Spread
    buffered: Spread

    @classmethod
    def of(cls, values: Floats, weights: Weights, threshold: float | None) -> _Sums:
        """The buffered probability is the mean of max(0, 1 - value / threshold)."""
        scores = 0 * values if threshold is None else np.maximum(0, 1 - values / threshold)
        return cls(Spread.of((values > 0) * 1.0, weights), Spread.of(scores, weights))


def evaluate(
    system: System, x: Floats, target: float, runner: Runner, confidence: float, source: str
) -> Evaluation:
    samples = system.samples
    mass = max(2 * target, _FEWEST_KEPT / samples.size)
    found = worst_samples(system, x, mass, runner, keep_features=False)
    tail = tail_of(found.values, found.weights, target)
    while (threshold := buffer_threshold(found.values, found.weights)) is None and found.mass > mass:
        mass *= 8
        if min(mass, 1) * samples.size > _MOST_KEPT:
            threshold, sums = _of_a_long_tail(system, x, runner)
            break
        found = worst_samples(system, x, mass, runner, keep_features=False)
    else:
        sums = _Sums.of(found.values, found.weights, threshold)

    failure = min(1.0, sums.failure.mean)
    buffered = 0.0 if failure == 0 else 1.0 if threshold is None else min(1.0, sums.buffered.mean)
    squares, heaviest = _weight_moments(samples)
    # With no failures, the frequency of failing samples is below this.
    unseen = -math.expm1(math.log((1 - confidence) / 2) / samples.size) * samples.size * heaviest
    if failure == 0:
        failure_bounds = (0.0, min(1.0, unseen))
        # No sample shows how heavy the tail is; e is the ratio for an exponential one.
        buffered_bounds = (0.0, min(1.0, math.e * unseen))
    else:
        failure_bounds = interval(sums.failure, samples, squares, confidence)
        lower, upper = failure_bounds[0], 1.0
        if buffered < 1:
            lower, upper = interval(sums.buffered, samples, squares, confidence)
        least_upper = math.e * unseen if samples.weights(0, 1) is None else 0.0
        buffered_bounds = (lower, min(1.0, max(upper, failure_bounds[1], least_upper)))
    return Evaluation(
        system.model.name,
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
    )


def _weight_moments(samples: Samples) -> tuple[float, float]:
    """The sum of the squared weights, and the largest weight."""
    if samples.weights(0, 1) is None:
        return 1 / samples.size, 1 / samples.size
    parts = (np.asarray(samples.weights(*segment)) for segment in segments_of(samples))
    squares, heaviest = np.array([(part @ part, part.max()) for part in parts]).T
    return float(squares.sum()), float(heaviest.max())


def _of_a_long_tail(system: System, x: Floats, runner: Runner) -> tuple[float | None, _Sums]:
    """Take the threshold from a subsample. An error in it overstates the probability, to second order."""
    model, samples = system.model, system.samples
    thread_safe = not model.program.boxes
    stride = -(-samples.size // _MOST_KEPT)
    values, weights = zip(*runner.sweep(_Subsample(model, x, stride), samples, thread_safe))
    joined = weights[0] if isinstance(weights[0], float) else np.concatenate(weights)
    threshold = buffer_threshold(np.concatenate(values), joined)
    parts = list(runner.sweep(_Summation(model, x, threshold), samples, thread_safe))
    return threshold, _Sums(*(Spread(*sums) for sums in np.sum(parts, axis=0).tolist()))


def _system_values(model: SystemModel, x: Floats, samples: Samples, start: int, stop: int) -> Floats:
    chunks = model.limit_states_on(x, samples, start, stop)
    return np.concatenate([model.circuit.system_values(leaves) for _, _, leaves in chunks])


@dataclass(frozen=True)
class _Subsample:
    model: SystemModel
    x: Floats
    stride: int

    def __call__(self, samples: Samples, start: int, stop: int) -> tuple[Floats, Weights]:
        chosen = np.arange(0, stop - start, self.stride)
        values = _system_values(self.model, self.x, samples, start, stop)
        return values[chosen], select(sample_weights(samples, start, stop), chosen)


@dataclass(frozen=True)
class _Summation:
    model: SystemModel
    x: Floats
    threshold: float | None

    def __call__(self, samples: Samples, start: int, stop: int) -> _Sums:
        values = _system_values(self.model, self.x, samples, start, stop)
        return _Sums.of(values, sample_weights(samples, start, stop), self.threshold)
