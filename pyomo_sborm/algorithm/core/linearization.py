"""A system's limit states, linearized in the design on its active samples."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_sborm.algorithm.core.point import Entries, finite_jacobian
from pyomo_sborm.arrays import Floats, Ints
from pyomo_sborm.evaluation.statistics.tail import largest, select
from pyomo_sborm.evaluation.sweeps.pool import Pool, PoolValues
from pyomo_sborm.evaluation.tally import count
from pyomo_sborm.modeling.host import Host

_DENSE_ADVANTAGE = 8
# To gather a whole matrix is this much quicker, for each entry, than to scatter those that are not zero.
_GATHERING_ADVANTAGE = 3
# Enough samples to tell the size of a limit state's gradient.
_PROBED = 256


def _usual(rows: Floats) -> Floats:
    probed = np.abs(rows[:, :_PROBED])
    return probed.sum(axis=1) / probed.shape[1]


def worst_of_pool(pool: Pool, on_pool: PoolValues, ratio: float) -> Ints:
    """The paper's active samples: the worst `ratio` times the target's probability."""
    is_active = np.zeros(len(on_pool.values), bool)
    is_active[largest(on_pool.values, pool.members.weights, ratio * pool.target)] = True
    return is_active.nonzero()[0]


class Linearization:
    """Steps 1 and 2 of S-BORM. `leaves` and `jacobian` have a column for each `active` sample of the pool."""

    def __init__(self, pool: Pool, on_pool: PoolValues, x: Floats, active: Ints, host: Host) -> None:
        members, is_all = pool.members, len(active) == len(on_pool.values)
        self.function = pool.function
        self.target = pool.target
        self.center = x
        self.active = active
        self.variables = pool.function.program.variables
        self.weights = select(members.weights, active)
        self.features = members.features if is_all else members.features.take(active, 1)
        self.leaves = on_pool.leaves if is_all else on_pool.leaves.take(active, 1)
        self._host = host
        count({"gradient_evaluations": len(active)})

    @cached_property
    def jacobian(self) -> Floats:
        return finite_jacobian(self.function.program, self.center, self.features, self._host)

    @cached_property
    def _probed_jacobian(self) -> Floats:
        if "jacobian" in vars(self):
            return self.jacobian[:, :_PROBED]
        return finite_jacobian(self.function.program, self.center, self.features[:, :_PROBED], self._host)

    @cached_property
    def usual_slopes(self) -> Entries:
        """The mean size of each limit state's slopes."""
        pattern = self.function.program.jacobian_pattern
        return Entries(pattern.outputs, pattern.variables, _usual(self._probed_jacobian))

    @cached_property
    def usual_values(self) -> Floats:
        return _usual(self.leaves)

    def usual_constants(self) -> Floats:
        """The mean of each limit state, as linearized, where all variables are zero."""
        slopes = self.usual_slopes._replace(values=self._probed_jacobian.mean(axis=1))
        return self.leaves[:, :_PROBED].mean(axis=1) - slopes.times(self.center, len(self.leaves))

    def gradients(self, leaves: Ints, samples: Ints) -> Any:
        """A matrix with the gradient of each (limit state, sample) pair in `variables` as a row."""
        pattern = self.function.program.jacobian_pattern
        if len(self.leaves) == 1 and self.jacobian.shape == (len(self.variables), len(samples)):
            return self.jacobian.T
        firsts = np.searchsorted(pattern.outputs, np.arange(len(self.leaves) + 1))
        counts, places = firsts[1:] - firsts[:-1], np.searchsorted(self.variables, pattern.variables)
        if len(self.variables) * len(counts) <= _GATHERING_ADVANTAGE * len(places):
            # Where a limit state lacks a variable, its entry is in an extra row of zeros.
            table = np.full((len(self.variables), len(counts)), self.jacobian.size)
            table[places, pattern.outputs] = np.arange(0, self.jacobian.size, self.jacobian.shape[1])
            padded = np.concatenate([self.jacobian.ravel(), np.zeros(self.jacobian.shape[1])])
            return padded.take(table.take(leaves, 1) + samples).T
        if (counts == 1).all():  # each limit state has one variable, as a member's size
            entries, pairs, starts = leaves, np.arange(len(leaves)), np.arange(len(leaves) + 1)
        else:
            lengths = counts[leaves]
            starts = np.concatenate([[0], np.cumsum(lengths)])
            pairs = np.arange(len(leaves)).repeat(lengths)
            entries = np.arange(starts[-1]) + (firsts[leaves] - starts[:-1])[pairs]
            samples = samples[pairs]
        # Flat positions are several times as quick as pairs of indices.
        values = self.jacobian.take(entries * self.jacobian.shape[1] + samples)
        shape = (len(leaves), len(self.variables))
        if shape[0] * shape[1] > _DENSE_ADVANTAGE * len(values):
            return sparse.csr_array((values, places[entries], starts), shape)
        matrix = np.zeros(shape[0] * shape[1])
        matrix[(places * shape[0])[entries] + pairs] = values
        return matrix.reshape(shape, order="F")
