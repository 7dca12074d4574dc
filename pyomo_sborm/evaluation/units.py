"""Puts the limit states of a system in like units, which leaves its failure probability as it is.

The unit of a limit state g is the median of g - t over the samples with g > t. The threshold t is zero,
unless too few samples or most of them lie above that: then it is the nearest quantile that has enough. So
near zero, one unit about halves the probability of each limit state, whatever its tail is like.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_sborm.arrays import Floats
from pyomo_sborm.evaluation.programs.scaled_program import ScaledProgram
from pyomo_sborm.evaluation.system import System

# The units need only be right within a factor of about two, which a median of 32 samples is.
_PILOT, _FEWEST_ABOVE = 4096, 32
# With this many times the target above the threshold, rare huge values that may fail do not set the median.
_TARGETS_ABOVE = 3
# Of a limit state's terms: a smaller spread is rounding, and one with no spread gets the second as its unit,
# so that a little slack takes it out of the tail.
_ROUNDING, _UNIT_IF_CERTAIN = 1e-12, 1e-3


def limit_state_units(system: System, x: Floats, target: float) -> Floats:
    """At the design `x`. Each is in proportion to its limit state."""
    function, program = system.function, system.function.program
    size = min(system.samples.size, _PILOT, function.most_at_once)
    features = program.features(system.samples.read(0, size, function.columns))
    values = np.sort(_finite(program.values(x, features)), axis=1)
    above = min(size // 2, max(_FEWEST_ABOVE, int(_TARGETS_ABOVE * target * size)))
    middle = values[:, (size - 1) // 2]
    thresholds = np.clip(0, middle, values[:, size - 1 - above])
    counts = (values > thresholds[:, None]).sum(axis=1)
    excess = values[np.arange(len(values)), size - 1 - counts // 2] - thresholds
    excess = np.where(excess > 0, excess, values[:, -1] - values[:, 0])

    pattern = program.jacobian_pattern
    slopes = np.abs(_finite(program.jacobian(x, features[:, :_FEWEST_ABOVE]))).mean(axis=1)
    terms = np.abs(middle) + np.bincount(pattern.outputs, slopes * np.abs(x[pattern.variables]), len(values))
    terms = np.where(terms > 0, terms, np.bincount(pattern.outputs, slopes, len(values)))
    units = np.where(excess > _ROUNDING * terms, excess, _UNIT_IF_CERTAIN * terms)
    return np.where(units > np.finfo(float).tiny, units, 1.0)


def in_like_units(system: System, x: Floats, target: float) -> System:
    program = ScaledProgram(system.function.program, limit_state_units(system, x, target))
    return System(replace(system.function, program=program), system.samples)


def _finite(values: Floats) -> Floats:
    """A sweep will name the sample on which a limit state is undefined."""
    return np.where(np.isfinite(values), values, 0.0)
