"""Finds the worst samples of a system at one design, without keeping the others."""

from __future__ import annotations

import math
from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_sborm.arrays import Floats
from pyomo_sborm.evaluation.runner import Runner, segments_of
from pyomo_sborm.evaluation.statistics.tail import largest
from pyomo_sborm.evaluation.sweeps.forecast import Forecast
from pyomo_sborm.evaluation.sweeps.safeguard_screen import SafeguardScreen
from pyomo_sborm.evaluation.sweeps.scan import Scan, Screen, WorstSamples, spanning, trim
from pyomo_sborm.evaluation.sweeps.threshold_screen import ThresholdScreen
from pyomo_sborm.evaluation.system import System, SystemFunction, UndefinedSample

_LONGEST_PILOT, _SHORTEST_PILOT = 8192, 1024
_PILOT_ENTRIES = 1 << 18


class Swept(NamedTuple):
    """What a sweep found. All other samples that were not known are at most `level`."""

    worst: WorstSamples
    level: float
    #: The least and the greatest value of each feature, if they were asked for or needed.
    ranges: Floats | None


def worst_samples(
    system: System, x: Floats, mass: float, runner: Runner, keep_features: bool = True
) -> WorstSamples:
    """The samples with the largest system limit states, just over `mass` of probability in all.

    Raises `UndefinedSample` if any limit state is not finite.
    """
    return sweep(system, x, mass, runner, None, keep_features).worst


def sweep(
    system: System,
    x: Floats,
    mass: float,
    runner: Runner,
    known: WorstSamples | None,
    keep_features: bool = True,
    find_ranges: bool = False,
    ranges: Floats | None = None,
    later_bytes: int = 0,
) -> Swept:
    """As `worst_samples`. Those `known`, with their values at `x`, add to the mass but are left out.

    `ranges` are those that an earlier sweep returned. The caller needs `later_bytes` for each one kept.
    """
    function, certain = system.function, -math.inf
    if known is not None and known.mass > mass:
        certain = known.values[largest(known.values, known.weights, mass)[-1]]
    numbers = np.empty(0, int) if known is None else np.sort(known.numbers)

    forecast = Forecast(system, mass, keep_features * function.program.feature_count, later_bytes)
    pilot = _pilot(system)
    for floor in dict.fromkeys([max(certain, _likely_floor(system, x, mass, pilot)), certain]):
        screen = None if pilot is None else _screen(function, x, floor, pilot)
        # The samples that a screen drops are not checked for NaN, so their ranges must vouch for them.
        wants_ranges = ranges is None and (find_ranges or screen is not None)
        scan = Scan(
            function, x, mass, floor, numbers, keep_features, wants_ranges, screen, system.samples.is_finite
        )
        worst, ranges = _run(scan, system, runner, ranges, forecast)
        known_mass = 0.0 if known is None else float(np.sum(known.weights * (known.values > floor)))
        if worst.mass + known_mass > mass * (1 + 1e-9):
            break
    both = worst if known is None else WorstSamples.joined([worst.bare(), known.bare()])
    chosen = largest(both.values, both.weights, mass)
    forecast.finish(len(chosen))
    level = max(floor, both.values[chosen[-1]]) if len(chosen) else floor
    return Swept(worst.subset(np.sort(chosen[chosen < len(worst.numbers)])), float(level), ranges)


def _screen(function: SystemFunction, x: Floats, floor: float, pilot: Floats) -> Screen | None:
    return ThresholdScreen.of(function, x, floor, pilot) or SafeguardScreen.of(function, x, floor, pilot)


def _run(
    scan: Scan, system: System, runner: Runner, ranges: Floats | None, forecast: Forecast
) -> tuple[WorstSamples, Floats | None]:
    function, screen = system.function, scan.screen
    parts: list[WorstSamples] = []
    read: list[Floats] = []
    mass, held = 0.0, 0
    try:
        with closing(runner.sweep(scan, system.samples, not function.program.boxes)) as results:
            for (part, part_ranges), (_, stop) in zip(results, segments_of(system.samples)):
                parts.append(part)
                read += part_ranges
                mass, held = mass + part.mass, held + len(part.numbers)
                if mass > 2 * scan.mass and trim(parts, scan.mass):
                    mass, held = parts[0].mass, len(parts[0].numbers)
                forecast.update(stop, held)
        if read:
            ranges = spanning(read) if screen is None else screen.feature_ranges(function, spanning(read))
        if screen is None or (ranges is not None and screen.vouches(function, scan.x, ranges)):
            return WorstSamples.joined(parts), ranges
    except UndefinedSample:
        if screen is None:
            raise
    # Without the screen, the first undefined sample is named.
    return _run(replace(scan, screen=None), system, runner, ranges, forecast)


def _pilot(system: System) -> Floats | None:
    """The columns of the first samples, if there are enough others to gain from a look at them."""
    function = system.function
    if function.program.boxes or function.program.source or system.samples.size < 4 * _LONGEST_PILOT:
        return None
    size = min(_LONGEST_PILOT, max(_SHORTEST_PILOT, _PILOT_ENTRIES // function.program.width))
    return system.samples.read(0, min(size, function.most_at_once), function.columns)


def _likely_floor(system: System, x: Floats, mass: float, pilot: Floats | None) -> float:
    """A level that the worst `mass` almost surely exceeds."""
    function = system.function
    if pilot is None or system.samples.weights(0, 1) is not None:
        return -math.inf
    expected = mass * pilot.shape[1]
    rank = int(expected + 4 * math.sqrt(expected) + 4)
    leaves = function.limit_states_at(x)(function.program.features(pilot))
    if leaves is None or rank >= pilot.shape[1]:
        return -math.inf
    return float(-np.partition(-function.circuit.system_values(leaves), rank)[rank])
