"""A model's cost and constraints over the plane of two variables, with the others held."""

from __future__ import annotations

import math
from contextlib import closing
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from pyomo_sborm.algorithm.core.problem import translate
from pyomo_sborm.arrays import Floats
from pyomo_sborm.errors import ModelingError
from pyomo_sborm.evaluation.runner import Runner
from pyomo_sborm.evaluation.statistics.tail import tail_of
from pyomo_sborm.evaluation.sweeps.sweep import worst_samples
from pyomo_sborm.evaluation.system import System, UndefinedSample
from pyomo_sborm.evaluation.units import in_like_units
from pyomo_sborm.modeling.adaptive_samples import sampler_for
from pyomo_sborm.modeling.compiled import CompiledConstraint
from pyomo_sborm.modeling.compiler import value_of

_COARSE_CELLS = 12
_REFINEMENTS = 2
_POINTS = _COARSE_CELLS * 2**_REFINEMENTS + 1
# A tenth of the probability moves a boundary by less than a cell.
_ADAPTED_DESIGNS, _ROUGH_ERROR = 5, 0.07
_CALLER = "plots.feasible_region"


class Surface(NamedTuple):
    """One side of a constraint, which holds where `excess` is at most zero. NaN means undefined."""

    component: Any
    excess: Floats


class DesignPlane:
    """Arrays have a row for each of `ticks[1]` and a column for each of `ticks[0]`."""

    def __init__(self, model: Any, variables: Any, limits: list[Any]) -> None:
        self._translation = translate(model, with_kinks=False, adapts=True)
        self._host, known = self._translation.problem.host, self._translation.host.variables
        self._axes = _positions(variables, known)
        self.variables = [known[position] for position in self._axes]
        self.ticks = [self._ticks(position, given) for position, given in zip(self._axes, limits)]
        self._held = np.array(
            [0 if i in self._axes else value_of(v, _CALLER) for i, v in enumerate(known)], float
        )

    def reliability(self) -> list[Surface]:
        """The superquantile or quantile that each constraint bounds. It is interpolated far from zero."""
        problem, constraints = self._translation.problem, self._translation.constraints
        with closing(Runner()) as runner:
            return [
                Surface(constraint.component, self._excess(system, constraint, runner))
                for constraint, own in zip(constraints, problem.systems)
                for system in [self._adapted(constraint, runner) if constraint.is_adaptive else own]
            ]

    def cost_and_rows(self) -> tuple[Floats, list[Surface]]:
        """The objective, and each finite side of the host's constraints."""
        host, components = self._host, self._translation.host
        no_features = host.functions.features(np.empty((0, 1)))
        functions = np.empty((host.functions.count, _POINTS, _POINTS))
        for row, column in np.ndindex(_POINTS, _POINTS):
            functions[:, row, column] = host.functions.values(self._design(row, column), no_features)[:, 0]
        functions[~np.isfinite(functions)] = np.nan
        rows = [Surface(row, excess) for (row, _), excess in zip(components.inequalities, functions)]

        x, y = np.meshgrid(*self.ticks)
        coefficients, offsets = host.matrix[:, self._axes].toarray(), host.matrix @ self._held
        for row, (a, b), offset, lower, upper in zip(
            components.linear_rows, coefficients, offsets, host.row_lower, host.row_upper
        ):
            body = a * x + b * y + offset if a or b else np.broadcast_to(offset, x.shape)
            rows += [Surface(row, body - upper)] if math.isfinite(upper) else []
            rows += [Surface(row, lower - body)] if math.isfinite(lower) else []
        a, b = host.linear_cost[self._axes]
        return components.sense * (a * x + b * y + host.linear_cost @ self._held + functions[-1]), rows

    def bounds(self) -> list[Surface]:
        """The bounds of the two variables that lie inside the plane."""
        return [
            Surface(variable, excess)
            for variable, position, grid in zip(self.variables, self._axes, np.meshgrid(*self.ticks))
            for excess in (self._host.lower[position] - grid, grid - self._host.upper[position])
            if excess.max() > 0
        ]

    def _ticks(self, position: int, limits: Any) -> Floats:
        variable = self._translation.host.variables[position]
        if limits is None:
            limits = [self._host.lower[position], self._host.upper[position]]
            if not np.isfinite(limits).all() and variable.value is not None:
                around = variable.value + np.array([-1, 1]) * (abs(variable.value) or 1)
                limits = np.where(np.isfinite(limits), limits, around)
        try:
            low, high = map(float, limits)
        except (TypeError, ValueError):
            low = high = math.nan
        if not -math.inf < low < high < math.inf:
            raise ModelingError(
                f"{_CALLER}: '{variable.name}' has no finite range to draw. Give xlim or ylim as (low, high)."
            )
        return np.linspace(low, high, _POINTS)

    def _design(self, row: int, column: int) -> Floats:
        x = self._held.copy()
        x[self._axes] = self.ticks[0][column], self.ticks[1][row]
        return x

    def _adapted(self, constraint: CompiledConstraint, runner: Runner) -> System:
        """One set of adaptive samples for several designs along the boundary, which rough ones locate."""
        function, sampler = replace(constraint.function, hoisted=None), sampler_for(constraint, "plane")
        sampler.adapt(self._design(_POINTS // 2, _POINTS // 2), constraint.target, in_own_units=False)
        rough = System(function, sampler.draw(_ROUGH_ERROR))
        values = self._excess(rough, constraint, runner, refinements=0)
        if not len(cells := np.argwhere(_near_the_boundary(values) & np.isfinite(values))):
            return rough
        for row, column in cells[np.linspace(0, len(cells) - 1, _ADAPTED_DESIGNS).astype(int)]:
            sampler.hold()
            x = self._design(row << _REFINEMENTS, column << _REFINEMENTS)
            sampler.adapt(x, constraint.target, constraint.component.is_buffered)
        return System(function, sampler.draw(_ROUGH_ERROR))

    def _excess(
        self, system: System, constraint: CompiledConstraint, runner: Runner, refinements: int = _REFINEMENTS
    ) -> Floats:
        target, is_buffered = constraint.target, constraint.component.is_buffered
        if not is_buffered:
            system = in_like_units(system, self._design(_POINTS // 2, _POINTS // 2), target)

        def at(row: int, column: int) -> float:
            try:
                worst = worst_samples(system, self._design(row, column), target, runner, keep_features=False)
            except UndefinedSample:
                return math.nan
            tail = tail_of(worst.values, worst.weights, target)
            return tail.superquantile if is_buffered else tail.quantile

        # Each point costs a sweep, so cells are halved only where the sign changes.
        stride = 2**_REFINEMENTS
        coarse = range(0, _POINTS, stride)
        values = np.array([[at(row, column) for column in coarse] for row in coarse])
        for _ in range(refinements):
            stride //= 2
            values = _with_midpoints(_with_midpoints(values).T).T
            is_exact = np.zeros(values.shape, bool)
            is_exact[::2, ::2] = True
            while (wanted := _near_the_boundary(values) & ~is_exact).any():
                values[wanted] = [at(stride * row, stride * column) for row, column in np.argwhere(wanted)]
                is_exact |= wanted
        return values


def _with_midpoints(values: Floats) -> Floats:
    finer = np.repeat(values, 2, axis=0)[:-1]
    finer[1::2] = (values[:-1] + values[1:]) / 2
    return finer


def _near_the_boundary(values: Floats) -> Any:
    holds = values <= 0
    return ndimage.binary_dilation(holds) & ndimage.binary_dilation(~holds)


def _positions(variables: Any, known: list[Any]) -> list[int]:
    if variables is None:
        if len(known) != 2:
            raise ModelingError(
                f"{_CALLER}: the model has {len(known)} unfixed variables. Choose two, as "
                "variables=(m.a, m.b)."
            )
        declared = {id(v): i for i, v in enumerate(known[0].model().component_data_objects(known[0].ctype))}
        return sorted([0, 1], key=lambda position: declared.get(id(known[position]), math.inf))
    position_of = {id(variable): position for position, variable in enumerate(known)}
    given = variables if isinstance(variables, (list, tuple)) else []
    positions = [position_of.get(id(variable), -1) for variable in given]
    if len(positions) != 2 or -1 in positions or positions[0] == positions[1]:
        raise ModelingError(
            f"{_CALLER}: variables must be a pair of different, unfixed variables that the model uses, "
            f"such as ({', '.join(variable.name for variable in known[:2])})."
        )
    return positions
