"""Suggests integers by separable programming (Charnes and Lemke 1954).

Each function f, which is a limit state on a sample, a nonlinear row or the cost, is read with one variable or
one choice i at a time moved from the center c to each alternative k:

    model(x) = f(c) + sum over i, k of w[i, k] (f(c with i at k) - f(c)) + the terms of the linear variables,

where the weights w[i, :] >= 0 sum to one and average the alternatives to x[i]. This is exact for a sum of
functions of one member each, convex or not, where tangents would need an integer program for each of many
near misses. It bounds nothing, so it only suggests.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from pyomo_sborm.algorithm.core.point import NO_SAMPLES
from pyomo_sborm.algorithm.explore.grids import Grid
from pyomo_sborm.algorithm.masters.master import Master, Rows, Solution, Status
from pyomo_sborm.algorithm.search.state import Search
from pyomo_sborm.algorithm.subproblem.convex_model import ConvexModel
from pyomo_sborm.algorithm.subproblem.local_model import LocalModel
from pyomo_sborm.arrays import Floats, Ints
from pyomo_sborm.errors import EvaluationError
from pyomo_sborm.evaluation.statistics.tail import tail_of

# Each alternative costs a reading of the limit states, and four bytes for each of their pieces.
_MOST_ALTERNATIVES, _MOST_ENTRIES = 2000, 50_000_000
# In a function's units: a larger change says no more, and can crash HiGHS.
_LARGEST_CHANGE = 1e4
# In the same: a smaller error is the rounding of single precision.
_ROUNDING = 1e-5
# A solution that still lacks cuts after so many is worth a try all the same.
_MOST_RELAXED_ROUNDS, _MOST_INTEGER_ROUNDS = 50, 3


def is_affordable(local: LocalModel, grids: list[Grid]) -> bool:
    count = sum(len(grid.values) for grid in grids)
    return count <= _MOST_ALTERNATIVES and count * sum(len(m.values) for m in local.models) <= _MOST_ENTRIES


class SeparableModel:
    """Writes itself to `master`. Its rows are the pieces of each system, then the host's functions."""

    def __init__(self, search: Search, local: LocalModel, grids: list[Grid], master: Master) -> None:
        self._search, self._local, self._master = search, local, master
        host, center = local.problem.host, local.center
        self._ends = np.cumsum([0, *(len(model.values) for model in local.models)])
        self._at_center = self._read(center.x)
        self._is_linear = np.ones(len(center.x), bool)
        master.reset(local.scales)
        master.start_from(center.x)
        changes, columns = zip(*(self._add_grid(grid) for grid in grids))
        self._changes, self._weights = np.concatenate(changes), np.concatenate(columns)

        functions, variables, slopes = center.jacobian
        self._host_slopes = center.jacobian._replace(values=slopes * self._is_linear[variables])
        for row, unit in enumerate(local.units[local.risk_count :]):
            terms, place = functions == row, self._ends[-1] + row
            linear = variables[terms], self._host_slopes.values[terms]
            self._add_row(*linear, self._changes[:, place], self._at_center[place], unit)
        cost = np.where(self._is_linear, center.cost_gradient, host.linear_cost) / local.cost_unit
        master.set_cost(cost)
        changes_of_cost = self._changes[:, -1].astype(float) / local.cost_unit
        master.set_column_costs(self._weights, changes_of_cost.clip(-_LARGEST_CHANGE, _LARGEST_CHANGE))
        master.add_columns("offset", np.array([center.cost / local.cost_unit - cost @ center.x]), 1.0, 1.0)

    def solve(self, cutoff: float) -> Solution | None:
        """The model's optimum, if it costs less than `cutoff`."""
        for integer, rounds in ((False, _MOST_RELAXED_ROUNDS), (True, _MOST_INTEGER_ROUNDS)):
            for _ in range(rounds):
                solution = self._master.solve(integer)
                if solution.status is not Status.OPTIMAL:
                    return None
                if solution.objective * self._local.cost_unit >= cutoff:
                    return None
                if not self._add_cuts(self._predicted(solution)):
                    break
        return solution

    def _add_grid(self, grid: Grid) -> tuple[Floats, Ints]:
        """The changes of all rows for each alternative, and the columns of their weights."""
        master, host, x = self._master, self._local.problem.host, self._local.center.x.copy()
        self._is_linear[grid.variables] = False
        changes = np.full((len(grid.values), len(self._at_center)), np.nan, np.float32)
        for change, values in zip(changes, grid.values):
            self._search.limits.check_time()
            x[grid.variables] = values.clip(host.lower[grid.variables], host.upper[grid.variables])
            with np.errstate(over="ignore"):
                change[:] = self._read(x) - self._at_center
        is_defined = np.isfinite(changes).all(axis=1)
        changes[~is_defined] = 0
        if grid.levels is None:
            weights = grid.variables[: len(changes)]
            copies = master.add_columns("weight", np.zeros(len(changes)), 0.0, 1.0 * is_defined)
            master.add_rows("weight", Rows.table(np.column_stack([weights, copies]), [1.0, -1.0]), 0.0, 0.0)
            return changes, copies
        weights = master.add_columns(
            "weight", np.zeros(len(changes)), 0.0, 1.0 * is_defined, binary=grid.is_complete
        )
        leader = grid.variables[0]
        origin, size = self._local.center.x[leader], self._local.scales[leader]
        mean = Rows.single(np.append(weights, leader), np.append(origin - grid.levels, 1) / size)
        master.add_rows("mean", mean, origin / size, origin / size)
        master.add_rows("whole", Rows.single(weights, np.ones(len(weights))), 1.0, 1.0)
        return changes, weights

    def _read(self, x: Floats) -> Floats:
        """All rows at `x`. Those that are undefined are NaN."""
        parts = [_pieces(model, x) for model in self._local.models]
        return np.concatenate([*parts, self._local.problem.host.functions.values(x, NO_SAMPLES)[:, 0]])

    def _predicted(self, solution: Solution) -> Floats:
        local, weights = self._local, solution.values[self._weights]
        step = (solution.values[: len(local.scales)] - local.center.x) * self._is_linear
        linear = [model.gradients @ step[model.variables] for model in local.models]
        linear.append(self._host_slopes.times(step, local.inequality_count + 1))
        used = np.flatnonzero(weights > 1e-9)
        return self._at_center + np.concatenate(linear) + weights[used] @ self._changes[used]

    def _add_cuts(self, values: Floats) -> bool:
        """Of the superquantiles that are positive where the rows have these `values`. False if none is."""
        has_added = False
        for model, first, last, unit in zip(
            self._local.models, self._ends, self._ends[1:], self._local.units
        ):
            pieces, own = values[first:last], model.linearization
            worst = model.worst_pieces(pieces)
            tail = tail_of(worst, own.weights, own.target)
            if tail.superquantile > _ROUNDING * unit:
                critical = model.attaining(pieces, worst, tail.samples)
                slopes = model.mean_gradient(critical, tail.shares) * self._is_linear[model.variables]
                level = tail.shares @ self._at_center[first + critical]
                changes = self._changes[:, first + critical] @ tail.shares
                self._add_row(model.variables, slopes, changes, level, unit)
                has_added = True
        return has_added

    def _add_row(self, variables: Ints, slopes: Floats, changes: Floats, level: float, unit: float) -> None:
        terms = np.append(slopes / unit, (changes / unit).clip(-_LARGEST_CHANGE, _LARGEST_CHANGE))
        row = Rows.single(np.append(variables, self._weights), terms)
        self._master.add_rows("cut", row, -np.inf, (slopes @ self._local.center.x[variables] - level) / unit)


def _pieces(model: ConvexModel, x: Floats) -> Floats:
    own = model.linearization
    with suppress(EvaluationError):  # a black box may refuse a design that the host's rows exclude
        if (leaves := own.function.limit_states_at(x)(own.features)) is not None:
            return leaves[model.limit_states, model.samples]
    return np.full(len(model.values), np.nan)
