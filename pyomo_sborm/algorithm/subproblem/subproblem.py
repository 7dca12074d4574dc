"""The penalized, linearized subproblem at a point. The solver and `sborm.linearize` both use this.

    minimize    cost / cost_unit + sum of penalty[j] * violation[j]
    subject to  the host's linear rows and the trust region,
                (model[j](x) + margin[j]) / unit[j] <= violation[j],  violation[j] >= 0.

The penalized functions j are the systems' superquantiles, then the sides of nonlinear host rows
unless the writer keeps those exact.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyomo_sborm.algorithm.core.point import Entries, Point
from pyomo_sborm.algorithm.core.problem import Problem
from pyomo_sborm.algorithm.core.scaling import Scaling
from pyomo_sborm.algorithm.masters.master import Rows, Writer
from pyomo_sborm.algorithm.subproblem.convex_model import Binding, ConvexModel
from pyomo_sborm.algorithm.subproblem.curvature import write_curvature
from pyomo_sborm.algorithm.subproblem.risk_rows import RiskRows
from pyomo_sborm.algorithm.subproblem.units import units_at
from pyomo_sborm.arrays import Bools, Floats, Ints

INITIAL_PENALTY = 1e3
INITIAL_RADIUS = 0.25

# Superquantiles are aimed this far below zero, relative to their size, to outlast rounding.
_MARGIN = 1e-8
_MOST_ENTRIES_WRITTEN_OUT = 100_000


class Subproblem:
    def __init__(self, problem: Problem, writer: Writer, scaling: Scaling) -> None:
        self.problem = problem
        self.writer = writer
        self.scaling = scaling
        self.risk_count = len(problem.systems)
        self.inequality_count = 0 if writer.keeps_host_exact else problem.host.functions.count - 1
        self.count = self.risk_count + self.inequality_count
        self.penalties = np.full(self.count, INITIAL_PENALTY)
        self.units = np.full(self.count, np.inf)
        self.relative_margin = _MARGIN
        #: Above one, the cost is all but ignored in a last attempt to find a feasible design.
        self.cost_discount = 1.0
        #: What held the last step back, for each system that is nonlinear and did.
        self.bindings: list[Binding | None] = [None] * self.risk_count
        #: The variables that need a trust region.
        self.restrained = problem.nonlinear_in_limit_states if writer.keeps_host_exact else problem.nonlinear
        self._linearizes_cost = not writer.keeps_host_exact and bool(
            (problem.host.functions.jacobian_pattern.outputs == self.inequality_count).any()
        )

    def move_to(self, center: Point, models: Sequence[ConvexModel], write_out: bool = False) -> None:
        """Replace the subproblem by the one at `center`. A model that is not written out gets one cut."""
        self.measure(center, models)
        self.write(write_out)

    def write(self, write_out: bool = False) -> None:
        host, writer, center, models = self.problem.host, self.writer, self.center, self.models
        writer.reset(self.scaling.variables)
        writer.set_cost(host.linear_cost / self.cost_unit, 1 / self.cost_unit)
        exact_cost = center.functions[-1] if writer.keeps_host_exact else 0.0
        #: The master's objective at the center, without penalties.
        self.baseline = (host.linear_cost @ center.x + exact_cost) / self.cost_unit
        self.violation_columns = writer.add_columns("violation", self.penalties, 0.0, np.inf)
        self._host_columns = self.violation_columns[self.risk_count :]
        if self._linearizes_cost:
            change = writer.add_columns("cost_change", np.ones(1), -np.inf, np.inf)
            self._host_columns = np.concatenate([self._host_columns, change])
        self.add_host_tangents(center.x, center.functions, center.jacobian)
        self.risk_rows = [
            RiskRows(model, writer, column, unit, margin)
            for model, column, unit, margin in zip(models, self.violation_columns, self.units, self.margins)
        ]
        for model, rows in zip(models, self.risk_rows):
            is_small = model.gradients.size + 2 * len(model.values) <= _MOST_ENTRIES_WRITTEN_OUT
            if write_out or (writer.prefers_whole_model and is_small):
                rows.write_out(np.arange(len(model.firsts)))
            rows.add_cut(model.at_center, center.x)

    def restrict(self, radius: float, reach: Floats | float = np.inf, held: Bools | None = None) -> None:
        """Set the trust region. `reach` limits the variables that need none; those `held` do not move."""
        self.restrain(np.where(self.restrained, radius * self.scaling.variables, reach), held)

    def restrain(self, room: Floats, held: Bools | None = None) -> None:
        """Keep each variable within `room` of the center. An integer always has room for one step."""
        host, x = self.problem.host, self.center.x
        room = np.where(host.integer, np.maximum(1, np.floor(room)), room)
        if held is not None:
            room[held] = 0
        self.lower, self.upper = np.maximum(host.lower, x - room), np.minimum(host.upper, x + room)
        self.writer.set_bounds(self.lower, self.upper)

    def excess(self, point: Point) -> Floats:
        """The penalized functions at a point, with their margins and in their units."""
        values = np.concatenate([point.superquantiles, point.functions[: self.inequality_count]])
        return (values + self.margins) / self.units

    def limit_cost_change(self, most: float) -> None:
        """Bound the modelled change in cost, in cost units."""
        cost = self.problem.host.linear_cost / self.cost_unit
        priced, nonlinear = np.flatnonzero(cost), self._host_columns[self.inequality_count :]
        row = Rows.single(
            np.concatenate([priced, nonlinear]), np.append(cost[priced], np.ones(len(nonlinear)))
        )
        if not self.writer.keeps_host_exact or not len(self.problem.host.functions.nonlinear):
            self.writer.add_rows("cheaper", row, -np.inf, most + cost @ self.center.x)

    def add_host_tangents(
        self, x: Floats, values: Floats, slopes: Entries, wanted: Bools | None = None
    ) -> Ints:
        """Bound the host's nonlinear functions from below by planes that have these `values` at `x`."""
        count = len(self._host_columns)
        chosen = np.arange(count) if wanted is None else np.flatnonzero(wanted[:count])
        if not len(chosen):
            return chosen
        units = np.append(self.units[self.risk_count :], self.cost_unit)
        levels = np.append(values[:-1], values[-1] - self.center.functions[-1])
        upper = ((slopes.times(x, len(values)) - levels) / units)[chosen]
        functions, variables, entries = (part[np.isin(slopes.functions, chosen)] for part in slopes)
        rows = Rows.from_entries(
            len(chosen),
            (np.searchsorted(chosen, functions), variables, entries / units[functions]),
            (np.arange(len(chosen)), self._host_columns[chosen], -1.0),
        )
        return self.writer.add_rows("tangent", rows, -np.inf, upper)

    def note_bindings(self, row_duals: Floats) -> None:
        for risk, (model, rows) in enumerate(zip(self.models, self.risk_rows)):
            if len(model.linearization.function.program.nonlinear):
                self.bindings[risk] = model.binding(rows.prices(row_duals), self.scaling.variables)

    def add_curvature(self, multipliers: Floats, radius: float, tolerance: float) -> None:
        """`multipliers` are in cost per unit of each penalized function. Integers get no curvature."""
        parts = []
        for multiplier, model, binding in zip(multipliers, self.models, self.bindings):
            if multiplier > 0:
                hessian = model.hessian(binding)
                parts.append(hessian._replace(values=multiplier * hessian.values))
        if not self.writer.keeps_host_exact:
            pattern = self.problem.host.functions.hessian_pattern
            weights = np.append(multipliers[self.risk_count :], 1.0)[pattern.outputs]
            parts.append(
                Entries(pattern.variables, pattern.second_variables, weights * self.center.curvatures)
            )
        if not parts:
            return
        rows, columns, values = map(np.concatenate, zip(*parts))
        scales, integer = self.scaling.variables, self.problem.host.integer
        values = values * scales[rows] * scales[columns] / self.cost_unit
        usable = np.isfinite(values) & (values != 0) & ~integer[rows] & ~integer[columns]
        if (values[usable & (rows == columns)] > 0).any() or (usable & (rows != columns)).any():
            hessian = Entries(rows[usable], columns[usable], values[usable])
            write_curvature(
                self.writer, hessian, self.center.x, scales, radius, 0.1 * tolerance * self.cost_size
            )

    def measure(self, center: Point, models: Sequence[ConvexModel]) -> None:
        """Take the units of all variables and functions from their sizes at `center`."""
        self.center = center
        self.models = models
        risks = self.risk_count
        units = units_at(center, models, self.scaling, self.units[:risks])
        self.units = units.constraints[: self.count]
        self.margins = np.zeros(self.count)
        self.margins[:risks] = self.relative_margin * (self.units[:risks] + 1e-6 * units.magnitudes)
        #: Of each penalized function at the center.
        self.violations = np.maximum(0, self.excess(center))

        size, bend = center.cost_size, 1e-4 * units.cost_bend
        self.cost_unit = max(units.cost_swing, bend) or 1.0
        if size > 0 and self.violations.max(initial=0) < 1e-2:
            # A dear variable that stays at its bound must not make the rest of the cost look small.
            self.cost_unit = min(self.cost_unit, max(size, bend, 1e-8 * self.cost_unit))
        if not (center.superquantiles > 0).any():
            self.cost_discount = 1.0
        self.cost_unit *= self.cost_discount
        #: What a relative tolerance on the cost is relative to, in cost units.
        self.cost_size = max(size / self.cost_unit, 1e-3)
