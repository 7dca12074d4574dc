"""A design, with the values of all functions there."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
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
    if math.isfinite(np.vdot(slopes, slopes)) or np.isfinite(slopes).all():  # the first is quicker
        return slopes
    width = host.upper - host.lower
    size = np.where(x != 0, np.abs(x), np.where(np.isfinite(width), width, 1.0))
    for sign in (1, -1):
        nudged = np.clip(x + sign * _NUDGE * size, host.lower, host.upper)
        slopes = np.where(np.isfinite(slopes), slopes, program.jacobian(nudged, features))
    return np.where(np.isfinite(slopes), slopes, 0.0)


@dataclass
class Point:
    """`on_pools` holds for all samples once the point is `verified`."""

    host: Host
    x: Floats
    #: The host's nonlinear inequalities, which are met at zero or below, and the nonlinear part of the cost.
    inequalities: Floats
    nonlinear_cost: float
    on_pools: list[PoolValues]
    verified: bool
    #: The sizes of the variables where this design was computed, which say how precise it is.
    scales: Floats

    @cached_property
    def cost(self) -> float:
        return float(self.host.linear_cost @ self.x + self.nonlinear_cost)

    @property
    def functions(self) -> Floats:
        """The values of the host's program, in the order of its `jacobian`."""
        return np.append(self.inequalities, self.nonlinear_cost)

    @property
    def buffers(self) -> Floats:
        """How far each superquantile lies above its quantile."""
        return np.array([values.tail.superquantile - values.tail.quantile for values in self.on_pools])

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
    def hessians(self) -> Floats:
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
            variables, values * (functions == len(self.inequalities)), len(self.x)
        )

    @cached_property
    def cost_size(self) -> float:
        """What a change in the cost is large or small against: the cost's terms, without offsets."""
        host, x = self.host, self.x
        terms = np.abs(self.cost_gradient) * np.minimum(np.abs(x), host.upper - host.lower)
        inside = terms[(x > host.lower) & (x < host.upper)].sum()
        return float(min(terms.sum(), max(inside, abs(self.cost))))

    @property
    def cost_yardstick(self) -> float:
        """The same, but never zero."""
        at_zero = 1e-3 * float(np.abs(self.cost_gradient) @ self.scales)
        return max(self.cost_size, 1e-3 * abs(self.cost)) or at_zero or 1.0

    @cached_property
    def bends(self) -> Floats:
        """How much second derivatives can change each host function over the variables' scales."""
        pattern = self.host.functions.hessian_pattern
        terms = np.abs(self.hessians) * self.scales[pattern.variables] * self.scales[pattern.second_variables]
        return np.bincount(pattern.outputs, terms, self.host.functions.count)

    @cached_property
    def host_violation(self) -> float:
        """The worst violation of a host row, as a multiple of what is tolerated."""
        worst = linear_violations(self.host, self.x, self.scales).max(initial=0)
        if (self.inequalities > 0).any():
            slopes = self.jacobian._replace(values=np.abs(self.jacobian.values))
            terms = partial(slopes.times, count=self.host.functions.count)
            # A row such as x^2 <= 0 is only ever approached.
            tolerated = _tolerated(terms, self.host, self.x, self.scales) + 1e-10 * np.minimum(self.bends, 1)
            worst = max(worst, _multiples(self.inequalities, tolerated[:-1]).max())
        return float(worst)

    @property
    def meets_constraints(self) -> bool:
        """The targets on the pools, and the host's rows. Integers may be fractional."""
        return bool((self.superquantiles <= 0).all()) and self.host_violation <= 1

    def rescaled(self, scales: Floats) -> Point:
        point = object.__new__(Point)
        vars(point).update(vars(self), scales=scales)  # keeps the derivatives
        for name in ("bends", "host_violation"):
            vars(point).pop(name, None)
        return point


def linear_violations(host: Host, x: Floats, scales: Floats) -> Floats:
    if not len(host.row_lower):
        return np.empty(0)
    activity = host.matrix @ x
    excess = np.maximum(host.row_lower - activity, activity - host.row_upper)
    return _multiples(excess, _tolerated(host.absolute_matrix.dot, host, x, scales))


def _multiples(excess: Floats, tolerated: Floats) -> Floats:
    return np.maximum(excess, 0) / np.maximum(tolerated, 1e-20 * np.maximum(excess, 0))


def _tolerated(terms: Callable[[Floats], Floats], host: Host, x: Floats, scales: Floats) -> Floats:
    """What each row may be violated by. `terms` sums a row's slopes times sizes of the variables.

    Only what a subsolver has computed is imprecise. Integers, bounds and offsets are exact up to
    rounding, so a big-M or a large origin does not loosen a row.
    """
    is_computed = ~(host.integer & (x % 1 == 0)) & (x > host.lower) & (x < host.upper)
    sizes = _ROW_TOLERANCE * is_computed * np.minimum(
        np.abs(x), host.upper - host.lower
    ) + _ROUNDING * np.abs(x)
    near_zero = 0.1 * _ROW_TOLERANCE * np.minimum(terms(scales * ~host.integer), 10)
    # Data such as 0.333333333 are meant to be exact.
    in_the_data = 1e-9 * np.minimum(terms(np.abs(x)), 1)
    return terms(sizes) + near_zero + in_the_data + np.finfo(float).tiny
