"""A constraint that uses a black box with a budget, and the runs that it calls for."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from pyomo_sborm.algorithm.core.problem import Problem
from pyomo_sborm.algorithm.strategies.surrogate.outposts import Outposts, drawn_outposts, outposts_of
from pyomo_sborm.arrays import Bools, Floats, Ints
from pyomo_sborm.evaluation.black_box import Signature
from pyomo_sborm.evaluation.doubt.assessment import Assessment, fine_focus
from pyomo_sborm.evaluation.doubt.band import Band, box_points, budgeted
from pyomo_sborm.evaluation.doubt.focus import Focus, focus_on
from pyomo_sborm.evaluation.evaluation import evaluate
from pyomo_sborm.evaluation.programs.box_runs import ledger_of
from pyomo_sborm.evaluation.programs.raised_program import RaisedProgram
from pyomo_sborm.evaluation.runner import Runner
from pyomo_sborm.evaluation.system import System
from pyomo_sborm.modeling.adaptive_samples import sampler_for
from pyomo_sborm.modeling.compiled import CompiledConstraint

# The samples in the tail while runs are still being chosen. The probability is then known to about 15%.
_ROUGH_TAIL = 60
# The relative standard errors of adaptive samples.
_ROUGH_ERROR, _FINE_ERROR = 0.1, 0.03
# Of a variable's size: how far its neighbors lie. Within half of that, a run counts as one at the design.
STEP = 0.1
# An error is harmless if it would raise the odds of failure by less than this, were it made on every sample.
# Smooth boxes get there once they are fitted to a set of outposts. A jump that is half learned gives 4 or so.
_HARMLESS_ODDS = 2
# A margin is this many times the error, so that it outlasts a check. It may be this share of the change to a
# neighbor, and so moves a design by a thousandth at most.
_MARGIN_PER_ERROR, _LARGEST_MARGIN = 3, 0.01


class Watched:
    """The `k`th system of the problem."""

    def __init__(self, problem: Problem, k: int, constraint: CompiledConstraint) -> None:
        self.k, self._problem, self._constraint = k, problem, constraint
        # Features that were kept between sweeps could hold what an earlier surrogate gave.
        self.function = replace(problem.systems[k].function, hoisted=None)
        self.system = System(self.function, problem.systems[k].samples)
        self.signatures = budgeted(self.function.program)
        self.is_buffered = constraint.component.is_buffered
        self._margins = np.zeros((self.function.program.count, 1))

    @cached_property
    def variables(self) -> Ints:
        """The positions of those that reach a box with a budget."""
        graph = self._constraint.graph
        nodes = [graph.nodes[n] for n in graph.under(self._constraint.outputs)]
        args = [
            a for op, args, detail in nodes if op == "box" and detail[0].signature.has_budget for a in args
        ]
        return np.array(
            [graph.nodes[n].detail for n in graph.under(args) if graph.nodes[n].op == "variable"], int
        )

    @cached_property
    def outposts(self) -> Outposts:
        target = self.target_at(self._problem.host.lower)
        if self.k in self._problem.adaptive:  # no plain samples reach that far
            return drawn_outposts(sampler_for(self._constraint, "surrogate").space, target)
        return outposts_of(self.system, target)

    def target_at(self, x: Floats) -> float:
        position, host = self._constraint.target_position, self._problem.host
        if position is None:
            return self._problem.targets[self.k]
        return float(np.clip(x[position], host.lower[position], host.upper[position]))

    def rough_focus(self, x: Floats) -> Focus:
        target = self.target_at(x)
        return focus_on(self._system_at(x, _ROUGH_ERROR), x, target, _ROUGH_TAIL, _ROUGH_TAIL / target)

    def assess(self, x: Floats) -> Assessment:
        return Assessment(self.rough_focus(x), x, self.target_at(x), self.is_buffered)

    def assess_finely(self, x: Floats, runner: Runner) -> Assessment:
        """After a final solve, as `evaluate` will."""
        fitted, target = self._constraint.fitted_samples, self.target_at(x)
        is_fitted = fitted is not None and fitted.suits(self._constraint, x)
        system = System(self.function, fitted.samples) if is_fitted else self._system_at(x, _FINE_ERROR)
        estimate = evaluate(system, x, target, runner, 0.95, "optimized", self.is_buffered).probability
        return Assessment(fine_focus(system, x, target), x, target, self.is_buffered, estimate)

    def _system_at(self, x: Floats, error: float) -> System:
        if self.k not in self._problem.adaptive:
            return self.system
        sampler = sampler_for(self._constraint, "surrogate", self.function, size=1)
        sampler.adapt(x, self.target_at(x), self.is_buffered)
        return System(self.function, sampler.draw(error))

    def with_margins(self, system: System) -> System:
        """The system to solve on."""
        if not self._margins.any():
            return system
        program = RaisedProgram(self.function.program, self._margins)
        return System(replace(self.function, program=program), system.samples)

    def renew_margins(self, assessment: Assessment) -> None:
        """A limit state that scatters less than its error fails on all samples or on none, so at its limit no
        range is narrow. It gets a margin, once that is small."""
        band, sample = assessment.band, assessment.focus.table.values[:, :1]
        margins = _MARGIN_PER_ERROR * (band.high - band.leaves).max(axis=1, keepdims=True)
        margins[~(band.leaves.std(axis=1, keepdims=True) < margins)] = 0
        if margins.any():
            changes = [
                Band(self.function, x, sample).leaves - band.leaves[:, :1]
                for x in self.neighbors(assessment.x)
            ]
            margins[margins > _LARGEST_MARGIN * np.abs(np.nan_to_num(changes)).max(axis=0, initial=0)] = 0
        self._margins = margins

    def new_outposts(
        self, signature: Signature, x: Floats, foreseen: set[tuple[float, ...]], spared: int
    ) -> Floats:
        """Their points at this design, on samples that the box has not been run on."""
        count = signature.variable_count
        known = {run.inputs[count:] for run in ledger_of(signature).runs}
        entries = box_points(self.function, x, self.outposts.candidates)[signature][count:]
        is_known, is_foreseen = np.array(
            [(own in known, own in foreseen) for own in map(tuple, entries.T.tolist())]
        ).T
        return box_points(self.function, x, self.outposts.unlike(is_known, is_foreseen, spared))[signature]

    def is_near(self, x: Floats, other: Floats) -> bool:
        host = self._problem.host
        reaches = np.where(host.integer, 0.5, STEP * sizes_of(x, host.upper - host.lower) / 2)
        return bool((np.abs(x - other) <= reaches)[self.variables].all())

    def can_bear(self, signature: Signature, misses: Floats, x: Floats) -> Bools:
        """Which columns of `Surrogate.misses` are too small to matter, all together."""
        focus, target = self.rough_focus(x), self.target_at(x)

        def is_harmful(reaches: Floats) -> bool:
            if np.isinf(reaches).any():
                return True
            _, estimate, high = Assessment(
                focus, x, target, self.is_buffered, None, {signature: reaches}
            ).range
            level = max(target, estimate)
            return high * (1 - level) > _HARMLESS_ODDS * level * (1 - high)

        largest = np.where(np.isfinite(misses), misses, 0).max(axis=1, keepdims=True)
        order = np.argsort((misses / np.where(largest > 0, largest, 1)).max(axis=0))
        count = bisect_left(np.maximum.accumulate(misses[:, order].T), True, key=is_harmful)
        return np.isin(np.arange(len(order)), order[:count])

    def checks(self, assessment: Assessment, count: int) -> Floats:
        """Samples that decide the probability: half as likely as they are, and half far from one another."""
        table, target = assessment.focus.table, assessment.target
        order = np.argsort(-assessment.values)
        depths = np.cumsum(table.probabilities[order])
        first, last = depths.searchsorted([0 if self.is_buffered else target / 2, 1.5 * target])
        near = order[max(0, min(first, last - count)) : max(last + 1, count)]
        values, weights = table.values[:, near], table.probabilities[near]
        scaled = values / (table.values.std(axis=1, keepdims=True) + np.finfo(float).tiny)
        # Each check of a new surrogate draws other samples.
        generator = np.random.default_rng(ledger_of(self.signatures[0]).spent)
        chosen = generator.choice(
            len(near), min(len(near), (count + 1) // 2), False, weights / weights.sum()
        ).tolist()
        while len(chosen) < min(count, len(near)):
            distances = ((scaled[:, :, None] - scaled[:, None, chosen]) ** 2).sum(axis=0)
            chosen.append(int(distances.min(axis=1).argmax()))
        return values[:, chosen]

    def neighbors(self, x: Floats) -> Iterator[Floats]:
        host = self._problem.host
        steps = np.where(host.integer, 1, STEP * sizes_of(x, host.upper - host.lower))
        for i in self.variables:
            for value in np.clip([x[i] - steps[i], x[i] + steps[i]], host.lower[i], host.upper[i]):
                if abs(value - x[i]) > steps[i] / 2:
                    yield self._problem.kinks.completed(np.where(np.arange(len(x)) == i, value, x))


def sizes_of(x: Floats, widths: Floats) -> Floats:
    """Of variables, given the widths of their bounds. Zero for what has no bounds, as a Param has none."""
    widths = np.where(np.isfinite(widths), widths, 0)
    return np.minimum(widths, np.maximum(np.abs(x), STEP * widths))
