"""Stands in for a constraint whose target p is a variable, near the value c:

    limit states  g[q] - s[q] log(p / c),  at the fixed target c.

For a buffered constraint every s is the superquantile less the quantile, which is the derivative of the
superquantile in -log p. For a conventional one s[q] is the spread of g[q], times how fast the quantile of the
system falls in those units. So the stand-in is right to first order at c, and exact for an exponential tail.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pyomo_sborm.arrays import Floats
from pyomo_sborm.evaluation.evaluation import evaluate
from pyomo_sborm.evaluation.programs.graph import SAMPLE
from pyomo_sborm.evaluation.programs.program import Program
from pyomo_sborm.evaluation.runner import Runner
from pyomo_sborm.evaluation.statistics.tail import tail_of
from pyomo_sborm.evaluation.sweeps.sweep import worst_samples
from pyomo_sborm.evaluation.system import System
from pyomo_sborm.modeling.compiled import CompiledConstraint

_SAMPLES_FOR_SPREADS = 4096
# A quantile's slope is taken from p / _BAND to p * _BAND, over at least about _FEWEST_IN_BAND samples.
_BAND, _FEWEST_IN_BAND = 1.5, 20
# In spreads: how far a limit state with no random entry is from the others.
_CERTAIN = 1e6


class Shift:
    def __init__(self, constraint: CompiledConstraint, system: System, runner: Runner) -> None:
        assert constraint.target_position is not None
        self.position, self.is_buffered = constraint.target_position, constraint.component.is_buffered
        self._graph, self._outputs = constraint.graph, constraint.outputs
        self._system, self._runner = system, runner

    def system_at(self, x: Floats, is_local: bool) -> System:
        """Centered on the design `x`, and on the target that it holds."""
        graph, center = self._graph, float(x[self.position])
        slopes = (
            self._buffered_slopes(x, center, is_local)
            if self.is_buffered
            else self._conventional_slopes(x, center)
        )
        change = graph.apply("log", graph.divide(graph.variable(self.position), graph.constant(center)))
        shifted = [
            graph.add([output, graph.multiply(graph.constant(-slope), change)]) if slope else output
            for output, slope in zip(self._outputs, slopes.tolist())
        ]
        return self._with(shifted, order=2)

    def attained(self, x: Floats) -> float:
        """The least target that the design meets on all samples."""
        found = evaluate(self._system, x, float(x[self.position]), self._runner, 0.5, "optimized")
        return found.buffered_probability if self.is_buffered else found.failure_probability

    def tail_size(self, x: Floats) -> float:
        """The effective number of samples in the tail."""
        samples, target = self._system.samples, float(x[self.position])
        if samples.weights(0, 1) is None:
            return samples.size * target
        worst = worst_samples(self._system, x, target, self._runner, keep_features=False)
        shares = tail_of(worst.values, worst.weights, target).shares
        return float(1 / (shares @ shares))

    def _buffered_slopes(self, x: Floats, target: float, is_local: bool) -> Floats:
        while True:
            worst = worst_samples(self._system, x, target, self._runner, keep_features=False)
            tail = tail_of(worst.values, worst.weights, target)
            # In a tail of one tied value the slope is zero, which would hide what a larger target gains.
            if (slope := tail.superquantile - tail.quantile) > 0 or target > 0.5 or is_local:
                return np.full(len(self._outputs), slope)
            target = min(2 * max(target, float(np.min(worst.weights))), 0.75)

    def _conventional_slopes(self, x: Floats, target: float) -> Floats:
        graph, function, samples = self._graph, self._system.function, self._system.samples
        columns = samples.read(
            0, min(samples.size, _SAMPLES_FOR_SPREADS, function.most_at_once), function.columns
        )
        leaves = np.nan_to_num(function.program.values(x, function.program.features(columns)))
        sizes = np.abs(leaves).mean(axis=1)
        spreads = np.select([np.ptp(leaves, axis=1) > 0, sizes > 0], [leaves.std(axis=1), sizes], 1.0)
        spreads *= [graph.depends[output] >= SAMPLE for output in self._outputs]
        in_spreads = [
            graph.divide(output, graph.constant(spread))
            if spread
            else graph.constant(_CERTAIN * (1 if value > 0 else -1))
            for output, spread, value in zip(self._outputs, spreads.tolist(), leaves[:, 0])
        ]
        system, band = self._with(in_spreads, order=0), _BAND
        target = min(max(target, _FEWEST_IN_BAND / samples.size), 0.5)
        while True:
            short, long = target / band, min(target * band, 0.99)
            worst = worst_samples(system, x, long, self._runner, keep_features=False)
            high, low = (tail_of(worst.values, worst.weights, tail).quantile for tail in (short, long))
            if high > low or (long == 0.99 and short * samples.size < 1):
                return spreads * (high - low if high - low < _CERTAIN / 2 else 0.0) / math.log(long / short)
            band *= 2

    def _with(self, outputs: list[int], order: int) -> System:
        function = self._system.function
        program = Program(self._graph, outputs, order)
        hoisted: dict[tuple[int, int], Floats] | None = None if function.hoisted is None else {}
        return System(replace(function, program=program, hoisted=hoisted), self._system.samples)
