"""A design, with the values of all functions there."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_sborm.arrays import Floats, Ints
from pyomo_sborm.evaluation.pool import Reading
from pyomo_sborm.evaluation.program import Program
from pyomo_sborm.modeling.host import Host

NO_SAMPLES = np.empty((0, 1))

# A host row is met up to this fraction of the size of its terms.
_ROW_TOLERANCE = 1e-7
_NUDGE = 1e-8


class Entries(NamedTuple):
    """A sparse matrix of derivatives."""

    functions: Ints
    variables: Ints
    values: Floats

    def times(self, x: Floats, count: int) -> Floats:
        return np.bincount(self.functions, self.values * x[self.variables], count)


def finite_slopes(program: Program, x: Floats, features: Floats, host: Host) -> Floats:
    """The slopes at `x`. Infinite ones, as of a root at zero, are taken just inside the bounds."""
    slopes = program.slopes(x, features)
    if np.isfinite(slopes).all():
        return slopes
    width = host.upper - host.lower
    size = np.where(x != 0, np.abs(x), np.where(np.isfinite(width), width, 1.0))
    for sign in (1, -1):
        nudged = np.clip(x + sign * _NUDGE * size, host.lower, host.upper)
        slopes = np.where(np.isfinite(slopes), slopes, program.slopes(nudged, features))
    return np.where(np.isfinite(slopes), slopes, 0.0)


@dataclass
class Point:
    """`readings` come from the pools. They hold for all samples once the point is `verified`."""

    host: Host
    x: Floats
    functions: Floats
    readings: list[Reading]
    verified: bool

    @cached_property
    def cost(self) -> float:
        return float(self.host.linear_cost @ self.x + self.functions[-1])

    @cached_property
    def superquantiles(self) -> Floats:
        return np.array([reading.tail.superquantile for reading in self.readings])

    @cached_property
    def jacobian(self) -> Entries:
        """Of the host's nonlinear functions."""
        program = self.host.functions
        pattern = program.slope_pattern
        slopes = (
            finite_slopes(program, self.x, NO_SAMPLES, self.host)[:, 0]
            if len(pattern.outputs)
            else np.empty(0)
        )
        return Entries(pattern.outputs, pattern.variables, slopes)

    def host_violations(self, scales: Floats) -> Floats:
        """Of the linear rows, then the sides, as multiples of what is tolerated."""
        host = self.host
        sizes = np.maximum(np.abs(self.x), 0.1 * scales * ~host.integer)
        magnitudes = self.jacobian._replace(values=np.abs(self.jacobian.values)).times(
            sizes, len(self.functions)
        )
        sides = self.functions[:-1] / (_ROW_TOLERANCE * magnitudes[:-1] + 1e-14)
        return np.maximum(0, np.concatenate([linear_violations(host, self.x, sizes), sides]))


def linear_violations(host: Host, x: Floats, sizes: Floats) -> Floats:
    if not len(host.row_lower):
        return np.empty(0)
    activity = host.matrix @ x
    excess = np.maximum(host.row_lower - activity, activity - host.row_upper)
    magnitudes = host.absolute_matrix @ sizes
    return excess / np.where(magnitudes > 0, _ROW_TOLERANCE * magnitudes, 1e-9)
