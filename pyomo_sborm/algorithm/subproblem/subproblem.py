"""The penalized, linearized subproblem at a center (Byun, de Oliveira and Royset 2023, section 3.3).

    minimize    cost(x) / cost_unit + sum over j of penalty[j] * violation[j]
    subject to  the host's linear rows, and lower <= x <= upper,
                model[j](x) / unit[j] <= violation[j],  violation[j] >= 0.

The functions j are the systems' superquantiles, then the host's nonlinear inequalities unless the writer
keeps those exact.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyomo_sborm.algorithm.core.point import Entries
from pyomo_sborm.algorithm.masters.master import Rows, Writer
from pyomo_sborm.algorithm.subproblem.convex_model import Binding, ConvexModel
from pyomo_sborm.algorithm.subproblem.curvature import write_curvature
from pyomo_sborm.algorithm.subproblem.group_rows import GroupRows
from pyomo_sborm.algorithm.subproblem.local_model import LocalModel
from pyomo_sborm.algorithm.subproblem.risk_rows import RiskRows
from pyomo_sborm.algorithm.subproblem.series_model import SeriesModel
from pyomo_sborm.arrays import Bools, Floats

#: Multipliers are near one in the subproblem's units, so a step first reduces the violation.
PENALTY = 1e3
# Host rows win over targets, which tells an infeasible host from a target that is out of reach.
_HOST_PRIORITY = 100.0


def _rows_for(model: ConvexModel, writer: Writer, violation: int, unit: float, scales: Floats) -> RiskRows:
    if isinstance(model, SeriesModel) and writer.takes_cuts:
        return GroupRows(model, writer, violation, unit, scales)
    return RiskRows(model, writer, violation, unit, scales)


class Subproblem:
    """Writes itself to `writer`, in place of whatever was there. A model that is not written out gets one
    cut."""

    def __init__(
        self, local: LocalModel, writer: Writer, penalty: float = PENALTY, starts_sparse: bool = False
    ) -> None:
        """If it `starts_sparse`, a long series that the center violates gets cuts on single limit states
        instead. One on the whole system ties a large host's parts together, which slows every pivot."""
        self.local = local
        self.writer = writer
        host, center = local.problem.host, local.center
        self.lower, self.upper = host.lower, host.upper
        self.penalties = penalty * np.repeat(
            [1.0, _HOST_PRIORITY], [local.risk_count, local.inequality_count]
        )

        writer.reset(local.scales)
        self.violation_columns = writer.add_columns("violation", self.penalties, 0.0, np.inf)
        self._cost_column = np.empty(0, np.int32)
        if not writer.keeps_host_exact and (center.jacobian.functions == local.inequality_count).any():
            self._cost_column = writer.add_columns("cost_change", np.ones(1), -np.inf, np.inf)
        self.weigh_cost(1.0)
        self.add_host_tangents(center.x, local.host_values, center.jacobian)
        self._piece_rows = None if local.kinks is None else local.kinks.write(writer, local.scales)
        self.risk_rows = [
            _rows_for(model, writer, column, unit, local.scales * ~host.integer)
            for model, column, unit in zip(local.models, self.violation_columns, local.units)
        ]
        for model, rows in zip(local.models, self.risk_rows):
            if not writer.takes_cuts:
                rows.write_out(np.arange(len(model.firsts)))
            if not (
                starts_sparse and isinstance(rows, GroupRows) and rows.cut_own_tails(model.at_center, 0.0)
            ):
                rows.add_cut(model.at_center)

    def weigh_cost(self, weight: float) -> None:
        """With a weight of zero, the master minimizes the violation alone."""
        local, writer = self.local, self.writer
        linear, rate = local.problem.host.linear_cost, weight / local.cost_unit
        writer.set_cost(rate * linear, rate)
        writer.set_column_costs(self._cost_column, np.full(len(self._cost_column), weight))
        exact = local.center.nonlinear_cost if writer.keeps_host_exact else 0.0
        #: The master's objective at the center, without penalties.
        self.baseline = rate * (linear @ local.center.x + exact)

    def penalize(self, penalties: Floats) -> None:
        self.penalties = penalties
        self.writer.set_column_costs(self.violation_columns, penalties)

    def restrict(self, room: Floats) -> None:
        """Keep each variable within `room` of the center."""
        host, x = self.local.problem.host, self.local.center.x
        room = room.copy()
        room[self.local.problem.kinks.positions] = np.inf  # they follow their pieces
        self.lower, self.upper = np.maximum(host.lower, x - room), np.minimum(host.upper, x + room)
        self.writer.set_bounds(self.lower, self.upper)

    def on_the_edge(self, x: Floats) -> Bools:
        """Where `x` has moved to a bound that is the subproblem's and not the host's."""
        host, slack = self.local.problem.host, 1e-6 * (self.upper - self.lower)
        with np.errstate(invalid="ignore"):
            low = (x < self.lower + slack) & (self.lower > host.lower)
            high = (x > self.upper - slack) & (self.upper < host.upper)
        return low | high

    def add_host_tangents(
        self, x: Floats, values: Floats, jacobian: Entries, wanted: Bools | None = None
    ) -> bool:
        """Bound the host's nonlinear functions from below by planes that have these `values` at `x`.

        False if none was `wanted`.
        """
        local = self.local
        columns = np.concatenate([self.violation_columns[local.risk_count :], self._cost_column])
        chosen = np.arange(len(columns)) if wanted is None else np.flatnonzero(wanted[: len(columns)])
        if not len(chosen):
            return False
        units = np.append(local.units[local.risk_count :], local.cost_unit)
        levels = np.append(values[:-1], values[-1] - local.center.nonlinear_cost)
        upper = ((jacobian.times(x, len(values)) - levels) / units)[chosen]
        functions, variables, entries = (part[np.isin(jacobian.functions, chosen)] for part in jacobian)
        rows = Rows.from_entries(
            len(chosen),
            (np.searchsorted(chosen, functions), variables, entries / units[functions]),
            (np.arange(len(chosen)), columns[chosen], -1.0),
        )
        self.writer.add_rows("tangent", rows, -np.inf, upper)
        return True

    def piece_multipliers(self, row_duals: Floats) -> Floats:
        """Of the pieces of kinks, in the user's units."""
        local, multipliers = self.local, np.zeros(len(self.local.problem.kinks.owners))
        if local.kinks is not None and self._piece_rows is not None:
            rows, pieces = self._piece_rows
            multipliers[pieces] = (
                -row_duals[rows] * local.cost_unit / local.kinks.swings(local.scales)[pieces]
            )
        return multipliers

    def add_curvature(
        self,
        multipliers: Floats,
        piece_multipliers: Floats,
        bindings: Sequence[Binding | None],
        held: Bools,
        radius: float,
        tolerance: float,
    ) -> None:
        """Add the convex part of the Lagrangian's Hessian. `multipliers` are in the user's units."""
        local, parts = self.local, []
        for multiplier, model, binding in zip(multipliers, local.models, bindings):
            if multiplier > 0:
                hessian = model.hessian(binding)
                parts.append(hessian._replace(values=multiplier * hessian.values))
        if not self.writer.keeps_host_exact:
            pattern = local.problem.host.functions.hessian_pattern
            weights = np.append(multipliers[local.risk_count :], 1.0)[pattern.outputs]
            parts.append(
                Entries(pattern.variables, pattern.second_variables, weights * local.center.hessians)
            )
        if local.kinks is not None:
            parts.append(local.kinks.hessian(piece_multipliers))
        if not parts:
            return
        rows, columns, values = map(np.concatenate, zip(*parts))
        values = values * local.scales[rows] * local.scales[columns] / local.cost_unit
        usable = np.isfinite(values) & (values != 0) & ~held[rows] & ~held[columns]
        if (values[usable & (rows == columns)] > 0).any() or (usable & (rows != columns)).any():
            hessian = Entries(rows[usable], columns[usable], values[usable])
            resolution = 0.1 * tolerance * local.cost_size
            write_curvature(self.writer, hessian, local.center.x, local.scales, radius, resolution)
