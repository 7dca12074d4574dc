"""The candidate samples that the solver iterates on between sweeps."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_sborm.arrays import Floats
from pyomo_sborm.errors import ModelingError
from pyomo_sborm.evaluation.programs.program import Program
from pyomo_sborm.evaluation.runner import Runner
from pyomo_sborm.evaluation.sampling.samples import tail_weight
from pyomo_sborm.evaluation.statistics.tail import Tail, tail_of
from pyomo_sborm.evaluation.sweeps.outside_bound import OutsideBound, has_outside_bound
from pyomo_sborm.evaluation.sweeps.scan import WorstSamples, sample_weights
from pyomo_sborm.evaluation.sweeps.sweep import sweep
from pyomo_sborm.evaluation.system import System, UndefinedSample

# A sweep offers the pool this multiple of the tail, plus a number of samples too few to slow it.
_TAILS_PER_SWEEP = 1.5
_SPARE_SAMPLES = 1500
# Nonlinear limit states take many steps between sweeps, which are wasted on a pool that they outrun.
_TAILS_IF_NONLINEAR = 5.0


def _bytes_per_member(program: Program) -> int:
    """What a search needs at least: a member's own numbers, its limit states at two designs, their slopes."""
    return 8 * (8 + program.feature_count + 2 * program.count + len(program.jacobian_pattern.outputs))


class PoolValues(NamedTuple):
    """A pool's limit states at one design. Its superquantile is a lower bound on the true one."""

    leaves: Floats
    values: Floats
    tail: Tail


class Pool:
    """Every sample that was among the worst at some sweep. Samples keep their positions."""

    def __init__(self, system: System, target: float, runner: Runner, least_tails: float = 1.0) -> None:
        self.system = system
        self.function = system.function
        self.target = target
        self._runner = runner
        if len(self.function.program.nonlinear):
            least_tails = max(least_tails, _TAILS_IF_NONLINEAR)
        spare = min(_SPARE_SAMPLES, self.function.most_at_once)
        #: About what one sample near the tail weighs.
        self.sample_weight = tail_weight(system.samples, target)
        self._mass = max(least_tails * target, _TAILS_PER_SWEEP * target + spare * self.sample_weight)
        self._members: WorstSamples | None = None
        self._ranges: Floats | None = None
        self._table: Floats | None = None
        self._outside_bound: OutsideBound | None = None
        self.is_complete = False

    @property
    def members(self) -> WorstSamples:
        assert self._members is not None, "sweep first"
        return self._members

    def read(self, x: Floats) -> PoolValues | None:
        """None if a limit state is not finite."""
        leaves = self.function.limit_states_at(x, self.system.samples.is_finite)(self.members.features)
        if leaves is None:
            return None
        values = self.function.circuit.system_values(leaves)
        return PoolValues(leaves, values, tail_of(values, self.members.weights, self.target))

    def sweep(self, x: Floats, on_pool: PoolValues | None) -> PoolValues:
        """Add the worst of all samples at `x`, where the pool reads `on_pool` if that is known.

        The on_pool returned is exact. A sample on which a limit state is not finite joins the pool,
        so that such designs are seen from then on, and is raised as `UndefinedSample`.
        """
        if self._members is not None and on_pool is None:
            on_pool = self._read_or_raise(x)
        if on_pool is not None and self._holds_the_tail(x, on_pool):
            return on_pool
        known = None if on_pool is None else self.members._replace(values=on_pool.values)
        program = self.function.program
        try:
            worst, level, self._ranges = sweep(
                self.system,
                x,
                self._mass,
                self._runner,
                known,
                True,
                has_outside_bound(program),
                self._ranges,
                _bytes_per_member(program) if self._members is None else 0,
            )
        except UndefinedSample as undefined:
            if self._members is not None:
                self._add(self._single(undefined))
            raise
        if self._ranges is not None and has_outside_bound(program):
            self._outside_bound = OutsideBound(program, x, level, self._ranges)
        if on_pool is not None and not len(worst.numbers):
            return on_pool
        self._add(worst)
        if self.members.mass < self.target * (1 - 1e-9):
            raise ModelingError(
                f"The samples of '{self.function.name}' have a total probability of {self.members.mass:.3g}, "
                f"less than its target of {self.target:.3g}. Check the likelihood ratios: their mean "
                "should be about 1."
            )
        return self._read_or_raise(x)

    def _holds_the_tail(self, x: Floats, on_pool: PoolValues) -> bool:
        return self.is_complete or (
            self._outside_bound is not None and self._outside_bound.at(x) <= on_pool.tail.quantile
        )

    def _read_or_raise(self, x: Floats) -> PoolValues:
        on_pool = self.read(x)
        if on_pool is None:
            raise self.function.undefined(x, self.members.features, self.members.numbers)
        return on_pool

    def _single(self, sample: UndefinedSample) -> WorstSamples:
        weights = sample_weights(self.system.samples, sample.number, sample.number + 1)
        return WorstSamples(np.array([sample.number]), np.array([np.nan]), weights, sample.features[:, None])

    def _add(self, worst: WorstSamples) -> None:
        if self._members is None:
            joined = worst
        else:
            joined = WorstSamples.joined([self._members.bare(), worst.bare()])
            joined = joined._replace(features=self._with_features(worst.features))
        self._members = joined
        self.is_complete = len(joined.numbers) == self.system.samples.size

    def _with_features(self, added: Floats) -> Floats:
        """The members' features and these, in a table with room to spare: late sweeps add only a few."""
        held = self.members.features
        used, wanted = held.shape[1], held.shape[1] + added.shape[1]
        if self._table is None or self._table.shape[1] < wanted:
            self._table = np.empty((len(held), wanted + wanted // 8))
            self._table[:, :used] = held
        self._table[:, used:wanted] = added
        return self._table[:, :wanted]
