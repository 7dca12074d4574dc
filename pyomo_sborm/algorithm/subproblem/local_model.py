"""All functions of the problem as the subproblem at one center sees them, in units taken there."""

from __future__ import annotations

import copy
from collections.abc import Sequence

import numpy as np

from pyomo_sborm.algorithm.core.point import Entries, Point
from pyomo_sborm.algorithm.core.problem import Problem
from pyomo_sborm.algorithm.core.scaling import VANISHED, sizes_at
from pyomo_sborm.algorithm.subproblem.convex_model import ConvexModel
from pyomo_sborm.algorithm.subproblem.kink_model import KinkModel
from pyomo_sborm.arrays import Floats

#: Limit states are aimed this far below zero, relative to their terms, to outlast a solver's tolerance.
MARGIN = 1e-8
_SPREAD = 10.0
# No coefficient exceeds its function's unit by more than the inverse of this.
_LEAST_UNIT = 1e-10
# Beyond this size a solver's tolerance exceeds one step of an integer.
_LARGEST_EXACT_INTEGER = 1e6


class LocalModel:
    """The penalized functions are the superquantiles, then the host's inequalities if `linearizes_host`."""

    def __init__(
        self,
        problem: Problem,
        point: Point,
        models: Sequence[ConvexModel],
        kink_bias: Floats | None,
        linearizes_host: bool,
        margin: float,
    ) -> None:
        self.problem = problem
        self.risk_count = risks = len(models)
        self.inequality_count = len(point.inequalities) if linearizes_host else 0
        self.count = risks + self.inequality_count
        jacobian, levels = _jacobian(point, models), _levels(point, models)
        violated = np.concatenate([point.superquantiles > 0, point.inequalities > 0, [False]])
        self.kinks = KinkModel(problem, point, models, kink_bias) if problem.kinks else None
        pieces = None if self.kinks is None else self.kinks.jacobian
        caps = _least_changes(point, models)
        self.scales = sizes_at(
            problem, point.x, jacobian, levels, violated, point.scales, pieces=pieces, caps=caps
        )
        self.center = point.rescaled(self.scales)
        #: The host's functions at the center, unless they have been corrected.
        self.host_values = point.functions

        units, cost_swing = self._units(jacobian, levels)
        for risk, model in enumerate(models):
            units[risk] = _unit_of_system(model, self.scales, units[risk])
        self.units = np.where(units > 0, units, 1.0)[: self.count]

        # An integer is exact unless it is relaxed or huge, and a design of exact values needs no margin.
        is_inexact = ~problem.host.integer | (np.abs(point.x) > _LARGEST_EXACT_INTEGER) | (point.x % 1 != 0)
        widest = max((len(model.variables) for model in models), default=1)
        sizes = (
            np.minimum(np.abs(point.x), self.scales) + self.scales / max(widest, 1) + 1e-6 * np.abs(point.x)
        )
        #: How far each variable may be off, with the targets still met.
        self.errors = margin * is_inexact * sizes
        self.models = [model.raised(self.errors) for model in models]
        #: Of each penalized function at the center.
        self.violations = np.maximum(0, self.excess(point))

        size, bend = point.cost_size, 1e-4 * self.center.bends[-1] if len(point.hessians) else 0.0
        self.cost_unit = max(cost_swing, bend) or 1.0
        if size > 0 and self.violations.max(initial=0) < 1e-2:
            # A dear variable that stays at its bound must not make the rest of the cost look small.
            self.cost_unit = min(self.cost_unit, max(size, bend, 1e-8 * self.cost_unit))
        #: What a relative tolerance on the cost is relative to, in cost units.
        self.cost_size = max(size / self.cost_unit, 1e-3)

    def excess(self, point: Point) -> Floats:
        """The penalized functions at a point, in their units."""
        return (
            np.concatenate([point.superquantiles, point.inequalities[: self.inequality_count]]) / self.units
        )

    def host_values_at(self, x: Floats) -> Floats:
        """The host's functions as linearized."""
        return self.host_values + self.center.jacobian.times(x - self.center.x, len(self.host_values))

    def corrected(self, trial: Point) -> LocalModel:
        """For a second-order correction: each constraint is shifted by its error at `trial`."""
        local = copy.copy(self)
        local.models = [
            model.corrected(trial.x, values.leaves, unit, self.scales)
            if len(model.linearization.function.program.nonlinear)
            else model
            for model, values, unit in zip(self.models, trial.on_pools, self.units)
        ]
        local.kinks = self.kinks and self.kinks.corrected(trial.x)
        local.host_values = self.host_values + np.append(
            trial.inequalities - self.host_values_at(trial.x)[:-1], 0
        )
        return local

    def _units(self, jacobian: Entries, levels: Floats) -> tuple[Floats, float]:
        """Of the superquantiles and inequalities, and the most that the cost changes with one variable."""
        count, is_integer = len(levels), self.problem.host.integer[jacobian.variables]
        swings = np.abs(jacobian.values) * self.scales[jacobian.variables]
        largest, largest_continuous = np.zeros((2, count))
        np.maximum.at(largest, jacobian.functions, swings)
        np.maximum.at(largest_continuous, jacobian.functions, swings * ~is_integer)
        extents = np.minimum(np.abs(self.center.x), self.scales)[jacobian.variables]
        terms = np.bincount(jacobian.functions, np.abs(jacobian.values) * extents * ~is_integer, count)
        has_continuous = np.bincount(jacobian.functions, ~is_integer, count) > 0
        units = np.maximum(terms, np.where(has_continuous, largest_continuous, largest))

        return np.maximum(units, _LEAST_UNIT * np.maximum(levels, largest))[:-1], float(largest[-1])


def _unit_of_system(model: ConvexModel, scales: Floats, unit: float) -> float:
    """The `unit` of a superquantile's own gradient, kept near that of the system's shallowest limit state.

    In the unit of a far steeper one the master would not see the others. And the tail's samples may be flat.
    """
    used = model.used
    swings = model.swings(scales)[used]
    if not swings.any():
        return unit
    least = max(swings.min() / _SPREAD, _LEAST_UNIT * swings.max())
    sizes = swings + model.linearization.usual_values[used]
    most = max(_SPREAD * sizes[sizes > 0].min(), model.at_center.tail.superquantile)
    return float(max(least, min(unit, most)))


def _least_changes(center: Point, models: Sequence[ConvexModel]) -> Floats:
    """The least change of each variable that would matter to some limit state, in the tail or not."""
    least, extents = np.full(len(center.x), np.inf), np.abs(center.x) * ~center.host.integer
    for model in models:
        slopes, values = model.linearization.usual_slopes, model.linearization.usual_values
        sizes = slopes.times(extents, len(values)) + values
        # One with no constant part shrinks with its variables, and would take their sizes to zero.
        has_vanished = sizes < VANISHED * slopes.times(center.scales * ~center.host.integer, len(values))
        if has_vanished.any():
            sizes[has_vanished & (np.abs(model.linearization.usual_constants()) <= VANISHED * sizes)] = 0.0
        sizes = sizes[slopes.functions]
        known = (sizes > 0) & (slopes.values > 1e-100)
        np.minimum.at(least, slopes.variables[known], sizes[known] / slopes.values[known])
    return least


def _levels(center: Point, models: Sequence[ConvexModel]) -> Floats:
    """The sizes that the superquantiles, the inequalities and the cost have apart from their terms."""
    spreads = np.abs(center.superquantiles) + center.buffers
    return np.concatenate([spreads, np.abs(center.inequalities), [1e-3 * abs(center.cost)]])


def _jacobian(center: Point, models: Sequence[ConvexModel]) -> Entries:
    """Of the superquantiles, the inequalities and the cost, in that order."""
    jacobian, cost = center.jacobian, center.host.linear_cost
    priced, last = np.flatnonzero(cost), len(models) + len(center.inequalities)
    groups = [
        (np.full(len(m.variables), risk), m.variables, m.at_center.subgradient)
        for risk, m in enumerate(models)
    ]
    groups.append((jacobian.functions + len(models), jacobian.variables, jacobian.values))
    groups.append((np.full(len(priced), last), priced, cost[priced]))
    return Entries(*map(np.concatenate, zip(*groups)))
