"""A master problem for any Pyomo solver. It is a model of its own: the user's is never touched."""

from __future__ import annotations

from typing import Any

import numpy as np
from pyomo.core.base import Any as AnyIndex
from pyomo.core.base import (
    Binary,
    ConcreteModel,
    ConstraintList,
    Expression,
    Integers,
    Objective,
    Reals,
    Suffix,
    Var,
)

from pyomo_sborm.algorithm.core.point import NO_SAMPLES, finite_jacobian
from pyomo_sborm.algorithm.masters.block_writer import BlockWriter, finite_or_none, weighted_sum
from pyomo_sborm.algorithm.masters.master import (
    Duals,
    Master,
    Rows,
    Solution,
    Status,
    have_drifted,
    row_sizes,
)
from pyomo_sborm.algorithm.masters.subsolver import IntegerProgram, Subsolver
from pyomo_sborm.arrays import Floats, Ints
from pyomo_sborm.modeling.host import Host, HostComponents
from pyomo_sborm.modeling.walking import current_value, substituted

# Beside its row's largest. GLPK scales by the smallest entries, and then calls a poor design optimal.
_ROUNDING_NOISE = 1e-13
# A scaled row has larger entries only with a huge big-M, beside which the others still count.
_LARGEST_USUAL = 1e4


class PyomoMaster(BlockWriter, Master):
    is_external = True

    def __init__(
        self, host: Host, components: HostComponents, subsolver: Subsolver, is_quadratic: bool = False
    ) -> None:
        super().__init__([], len(host.row_lower))
        self.name = subsolver.name
        self.keeps_host_exact = subsolver.is_nonlinear or is_quadratic
        # For quadratic rows Pyomo's interfaces give zero duals, or fail. The last check on HiGHS has them.
        self._has_duals = not (is_quadratic and components.inequalities)
        self.prefers_whole_model = not subsolver.prefers_cuts
        self._host = host
        self._components = components
        self._subsolver = subsolver
        self._loaded: Floats | None = None
        self._added: list[Rows] = []
        self._binaries: list[int] = []
        self._program = IntegerProgram()

    def reset(self, scales: Floats) -> None:
        scales = np.where(self._host.integer, 1.0, scales)
        if have_drifted(scales, self._loaded):
            self._load(scales)
        self._clear()
        self._added, self._binaries = [], []
        self._model.del_component("subproblem")
        self._model.subproblem = self.block

    def start_from(self, x: Floats) -> None:
        for variable, value in zip(self.variables, (x / self.scales).tolist()):
            variable.set_value(value, skip_validation=True)

    def set_incumbent(self, values: Floats) -> None:
        for column, value in zip(self.columns, values.tolist()):
            column.set_value(value, skip_validation=True)
        self.start_from(values[: len(self.scales)])
        self._program = self._program._replace(has_incumbent=True)

    def set_gaps(self, relative: float | None, absolute: float | None) -> None:
        self._program = IntegerProgram(relative, absolute)

    def add_columns(self, name: str, cost: Floats, lower: Any, upper: Any, binary: bool = False) -> Ints:
        columns = super().add_columns(name, cost, lower, upper, binary)
        self._binaries += columns.tolist() if binary else []
        return columns

    def add_rows(self, name: str, rows: Rows, lower: Any, upper: Any) -> Ints:
        self._added.append(rows)
        return super().add_rows(name, rows, lower, upper)

    def _row_body(self, values: Floats, columns: list[Any]) -> Any:
        sizes = np.abs(values)
        return weighted_sum(
            values * (sizes >= _ROUNDING_NOISE * min(sizes.max(initial=0), _LARGEST_USUAL)), columns
        )

    def solve(self, integer: bool) -> Solution:
        model, integers = self._model, self._host.integer & integer
        bounds = zip(self.lower / self.scales, self.upper / self.scales)
        for variable, (lower, upper), is_integer in zip(self.variables, bounds, integers):
            variable.domain = Integers if is_integer else Reals
            if is_integer:  # GLPK refuses other bounds
                lower, upper = np.ceil(lower - 1e-9), np.floor(upper + 1e-9)
            variable.bounds = finite_or_none(lower), finite_or_none(upper)
            # A variable that no row uses is not sent to the solver, and keeps this value.
            variable.set_value(float(np.clip(variable.value or 0.0, lower, upper)), skip_validation=True)
        for column in self._binaries:
            self.columns[column].domain = Binary if integer else Reals
        cost = weighted_sum(self.costs, self.columns)
        model.cost.expr = cost + self.exact_weight * self._exact_cost if self.exact_weight else cost

        model.del_component("dual")
        is_mixed = integer and bool(integers.any() or self._binaries)
        if self._has_duals and not is_mixed:
            model.dual = Suffix(direction=Suffix.IMPORT)
        status, gap, is_unfinished = self._subsolver.solve(model, self._program if is_mixed else None)
        self.was_cut_short = self._subsolver.was_cut_short
        if status is not Status.OPTIMAL:
            return Solution(status)
        values = np.array([column.value for column in self.columns], float)
        values[: len(self.scales)] *= self.scales
        objective = float(current_value(model.cost.expr))
        return Solution(status, values, objective, objective - (gap if is_mixed else 0.0), is_unfinished)

    def duals(self) -> Duals | None:
        suffix = self._model.component("dual")
        if not suffix:
            return None

        def of(rows: list[Any]) -> Floats:
            return np.array([0.0 if row is None else suffix.get(row, 0.0) for row in rows])

        added, columns, first = of(self.rows), self.costs.copy(), 0
        for rows in self._added:
            prices = added[first : first + rows.size].repeat(np.diff(rows.starts))
            columns -= np.bincount(rows.columns, rows.values * prices, len(columns))
            first += rows.size
        inequalities = None
        if self.keeps_host_exact:
            # A row has one dual. It belongs to the bound that its sign points to.
            signs = np.array([side for _, side in self._components.inequalities])
            inequalities = np.minimum(0, signs * self._inequality_gains * of(self._inequality_rows))
        return Duals(columns, np.concatenate([of(self._linear_rows) / self._row_sizes, added]), inequalities)

    def _gains_of_small_rows(self, scales: Floats) -> Floats:
        """Solvers scale large rows down, but take a small row for one that is met."""
        host, pattern = self._host, self._host.functions.jacobian_pattern
        slopes = finite_jacobian(host.functions, np.clip(scales, host.lower, host.upper), NO_SAMPLES, host)[
            :, 0
        ]
        sizes = np.bincount(
            pattern.outputs, np.abs(slopes) * scales[pattern.variables], host.functions.count
        )[:-1]
        return 1 / np.where(sizes > 0, np.minimum(sizes, 1), 1)

    def _load(self, scales: Floats) -> None:
        host, components = self._host, self._components
        model = self._model = ConcreteModel("sborm master")
        model.x = Var(range(len(scales)))
        model.cost = Objective(expr=0)
        model.host = ConstraintList()
        self._loaded = self.scales = scales
        self.variables = list(model.x.values())
        self._clear()

        rows = Rows.of(host.matrix)
        sizes = self._row_sizes = row_sizes(rows, scales)
        rows = rows._replace(values=rows.values / sizes.repeat(np.diff(rows.starts)))
        self._linear_rows = self.constrain(model.host, rows, host.row_lower / sizes, host.row_upper / sizes)
        self._exact_cost: Any = 0.0
        self._inequality_rows: list[Any] = []
        if not self.keeps_host_exact:
            return
        own = {id(v): scale * x for v, scale, x in zip(components.variables, scales.tolist(), self.variables)}
        model.shared = Expression(AnyIndex)

        def named(part: Any) -> Any:
            return model.shared.add(len(model.shared), part)

        originals = {id(row): row for row, _ in components.inequalities}
        cost = components.objective.expr if components.has_nonlinear_cost else 0.0
        *bodies, cost = substituted(
            [*(row.to_bounded_expression()[1] for row in originals.values()), cost], own, named
        )
        body_of = dict(zip(originals, bodies))
        # The host has no inequality for a bound that is absent.
        sides = {(id(row), side) for row, side in components.inequalities}
        copies: dict[int, Any] = {}
        self._inequality_gains = self._gains_of_small_rows(scales)
        for (row, _), gain in zip(components.inequalities, self._inequality_gains.tolist()):
            if id(row) not in copies:
                lower, _, upper = row.to_bounded_expression()
                lower = gain * current_value(lower) if (id(row), -1) in sides else None
                upper = gain * current_value(upper) if (id(row), 1) in sides else None
                body = gain * body_of[id(row)]
                copies[id(row)] = model.host.add(body == upper if lower == upper else (lower, body, upper))
            self._inequality_rows.append(copies[id(row)])
        if components.has_nonlinear_cost:
            self._exact_cost = components.sense * cost
        else:
            self._exact_cost = float(host.functions.values(np.zeros(len(scales)), NO_SAMPLES)[-1, 0])
