"""Keeps the samples that a design is fitted to apart from those that judge it."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

from pyomo_sborm.arrays import Floats
from pyomo_sborm.errors import EvaluationError, ModelingError
from pyomo_sborm.evaluation.evaluation import Evaluation, evaluate
from pyomo_sborm.evaluation.programs.raised_program import RaisedProgram
from pyomo_sborm.evaluation.programs.scaled_program import ScaledProgram
from pyomo_sborm.evaluation.runner import Runner
from pyomo_sborm.evaluation.sampling.halves import split
from pyomo_sborm.evaluation.sampling.joined import side_by_side
from pyomo_sborm.evaluation.system import System, UndefinedSample
from pyomo_sborm.evaluation.units import limit_state_units
from pyomo_sborm.modeling.compiled import CompiledConstraint, recommended_size
from pyomo_sborm.modeling.sampling import fresh_samples, joint_samples

_FRESH_PER_OWN_SAMPLE = 4
# With fewer samples in the tail, half of them give no reliable estimate of its variance.
_FEWEST_IN_TAIL = 50
_LOWEST_WORKING_SHARE = 0.5


class Validation(NamedTuple):
    """One constraint's row of the validation table."""

    target: float
    working_target: float
    margin: float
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
        return max(self.upper_bound, self.on_own_samples) / self.target


class Validator:
    """One constraint, with its fitting and validation samples.

    A `level` says how safe a design is to be on the fitting samples. Down to half the target, it is the
    working target. A still shorter tail would overfit more than it gains, so a lower level adds a margin
    to the limit states instead: the one that would attain that probability in an exponential tail. For a
    conventional target, the margin is in each limit state's own unit.
    """

    def __init__(
        self, constraint: CompiledConstraint, own: System, target: float, confidence: float, seed: int
    ) -> None:
        self.name, self.target, self._confidence = own.function.name, target, confidence
        self._own = self.fitting = self._validation = own
        self.is_buffered = constraint.component.is_buffered
        self._source = "model"
        #: Of the limit states at the first design, if the target is conventional.
        self._units: Floats | None = None
        #: How far the tail's mean lies above its start, at the first design.
        self._tail_scale: float | None = None
        # Adaptive samples are validated by the strategy that draws them, so here they are taken as exact.
        self._is_random = bool(len(own.function.columns)) and not constraint.is_adaptive
        if not self._is_random:
            return
        vectors, size = constraint.vectors, own.samples.size
        self._is_drawn = all(vector.is_drawn for vector in vectors)
        self._is_weighted = own.samples.weights(0, 1) is not None
        # Weights can put any share of the samples in the tail, which only a design will show.
        self.require_enough(size if self._is_weighted else size * self.target)

        unhoisted = replace(own.function, hoisted=None)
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
        hoisted: dict[tuple[int, int], Floats] | None = None if own.function.hoisted is None else {}
        self.fitting = System(replace(own.function, hoisted=hoisted), split(own.samples)[0])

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

    def working_target(self, level: float) -> float:
        return max(level, self._lowest_target)

    def margin(self, level: float) -> float:
        return (self._tail_scale or 0.0) * math.log(self.working_target(level) / level)

    def system_at(self, level: float) -> System:
        if (margin := self.margin(level)) == 0:
            return self.fitting
        model = self.fitting.function
        program = RaisedProgram(
            model.program, margin if self._units is None else margin * self._units[:, None]
        )
        return System(replace(model, program=program), self.fitting.samples)

    @property
    def _lowest_target(self) -> float:
        return _LOWEST_WORKING_SHARE * self.target if self._tail_scale else 0.0

    def attained(self, x: Floats, runner: Runner) -> tuple[float, float]:
        """The probability on the fitting samples, and the lowest level that `x` meets."""
        system = self.fitting
        if not self.is_buffered:
            if self._units is None:
                self._units = limit_state_units(system, x, self.target)
            program = ScaledProgram(system.function.program, self._units)
            system = System(replace(system.function, program=program), system.samples)
        found = self._evaluate(system, x, _LOWEST_WORKING_SHARE * self.target, runner)
        if self._tail_scale is None:
            is_spread = found.superquantile > found.quantile  # and one unit halves the probability
            self._tail_scale = (
                found.superquantile - found.quantile if self.is_buffered else is_spread / math.log(2)
            )
        probability, excess = found.probability, found.superquantile if self.is_buffered else found.quantile
        if probability >= self._lowest_target or excess > 0:
            return probability, probability
        return probability, self._lowest_target * math.exp(excess / self._tail_scale)

    def _evaluate(self, system: System, x: Floats, target: float, runner: Runner) -> Evaluation:
        return evaluate(system, x, target, runner, 0.5, "optimized", self.is_buffered)

    def judge(self, x: Floats, level: float, fitted: float, runner: Runner) -> Validation:
        """`x` meets `level` on the fitting samples."""
        own, two_sided = min(fitted, self.target), 2 * self._confidence - 1
        try:
            found = evaluate(
                self._validation, x, self.target, runner, two_sided, self._source, self.is_buffered
            )
        except UndefinedSample as error:
            raise EvaluationError(
                f"On the {self._source} samples that validate the design: {error}"
            ) from None
        if self._own is not self.fitting:
            on_own = self._evaluate(self._own, x, self.target, runner)
            own = min(on_own.probability, self.target) if on_own.meets_target else on_own.probability
        estimate, bound = found.probability, found.probability_interval[1]
        if not self._is_random and found.meets_target:
            bound = min(estimate, self.target)
        return Validation(
            self.target,
            self.working_target(level),
            self.margin(level),
            self._confidence,
            found.source,
            found.size,
            estimate,
            bound,
            fitted,
            own,
        )

    def shortfall(self, validation: Validation) -> str:
        """Why the safest design fails, and how many samples would let it pass."""
        bound, estimate = validation.usage * self.target, validation.estimate
        remedy = "More samples may not help."
        if estimate < self.target:
            growth = 2 * ((bound - estimate) / (self.target - estimate)) ** 2
            needed = float(f"{growth * self._own.samples.size:.2g}")
            remedy = f"It would take roughly {needed:,.0f} samples."
        return (
            f"For '{self.name}' the safest design found has the upper bound {bound:.4g} (estimate "
            f"{estimate:.4g} on {validation.size:,} {validation.source} samples), above its target of "
            f"{self.target:g}. {remedy}"
        )
