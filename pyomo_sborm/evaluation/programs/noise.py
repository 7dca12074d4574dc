"""Estimates the noise in a function's outputs, such as that of rounding.

As in Moré and Wild, "Estimating computational noise" (2011), a difference of high order cancels the smooth
part of f along a line. With points t[i] and weights w[i] that vanish on quadratics and have norm one,

    sum of w[i] f(t[i])

has the standard deviation of the noise. The points are uneven, since rounding repeats itself on even ones.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_sborm.arrays import Bools, Floats

#: Relative to the change of an output when the variables change by their own size. Less does no harm.
HARMLESS_NOISE = 3e-9

_POINTS = np.array([0.0, 0.17, 0.29, 0.48, 0.59, 0.82, 1.0])
_WINDOW = 4
# Relative to the variables' sizes. Each is tried on the outputs that are staircases along the one before.
_LENGTHS = (3e-4, 1e-2, 0.2)
# The median of |z| for a standard normal z.
_MEDIAN_DEVIATION = 0.674


class Noise(NamedTuple):
    """For each output: the standard deviation, and that as a share of its change over the sizes."""

    absolute: Floats
    relative: Floats


def estimate_noise(
    function: Callable[[Floats], Floats], x: Floats, directions: list[Floats], wanted: Bools
) -> Noise:
    """`function` gives outputs by samples. Each direction moves the variables by about their sizes.

    Outputs that are smooth, constant or not `wanted` get zero.
    """
    noise, is_open = Noise(np.zeros(len(wanted)), np.zeros(len(wanted))), wanted.copy()
    if not is_open.any():
        return noise
    lines = [(directions[0], length) for length in _LENGTHS] + [(d, _LENGTHS[-1]) for d in directions[1:]]
    here, far = function(x), function(x + _LENGTHS[-1] * directions[-1])
    is_open &= (far != here).any(axis=1)
    for number, (direction, length) in enumerate(lines, 1):
        if not is_open.any():
            break
        table = np.array([here, *(function(x + length * t * direction) for t in _POINTS[1:])])
        for output in np.flatnonzero(is_open):
            values = table[:, output]
            values = values[:, np.isfinite(values).all(axis=0) & (values != values[0]).any(axis=0)]
            moves = (np.diff(values, axis=0) != 0).mean() if values.size else 0.0
            if moves < 0.7 and (number < len(lines) or not moves):
                continue
            is_open[output] = False
            deviations, slope = _deviations(values), np.median(np.ptp(values, axis=0)) / length
            if min(deviations) > HARMLESS_NOISE * slope:
                # Where all samples err alike, the least of the estimates is often far too low.
                deviation = sorted(deviations)[1]
                noise.absolute[output], noise.relative[output] = deviation, deviation / slope
    return noise


def _deviations(values: Floats) -> list[float]:
    """From points by samples, for each window of points. A kink or jump spoils only some samples or
    windows."""
    estimates = []
    for first in range(len(_POINTS) - _WINDOW + 1):
        window = slice(first, first + _WINDOW)
        gaps = _POINTS[window, None] - _POINTS[window]
        weights = 1 / (gaps + np.eye(_WINDOW)).prod(axis=1)
        residuals = weights @ (values[window] - values[first]) / np.linalg.norm(weights)
        estimates.append(np.median(np.abs(residuals)) / _MEDIAN_DEVIATION)
    return estimates
