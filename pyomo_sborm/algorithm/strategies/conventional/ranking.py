"""The samples of a pool at one design, worst first, and the choices of those to set aside."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyomo_sborm.algorithm.strategies.conventional.stand_in import StandIn
from pyomo_sborm.arrays import Floats, Ints
from pyomo_sborm.evaluation.statistics.density import band_around
from pyomo_sborm.evaluation.sweeps.pool import Pool

# As in `largest`, so that a design meets its target exactly if its quantile is at most zero.
_ROUNDING = 1 + 1e-12
# In the limit states' units: a sample this near to zero may be what holds the design back.
_BINDING = 1e-3
# A vertex has no more binding samples than variables. Beyond this many more, a limit state is tied on all.
_SPARE_TIES = 10


class Ranking:
    def __init__(self, pool: Pool, x: Floats) -> None:
        on_pool = pool.read(x)
        assert on_pool is not None, "the design was found on this pool"
        self._pool, self._x, self._leaves, self._values = pool, x, on_pool.leaves, on_pool.values
        self._weights = np.broadcast_to(pool.members.weights, len(self._values))
        self._order = np.argsort(-self._values)
        self._depths = _running_sum(self._weights[self._order])
        self.quantile = on_pool.tail.quantile
        #: How many samples may fail.
        self.tail_size = self._count_within(pool.target)

    def band(self, width: float) -> StandIn:
        """The band of ranks around the quantile that reaches `width` times the target to either side."""
        target = self._pool.target
        reach = width * min(target, 1 - target)
        count = self._count_within(target - reach)
        # What does not fit is in the band, which is centered if the first sample is not too heavy.
        spare = target - (self._depths[count - 1] if count else 0.0)
        return StandIn(self._pool, self._order[:count], spare + reach)

    def count(self, first: Ints | None = None) -> StandIn:
        """Sets aside `first`, and then the worst samples that fit within the target."""
        room, chosen, waiting = self._pool.target * _ROUNDING, [], self._order
        if first is not None:
            room -= self._weights[first].sum()
            chosen, waiting = [first], waiting[~np.isin(waiting, first, kind="table")]
        while len(waiting := waiting[self._weights[waiting] <= room]):
            depths = _running_sum(self._weights[waiting])
            taken = max(1, int(depths.searchsorted(room, "right")))
            chosen.append(waiting[:taken])
            room, waiting = room - depths[taken - 1], waiting[taken:]
        aside = np.concatenate([np.empty(0, int), *chosen])
        return StandIn(self._pool, aside[: len(self._order) - 1], 0.0)

    def releases(self, downhill: Floats, may_swap: bool) -> Iterator[StandIn]:
        """Each sets aside other samples that bind: beside those that fail, or if `may_swap` in their place.

        Samples that bind by the same limit state with the same gradient go together, since one alone frees
        nothing. `downhill` is a direction in which the cost falls.
        """
        program, values = self._pool.function.program, self._values
        failing = 0.0 if may_swap else self._weights[values > _BINDING * (self.quantile > 0)].sum()
        room, level = self._pool.target * _ROUNDING - failing, max(0.0, self.quantile)
        binding = np.flatnonzero((values <= level) & (values > level - _BINDING))
        if not len(binding) or self._weights[binding].min() > room:
            return
        is_critical = np.abs(self._leaves[:, binding] - level) < _BINDING
        jacobian = np.nan_to_num(program.jacobian(self._x, self._pool.members.features.take(binding, 1)))
        pattern = program.jacobian_pattern
        for leaf in np.flatnonzero(is_critical.any(axis=1)):
            own, samples = pattern.outputs == leaf, binding[is_critical[leaf]]
            slopes = jacobian[own][:, is_critical[leaf]]
            kinds = np.unique(slopes, axis=1, return_inverse=True)[1].ravel() if own.any() else 0 * samples
            if kinds.max() < len(program.variables) + _SPARE_TIES:
                groups = [samples[kinds == kind] for kind in range(kinds.max() + 1)]
                groups += [samples] if len(groups) > 1 else []
            else:  # those go that a step downhill would harm most
                samples = samples[np.argsort(-downhill[pattern.variables[own]] @ slopes)]
                groups = [samples[_running_sum(self._weights[samples]) <= room]]
            for group in groups:
                if len(group) and self._weights[group].sum() <= room:
                    yield self.count(group)

    @property
    def sparsity(self) -> float:
        """How fast the quantile falls as the target grows."""
        return band_around(self._values, self._weights, self._pool.target).sparsity

    def _count_within(self, mass: float) -> int:
        return min(int(self._depths.searchsorted(mass * _ROUNDING, "right")), len(self._order) - 1)


def _running_sum(weights: Floats) -> Floats:
    """Equal weights are multiplied, since the rounding of a long sum could cost a sample."""
    return weights[0] * np.arange(1, len(weights) + 1) if np.ptp(weights) == 0 else np.cumsum(weights)
