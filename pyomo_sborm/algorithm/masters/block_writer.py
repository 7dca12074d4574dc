"""Writes a subproblem as Pyomo components."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core.base import Binary, Block, ConstraintList, Reals, VarList
from pyomo.core.expr import LinearExpression, MonomialTermExpression

from pyomo_sborm.algorithm.masters.master import Rows, Writer
from pyomo_sborm.arrays import Floats, Ints


def finite_or_none(bound: float) -> float | None:
    return float(bound) if np.isfinite(bound) else None


def weighted_sum(weights: Any, variables: Sequence[Any]) -> Any:
    pairs = zip(np.asarray(weights).tolist(), variables)
    return LinearExpression([MonomialTermExpression(pair) for pair in pairs if pair[0]])


class BlockWriter(Writer):
    """Adds columns and rows to `block`, as lists named for their role. Bounds and costs are only noted.

    The model's variable i is `scales[i]` times `variables[i]`.
    """

    costs: Floats

    def __init__(self, variables: Sequence[Any], linear_row_count: int) -> None:
        self.variables = variables
        self.scales = np.ones(len(variables))
        self.first_row = linear_row_count
        self.lower, self.upper = np.full(len(variables), -np.inf), np.full(len(variables), np.inf)
        self.exact_weight = 0.0
        self._clear()

    def reset(self, scales: Floats) -> None:
        self._clear()

    def set_bounds(self, lower: Floats, upper: Floats) -> None:
        self.lower, self.upper = lower, upper

    def set_cost(self, linear: Floats, exact_weight: float = 0.0) -> None:
        self.costs[: len(linear)] = linear * self.scales
        self.exact_weight = exact_weight

    def add_columns(self, name: str, cost: Floats, lower: Any, upper: Any, binary: bool = False) -> Ints:
        first, group = len(self.columns), self._group(name, VarList)
        for low, high in zip(np.full(len(cost), lower), np.full(len(cost), upper)):
            column = group.add()
            column.domain = Binary if binary else Reals
            column.bounds = finite_or_none(low), finite_or_none(high)
            column.set_value(0.0, skip_validation=True)
            self.columns.append(column)
        self.costs = np.concatenate([self.costs, cost])
        return np.arange(first, len(self.columns))

    def add_rows(self, name: str, rows: Rows, lower: Any, upper: Any) -> Ints:
        first = self.first_row + len(self.rows)
        self.rows += self.constrain(self._group(f"{name}_rows", ConstraintList), rows, lower, upper)
        return np.arange(first, first + rows.size)

    def set_column_costs(self, columns: Ints, cost: Floats) -> None:
        self.costs[columns] = cost

    def constrain(self, group: Any, rows: Rows, lower: Any, upper: Any) -> list[Any]:
        """Add rows to a ConstraintList. An empty row gives None."""
        scales = np.concatenate([self.scales, np.ones(len(self.columns) - len(self.scales))])
        values, columns = rows.values * scales[rows.columns], rows.columns.tolist()
        added: list[Any] = []
        for a, b, low, high in zip(
            rows.starts, rows.starts[1:], np.full(rows.size, lower), np.full(rows.size, upper)
        ):
            body = self._row_body(values[a:b], [self.columns[column] for column in columns[a:b]])
            if a == b or (low == -np.inf and high == np.inf):
                added.append(None)
            elif low == high:
                added.append(group.add(body == float(low)))
            else:
                added.append(group.add((finite_or_none(low), body, finite_or_none(high))))
        return added

    def _row_body(self, values: Floats, columns: list[Any]) -> Any:
        return weighted_sum(values, columns)

    def _clear(self) -> None:
        self.block = Block(concrete=True)
        self.columns = list(self.variables)
        self.costs = np.zeros(len(self.variables))
        self.rows: list[Any] = []

    def _group(self, name: str, kind: Any) -> Any:
        if self.block.component(name) is None:
            self.block.add_component(name, kind())
        return self.block.component(name)
