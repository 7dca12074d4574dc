"""Finds buffered constraints whose limit states differ so much in size that the target loses its meaning.

The system's limit state G is a maximum. If one limit state is always near zero, as a sag in metres is beside
a stress in pascals, G is never far below zero. Near misses then make up for no failure of the larger limit
state, so it may fail on no sample at all, whatever the target.
"""

from __future__ import annotations

import numpy as np

from pyomo_sborm.algorithm.core.problem import Translation
from pyomo_sborm.arrays import Floats
from pyomo_sborm.evaluation.system import System

_SAMPLES, _SAMPLES_FOR_BOXES, _MOST_VALUES = 2048, 256, 1 << 19
# A limit state's tail scale is the mean excess of this many worst samples over the next.
_WORST = 16
# A buffer needs misses of about one tail scale. If they are this many times smaller, hardly any failure fits.
_RATIO = 8
# In tail scales. An exponential tail reaches this far beyond the samples above in 20,000 times as many.
_REACH = 10


def unlike_units(translation: Translation, x: Floats) -> str | None:
    """A message about the first such constraint."""
    for constraint, system in zip(translation.constraints, translation.problem.systems):
        is_at_risk = constraint.component.is_buffered and len(set(system.function.limit_states)) > 1
        if is_at_risk and (message := _judged(system, x)):
            return message
    return None


def _judged(system: System, x: Floats) -> str | None:
    function, program = system.function, system.function.program
    most = _SAMPLES_FOR_BOXES if program.boxes else min(_SAMPLES, max(_MOST_VALUES // program.count, 256))
    if (count := min(most, system.samples.size)) < 4 * _WORST:
        return None
    leaves = program.at(x)(program.features(system.samples.read(0, count, function.columns)))
    worst = np.partition(leaves, -_WORST - 1, axis=1)[:, -_WORST - 1 :]
    scales, sizes = worst[:, 1:].mean(axis=1) - worst[:, 0], np.sqrt(np.mean(leaves**2, axis=1))
    can_fail = worst.max(axis=1) > -_REACH * scales
    if not (can_fail & (scales > _RATIO * sizes.min())).any():
        return None
    values = function.circuit.system_values(leaves)
    tail = np.argpartition(values, -_WORST)[-_WORST:]
    small = np.where((leaves[:, tail] == values[tail]).any(axis=1), sizes, np.inf).argmin()
    # A small limit state that needs others to fail with it does not keep G near zero.
    is_large = can_fail & (scales > _RATIO * max(sizes[small], abs(np.median(values))))
    # In parallel with a small limit state, a large one only switches it on and off.
    if not len(function.circuit.failing(is_large[:, None])):
        return None
    large = np.where(is_large, scales, 0).argmax()
    small_name, large_name = function.limit_states[small], function.limit_states[large]
    remedy = (
        f"{small_name!r} does not vary with the samples, so make it an ordinary Constraint."
        if np.ptp(leaves[small]) == 0
        else "Scale each by its limit, as in stress / strength <= 1, or use a ReliabilityConstraint, which "
        "does not depend on units."
    )
    return (
        f"'{function.name}': limit state {large_name!r} has values of about {sizes[large]:.2g}, and "
        f"{small_name!r} of about {sizes[small]:.2g}. The buffered probability averages them, so it lets "
        f"{large_name!r} fail on hardly any sample, whatever the target. {remedy}"
    )
