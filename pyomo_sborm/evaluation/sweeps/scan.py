"""The task that a sweep runs on each segment of the samples."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, Protocol

import numpy as np

from pyomo_sborm.arrays import Floats, Ints
from pyomo_sborm.evaluation.sampling.samples import Samples
from pyomo_sborm.evaluation.statistics.tail import Weights, largest, select, total
from pyomo_sborm.evaluation.system import SystemFunction

_MOST_PENDING_ENTRIES = 1 << 20


class WorstSamples(NamedTuple):
    """Samples in ascending order of their `numbers`, with their system limit states."""

    numbers: Ints
    values: Floats
    weights: Weights
    features: Floats

    @classmethod
    def joined(cls, parts: Sequence[WorstSamples]) -> WorstSamples:
        if len(parts) == 1:
            return parts[0]
        numbers, values, weights, features = zip(*parts)
        equal = isinstance(weights[0], float)
        return cls(
            np.concatenate(numbers),
            np.concatenate(values),
            weights[0] if equal else np.concatenate(weights),
            np.concatenate(features, axis=1),
        )

    @property
    def mass(self) -> float:
        return total(self.weights, len(self.numbers))

    def subset(self, which: Ints) -> WorstSamples:
        if len(which) == len(self.numbers):
            return self
        return WorstSamples(
            self.numbers[which], self.values[which], select(self.weights, which), self.features.take(which, 1)
        )

    def bare(self) -> WorstSamples:
        return self._replace(features=self.features[:0])

    def worst(self, mass: float) -> WorstSamples:
        return self.subset(np.sort(largest(self.values, self.weights, mass)))


def sample_weights(samples: Samples, start: int, stop: int) -> Weights:
    weights = samples.weights(start, stop)
    return 1 / samples.size if weights is None else weights


def trim(parts: list[WorstSamples], mass: float) -> bool:
    """Reduce the parts to their worst `mass` once they hold well over that."""
    if sum(part.mass for part in parts) <= 2 * mass:
        return False
    parts[:] = [WorstSamples.joined(parts).worst(mass)]
    return True


def columns_of(table: Floats, which: Ints) -> Floats:
    """In C order. `take` would first copy all of a table that is a view of a wider one."""
    return table.take(which, 1) if table.flags.c_contiguous else np.ascontiguousarray(table[:, which])


def ranges_of(rows: Floats) -> Floats:
    """The least and the greatest of each row."""
    return np.array([rows.min(axis=1), rows.max(axis=1)])


def spanning(ranges: Sequence[Floats]) -> Floats:
    return ranges_of(np.concatenate(ranges).T)


class Screen(Protocol):
    """A cheap test that passes at least the samples on which the system is above some level."""

    def survivors(
        self, function: SystemFunction, samples: Samples, start: int, stop: int, ranges: list[Floats] | None
    ) -> Iterator[tuple[Ints, Floats]]:
        """The numbers and features of those that pass. The ranges of all that it reads go to `ranges`."""

    def feature_ranges(self, function: SystemFunction, ranges: Floats) -> Floats:
        """Given the ranges that it read."""

    def vouches(self, function: SystemFunction, x: Floats, feature_ranges: Floats) -> bool:
        """Whether these leave no doubt about the samples that did not pass."""


@dataclass(frozen=True)
class Scan:
    """Finds the worst `mass` of a range among the samples above `floor` that are not `known`.

    With `find_ranges` it also returns the ranges of what a `screen` reads, or else of the features.
    """

    function: SystemFunction
    x: Floats
    mass: float
    floor: float
    known: Ints
    keep_features: bool
    find_ranges: bool
    screen: Screen | None
    finite_columns: bool = False

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_limit_states"}

    def __call__(self, samples: Samples, start: int, stop: int) -> tuple[WorstSamples, list[Floats]]:
        circuit, floor = self.function.circuit, self.floor
        weights = sample_weights(samples, start, stop)
        wanted = np.ones(stop - start, bool) if isinstance(weights, float) else weights > 0
        wanted[self.known[slice(*self.known.searchsorted([start, stop]))] - start] = False

        parts: list[WorstSamples] = []
        pending: list[tuple[Ints, Floats, Floats]] = []
        ranges: list[Floats] = []

        def settle() -> None:
            numbers, leaves, kept = (np.concatenate(arrays, axis=-1) for arrays in zip(*pending))
            parts.append(
                WorstSamples(numbers, circuit.system_values(leaves), select(weights, numbers - start), kept)
            )
            pending.clear()

        chunks = self._all if self.screen is None else partial(self.screen.survivors, self.function)
        for numbers, features in chunks(samples, start, stop, ranges if self.find_ranges else None):
            if sum(leaves.size + kept.size for _, leaves, kept in pending) > _MOST_PENDING_ENTRIES:
                settle()
                floor = parts[0].values.min() if trim(parts, self.mass) else floor
            if (leaves := self._limit_states(features)) is None:
                raise self.function.undefined(self.x, features, np.asarray(numbers))
            hits = circuit.failing(leaves > floor)
            kept_numbers = hits + numbers.start if isinstance(numbers, range) else numbers[hits]
            is_wanted = wanted[kept_numbers - start]
            hits = hits[is_wanted]
            kept = columns_of(features, hits) if self.keep_features else np.empty((0, len(hits)))
            pending.append((kept_numbers[is_wanted], leaves.take(hits, 1), kept))
        settle()
        trim(parts, self.mass)
        return WorstSamples.joined(parts), [spanning(ranges)] if len(ranges) > 1 else ranges

    @cached_property
    def _limit_states(self) -> Callable[[Floats], Floats | None]:
        return self.function.limit_states_at(self.x, self.finite_columns)

    def _all(
        self, samples: Samples, start: int, stop: int, ranges: list[Floats] | None
    ) -> Iterator[tuple[range | Ints, Floats]]:
        for offset, features in self.function.features(samples, start, stop):
            if ranges is not None:
                ranges.append(ranges_of(features))
            yield range(offset, offset + features.shape[1]), features
