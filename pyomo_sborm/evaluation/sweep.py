"""Finds the worst samples of a system at one design, without keeping the others."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_sborm.arrays import Floats, Ints
from pyomo_sborm.evaluation.runner import Runner, segments_of
from pyomo_sborm.evaluation.sampling.samples import Samples
from pyomo_sborm.evaluation.system import System, SystemModel
from pyomo_sborm.evaluation.tail import Weights, largest, select, total

_PILOT_SIZE = 8192
_MOST_PENDING_ENTRIES = 1 << 20


class Found(NamedTuple):
    """Samples in ascending order of their `numbers`, with their system limit states."""

    numbers: Ints
    values: Floats
    weights: Weights
    features: Floats

    @classmethod
    def joined(cls, parts: Sequence[Found]) -> Found:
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

    def subset(self, which: Ints) -> Found:
        if len(which) == len(self.numbers):
            return self
        return Found(
            self.numbers[which], self.values[which], select(self.weights, which), self.features.take(which, 1)
        )

    def worst(self, mass: float) -> Found:
        return self.subset(np.sort(largest(self.values, self.weights, mass)))


def sample_weights(samples: Samples, start: int, stop: int) -> Weights:
    weights = samples.weights(start, stop)
    return 1 / samples.size if weights is None else weights


class Swept(NamedTuple):
    """What a sweep found. All other samples that were not known are at most `level`."""

    found: Found
    level: float
    #: The least and the greatest value of each feature, if they were asked for.
    ranges: Floats | None


@dataclass(frozen=True)
class _Scan:
    """Finds the worst `mass` of a range among the samples above `floor` that are not `known`."""

    model: SystemModel
    x: Floats
    mass: float
    floor: float
    known: Ints
    keep_features: bool
    find_ranges: bool

    def __call__(self, samples: Samples, start: int, stop: int) -> tuple[Found, Floats | None]:
        model, floor = self.model, self.floor
        weights = sample_weights(samples, start, stop)
        wanted = np.ones(stop - start, bool) if isinstance(weights, float) else weights > 0
        wanted[self.known[slice(*self.known.searchsorted([start, stop]))] - start] = False

        parts: list[Found] = []
        pending: list[tuple[Ints, Floats, Floats]] = []
        pending_entries, ranges = 0, None
        for offset, features, leaves in model.limit_states_on(self.x, samples, start, stop):
            if self.find_ranges:
                ranges = _spanning(ranges, np.array([features.min(axis=1), features.max(axis=1)]))
            hits = model.circuit.exceeding(leaves, floor)
            hits = hits[wanted[hits + (offset - start)]]
            kept = features[:, hits] if self.keep_features else np.empty((0, len(hits)))
            pending.append((hits + offset, leaves.take(hits, 1), kept))
            pending_entries += len(hits) * (len(leaves) + len(kept))
            if pending_entries > _MOST_PENDING_ENTRIES or offset + features.shape[1] == stop:
                numbers, leaves, kept = (np.concatenate(arrays, axis=-1) for arrays in zip(*pending))
                values = model.circuit.system_values(leaves)
                parts.append(Found(numbers, values, select(weights, numbers - start), kept))
                pending, pending_entries = [], 0
                if _trim(parts, self.mass):
                    floor = parts[0].values.min()
        return Found.joined(parts), ranges


def _spanning(a: Floats | None, b: Floats | None) -> Floats | None:
    return b if a is None or b is None else np.array([np.minimum(a[0], b[0]), np.maximum(a[1], b[1])])


def _trim(parts: list[Found], mass: float) -> bool:
    """Reduce the parts to their worst `mass` once they hold well over that."""
    if sum(part.mass for part in parts) <= 2 * mass:
        return False
    parts[:] = [Found.joined(parts).worst(mass)]
    return True


def worst_samples(system: System, x: Floats, mass: float, runner: Runner, keep_features: bool = True) -> Found:
    """The samples with the largest system limit states, just over `mass` of probability in all.

    Raises `UndefinedSample` if any limit state is not finite.
    """
    return sweep(system, x, mass, runner, None, keep_features).found


def sweep(
    system: System,
    x: Floats,
    mass: float,
    runner: Runner,
    known: Found | None,
    keep_features: bool = True,
    find_ranges: bool = False,
) -> Swept:
    """As `worst_samples`. The `known` ones, with their values at `x`, count toward the mass but are left out."""
    model, samples = system.model, system.samples
    certain = -math.inf
    if known is not None and known.mass > mass:
        certain = known.values[largest(known.values, known.weights, mass)[-1]]
    numbers = np.empty(0, int) if known is None else np.sort(known.numbers)

    for floor in dict.fromkeys([max(certain, _likely_floor(system, x, mass)), certain]):
        parts: list[Found] = []
        ranges = None
        scan = _Scan(model, x, mass, floor, numbers, keep_features, find_ranges)
        for part, part_ranges in runner.sweep(scan, samples, not model.program.boxes):
            parts.append(part)
            ranges = _spanning(ranges, part_ranges)
            _trim(parts, mass)
        found = Found.joined(parts)
        known_mass = 0.0 if known is None else float(np.sum(known.weights * (known.values > floor)))
        if found.mass + known_mass > mass * (1 + 1e-9):
            break
    both = found if known is None else Found.joined([_bare(found), _bare(known)])
    chosen = largest(both.values, both.weights, mass)
    level = max(floor, both.values[chosen[-1]]) if len(chosen) else floor
    return Swept(found.subset(np.sort(chosen[chosen < len(found.numbers)])), float(level), ranges)


def _bare(found: Found) -> Found:
    return found._replace(features=found.features[:0])


def _likely_floor(system: System, x: Floats, mass: float) -> float:
    """A level that the worst `mass` almost surely exceeds, judged by the first samples."""
    model, samples = system.model, system.samples
    if model.program.boxes or samples.size < 4 * _PILOT_SIZE or samples.weights(0, 1) is not None:
        return -math.inf
    _, features = next(model.features(samples, 0, min(model.chunk, segments_of(samples)[0][1])))
    features = features[:, :_PILOT_SIZE]
    expected = mass * features.shape[1]
    rank = int(expected + 4 * math.sqrt(expected) + 4)
    leaves = model.limit_states_at(x)(features)
    if leaves is None or rank >= features.shape[1]:
        return -math.inf
    return float(-np.partition(-model.circuit.system_values(leaves), rank)[rank])
