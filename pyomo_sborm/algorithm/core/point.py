"""A design, with the values of all functions there."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_sborm.arrays import Floats, Ints
from pyomo_sborm.evaluation.programs.program import Program
from pyomo_sborm.evaluation.sweeps.pool import PoolValues
from pyomo_sborm.modeling.host import Host

NO_SAMPLES = np.empty((0, 1))

# A host row is met up to this fraction of the size of its terms.
_ROW_TOLERANCE = 1e-7
_ROUNDING = 1e-14
_NUDGE = 1e-8


class Entries(NamedTuple):
    """A sparse matrix of derivatives."""

    functions: Ints
    variables: Ints
    values: Floats

    def times(self, x: Floats, count: int) -> Floats:
        return np.bincount(self.functions, self.values * x[self.variables], count)


def finite_jacobian(program: Program, x: Floats, features: Floats, host: Host) -> Floats:
    """The slopes at `x`. Infinite ones, as of a root at zero, are taken just inside the bounds."""
    slopes = program.jacobian(x, features)
    if np.isfinite(slopes).all():
        return slopes
    width = host.upper - host.lower
    size = np.where(x != 0, np.abs(x), np.where(np.isfinite(width), width, 1.0))
    for sign in (1, -1):
        nudged = np.clip(x + sign * _NUDGE * size, host.lower, host.upper)
        slopes = np.where(np.isfinite(slopes), slopes, program.jacobian(nudged, features))
    return np.where(np.isfinite(slopes), slopes, 0.0)


@dataclass
class Point:
    """`on_pools` come from the pools. They hold for all samples once the point is `verified`."""

    host: Host
    x: Floats
    functions: Floats
    on_pools: list[PoolValues]
    verified: bool

    @cached_property
    def cost(self) -> float:
        return float(self.host.linear_cost @ self.x + self.functions[-1])

    @cached_property
    def superquantiles(self) -> Floats:
        return np.array([on_pool.tail.superquantile for on_pool in self.on_pools])

    @cached_property
    def jacobian(self) -> Entries:
        """Of the host's nonlinear functions."""
        program = self.host.functions
        pattern = program.jacobian_pattern
        slopes = (
            finite_jacobian(program, self.x, NO_SAMPLES, self.host)[:, 0]
            if len(pattern.outputs)
            else np.empty(0)
        )
        return Entries(pattern.outputs, pattern.variables, slopes)

    @cached_property
    def curvatures(self) -> Floats:
        """Second derivatives of the host's nonlinear functions, with zero for those not finite."""
        program = self.host.functions
        values = (
            program.hessians(self.x, NO_SAMPLES)[:, 0]
            if len(program.hessian_pattern.outputs)
            else np.empty(0)
        )
        return np.where(np.isfinite(values), values, 0.0)

    @cached_property
    def cost_gradient(self) -> Floats:
        functions, variables, values = self.jacobian
        return self.host.linear_cost + np.bincount(
            variables, values * (functions == len(self.functions) - 1), len(self.x)
        )

    @cached_property
    def cost_size(self) -> float:
        """What a change in the cost is large or small against: the cost's terms, without offsets."""
        host, x = self.host, self.x
        terms = np.abs(self.cost_gradient) * np.minimum(np.abs(x), host.upper - host.lower)
        inside = terms[(x > host.lower) & (x < host.upper)].sum()
        return float(min(terms.sum(), max(inside, abs(self.cost))))

    def cost_yardstick(self, scales: Floats) -> float:
        """The same, but never zero."""
        at_zero = 1e-3 * float(np.abs(self.cost_gradient) @ scales)
        return max(self.cost_size, 1e-3 * abs(self.cost)) or at_zero or 1.0

    def host_violations(self, scales: Floats, side_sizes: Floats) -> Floats:
        """Of the linear rows, then the sides, as multiples of what is tolerated."""
        violations = linear_violations(self.host, self.x, scales)
        if len(self.functions) > 1:
            slopes = self.jacobian._replace(values=np.abs(self.jacobian.values))
            tolerated = _tolerated(
                lambda sizes: slopes.times(sizes, len(self.functions)), self.host, self.x, scales
            )
            violations = np.concatenate(
                [violations, self.functions[:-1] / (tolerated[:-1] + 1e-12 * side_sizes)]
            )
        return np.maximum(0, violations)


def linear_violations(host: Host, x: Floats, scales: Floats) -> Floats:
    if not len(host.row_lower):
        return np.empty(0)
    activity = host.matrix @ x
    excess = np.maximum(host.row_lower - activity, activity - host.row_upper)
    return excess / _tolerated(host.absolute_matrix.dot, host, x, scales)


def _tolerated(terms: Callable[[Floats], Floats], host: Host, x: Floats, scales: Floats) -> Floats:
    """What each row may be violated by. `terms` sums a row's slopes times sizes of the variables.

    Only what a subsolver has computed is imprecise. Integers, bounds and offsets are exact up to
    rounding, so a big-M or a large origin does not loosen a row.
    """
    is_computed = ~host.integer & (x > host.lower) & (x < host.upper)
    sizes = _ROW_TOLERANCE * is_computed * np.minimum(
        np.abs(x), host.upper - host.lower
    ) + _ROUNDING * np.abs(x)
    near_zero = 0.1 * terms(scales * ~host.integer)
    return terms(sizes) + _ROW_TOLERANCE * np.where(near_zero > 0, np.minimum(near_zero, 1), 1e-2)
