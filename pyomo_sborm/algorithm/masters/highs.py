"""A master problem that stays in HiGHS, warm, from one subproblem to the next."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import highspy
import numpy as np

from pyomo_sborm.algorithm.core.limits import Limits
from pyomo_sborm.algorithm.masters.highs_basis import HostBasis
from pyomo_sborm.algorithm.masters.highs_run import run
from pyomo_sborm.algorithm.masters.master import (
    MANY_ROWS,
    SHARE_OF_TIME,
    Duals,
    Master,
    MasterFailure,
    Rows,
    Solution,
    Status,
    have_drifted,
    row_sizes,
)
from pyomo_sborm.arrays import Floats, Ints
from pyomo_sborm.errors import ModelingError
from pyomo_sborm.modeling.host import Host

_OPTIONS = {
    "output_flag": False,
    "presolve": "choose",
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "mip_feasibility_tolerance": 1e-8,
    "mip_rel_gap": 1e-6,
    "mip_abs_gap": 1e-9,
}
# Added rows are magnified, so that HiGHS's tolerance is well inside the margin of safety.
_ROW_GAIN = 32.0
# On a small integer program, or one of few nodes, these cost more than the search. Older versions lack some.
_HEURISTICS = ["feasibility_jump", "rins", "rens", "root_reduced_cost"]
_FEW_INTEGERS = 100
# Beyond this size a step of one is within HiGHS's tolerances and the margin of safety. Such an integer is
# left continuous, which keeps a bound true, and the caller rounds it.
_HUGE_INTEGER = 1e8
# A solve takes a few for each row and column.
_MOST_PIVOTS_PER_LINE = 100
_ModelStatus = highspy.HighsModelStatus
_LIMITS = (
    _ModelStatus.kTimeLimit,
    _ModelStatus.kSolutionLimit,
    _ModelStatus.kObjectiveTarget,
    _ModelStatus.kInterrupt,
)
_ANSWERS = (_ModelStatus.kOptimal, _ModelStatus.kUnbounded, *_LIMITS)
# Warm starts, presolve and tight tolerances can each defeat HiGHS on a badly scaled problem.
_LOOSE = {"primal_feasibility_tolerance": 1e-7, "dual_feasibility_tolerance": 1e-7}
_RETRIES: list[dict[str, Any]] = [{"presolve": "off"}, {"presolve": "on", **_LOOSE}]


class HighsMaster(Master):
    """With `keeps_integers` it can solve integer programs, and their columns are not scaled."""

    name = "HiGHS"

    def __init__(
        self,
        host: Host,
        options: Mapping[str, Any],
        limits: Limits,
        keeps_integers: bool = True,
        keeps_heuristics: bool = False,
    ) -> None:
        self._host = host
        self._may_be_integer = self._is_integer = host.integer & keeps_integers
        self._limits = limits
        self._highs: Any = highspy.Highs()
        self._options = {**_OPTIONS, **options}
        self._highs.silent()
        if not keeps_heuristics and (0 < host.integer.sum() <= _FEW_INTEGERS or "mip_max_nodes" in options):
            for heuristic in _HEURISTICS:
                self._highs.setOptionValue(f"mip_heuristic_run_{heuristic}", False)
        self._set_options()
        self._variables = np.arange(len(host.lower), dtype=np.int32)
        self._scales: Floats | None = None
        self._row_scales = np.ones(len(host.row_lower))
        self._column_scales = np.ones(len(host.lower))
        self._integers = np.empty(0, np.int32)
        self._cost_gain = 1.0
        self._last: Any = None
        self._incumbent: Floats | None = None
        self._basis: HostBasis | None = None

    def reset(self, scales: Floats) -> None:
        host, highs = self._host, self._highs
        self._basis, self._incumbent = self._basis or self._last_basis(), None
        self._is_integer = self._may_be_integer & (scales < _HUGE_INTEGER)
        # Integers cannot be scaled, so large ones would have costs below HiGHS's tolerance.
        self._cost_gain = max(1.0, 1e-4 * float(scales[self._is_integer].max(initial=0)))
        scales = np.where(self._is_integer, 1.0, scales)
        if (
            have_drifted(scales, self._scales)
            or (self._column_scales[: len(scales)][self._is_integer] != 1).any()
        ):
            self._load(scales)
        else:
            rows = np.arange(len(host.row_lower), highs.getNumRow(), dtype=np.int32)
            columns = np.arange(len(host.lower), highs.getNumCol(), dtype=np.int32)
            highs.deleteRows(len(rows), rows)
            highs.deleteCols(len(columns), columns)
        self._column_scales = self._column_scales[: len(host.lower)]
        self._integers = self._variables[self._is_integer]

    def set_bounds(self, lower: Floats, upper: Floats) -> None:
        self._highs.changeColsBounds(len(lower), self._variables, lower / self._scales, upper / self._scales)

    def set_cost(self, linear: Floats, exact_weight: float = 0.0) -> None:
        self._highs.changeColsCost(
            len(linear), self._variables, self._cost_gain * linear * self._column_scales[: len(linear)]
        )

    def add_columns(self, name: str, cost: Floats, lower: Any, upper: Any, binary: bool = False) -> Ints:
        count, none = len(cost), np.empty(0, np.int32)
        columns = np.arange(len(self._column_scales), len(self._column_scales) + count, dtype=np.int32)
        bounds = np.full(count, lower, float), np.full(count, upper, float)
        self._check(
            self._highs.addCols(count, self._cost_gain * cost, *bounds, 0, none, none, np.empty(0)), name
        )
        self._column_scales = np.concatenate([self._column_scales, np.ones(count)])
        if binary:
            self._integers = np.concatenate([self._integers, columns])
        return columns

    def add_rows(self, name: str, rows: Rows, lower: Any, upper: Any) -> Ints:
        first = self._highs.getNumRow()
        self._add(name, rows, _ROW_GAIN, lower * _ROW_GAIN, upper * _ROW_GAIN)
        return np.arange(first, first + rows.size)

    def set_column_costs(self, columns: Ints, cost: Floats) -> None:
        self._highs.changeColsCost(len(columns), columns, self._cost_gain * cost)

    def start_like(self, other: Master) -> None:
        if isinstance(other, HighsMaster):
            self._basis = other._basis or other._last_basis()

    def set_incumbent(self, values: Floats) -> None:
        self._incumbent = values / self._column_scales

    def set_gaps(self, relative: float | None, absolute: float | None) -> None:
        if relative is not None:
            self._options["mip_rel_gap"] = relative
        if absolute is not None:
            self._options["mip_abs_gap"] = absolute * self._cost_gain
        self._set_options()

    def solve(self, integer: bool) -> Solution:
        integers = self._integers if integer else self._integers[:0]
        self._mark(integers, highspy.HighsVarType.kInteger)
        if len(integers):
            # HiGHS would search around the relaxation's solution first, with a time limit of its own.
            self._highs.clearSolver()
            if (values := self._incumbent) is not None:
                self._highs.setSolution(len(values), np.arange(len(values), dtype=np.int32), values)
        elif self._basis is not None:
            self._basis.restore(self._highs, self._column_scales)
        self._basis = self._incumbent = None
        try:
            return self._solve(bool(len(integers)))
        finally:
            self._mark(integers, highspy.HighsVarType.kContinuous)

    def duals(self) -> Duals | None:
        if not self._last.dual_valid:
            return None
        rows = np.array(self._last.row_dual) / self._cost_gain
        rows[: len(self._row_scales)] /= self._row_scales
        rows[len(self._row_scales) :] *= _ROW_GAIN
        return Duals(np.array(self._last.col_dual) / (self._cost_gain * self._column_scales), rows)

    def _last_basis(self) -> HostBasis | None:
        is_large = len(self._host.row_lower) >= MANY_ROWS
        return HostBasis.of(self._highs, self._host, self._column_scales) if is_large else None

    def _solve(self, integer: bool) -> Solution:
        highs = self._highs
        status = self._run(integer)
        for attempt, options in enumerate(_RETRIES):
            # Callers answer "unbounded" with a box, so only "infeasible" needs a second opinion.
            if status in _ANSWERS or (attempt and status == _ModelStatus.kInfeasible):
                break
            highs.clearSolver()
            for name, value in options.items():
                highs.setOptionValue(name, value)
            status = self._run(integer)
            self._set_options()
        if status == _ModelStatus.kInfeasible:
            return Solution(Status.INFEASIBLE)
        if status in (_ModelStatus.kUnbounded, _ModelStatus.kUnboundedOrInfeasible):
            return Solution(Status.UNBOUNDED)
        is_unfinished = integer and status in _LIMITS and self._has_solution
        if status not in (_ModelStatus.kOptimal, _ModelStatus.kModelEmpty) and not is_unfinished:
            raise MasterFailure(
                f"HiGHS stopped on a master problem with status '{highs.modelStatusToString(status)}'. "
                "Check the model for extreme coefficients, and any subsolver_options."
            )
        self._last = highs.getSolution()
        values = np.array(self._last.col_value) * self._column_scales
        if not np.isfinite(values).all():
            raise MasterFailure("HiGHS returned values that are not finite.")
        objective = highs.getObjectiveValue()
        bound = highs.getInfo().mip_dual_bound if integer else objective
        gain = self._cost_gain
        return Solution(Status.OPTIMAL, values, objective / gain, bound / gain, is_unfinished)

    @property
    def _has_solution(self) -> bool:
        return self._highs.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible

    def _run(self, integer: bool) -> Any:
        highs, seconds = self._highs, self._limits.seconds_left
        if seconds == 0 or (integer and self.was_cut_short):
            self._limits.expire()
        seconds = min(
            seconds * (SHARE_OF_TIME if integer else 1), float(self._options.get("time_limit", np.inf))
        )
        if np.isfinite(seconds):
            # The simplex clock runs on across calls, while that of the MIP solver starts anew.
            highs.setOptionValue("time_limit", seconds if integer else seconds + highs.getRunTime())
        if "simplex_iteration_limit" not in self._options:  # the simplex method can cycle
            most = min(_MOST_PIVOTS_PER_LINE * (highs.getNumRow() + highs.getNumCol()), highspy.kHighsIInf)
            highs.setOptionValue(
                "simplex_iteration_limit", highspy.kHighsIInf if integer else max(most, 1000)
            )
        if is_watched := integer and self.watch is not None:
            highs.cbMipInterrupt.subscribe(self._tell_bound)
        run(highs, integer)
        if is_watched:
            highs.cbMipInterrupt.unsubscribe(self._tell_bound)
        status = highs.getModelStatus()
        if status == _ModelStatus.kTimeLimit:
            if not (integer and self._has_solution):
                self._limits.expire()
            self.was_cut_short = True
        return status

    def _tell_bound(self, event: Any) -> None:
        if self.watch is not None and self.watch(event.data_out.mip_dual_bound / self._cost_gain):
            # With no solution yet, there would be nothing to return the bound with.
            event.interrupt(bool(np.isfinite(event.data_out.mip_primal_bound)))

    def _row_sizes(self, rows: Rows, scales: Floats) -> Floats:
        return row_sizes(rows, scales)

    def _set_options(self) -> None:
        for name, value in self._options.items():
            if self._highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
                raise ModelingError(
                    f"subsolver_options: HiGHS does not accept {name}={value!r}. See its manual."
                )

    def _mark(self, columns: Ints, kind: Any) -> None:
        if len(columns):
            self._highs.changeColsIntegrality(
                len(columns), columns, np.full(len(columns), kind.value, np.uint8)
            )

    def _load(self, scales: Floats) -> None:
        host = self._host
        self._scales = self._column_scales = scales
        self._highs.clearModel()
        self._highs.addVars(len(scales), host.lower / scales, host.upper / scales)
        rows = Rows.of(host.matrix)
        self._row_scales = self._row_sizes(rows, scales)
        gains = 1 / self._row_scales
        self._add(
            "host", rows, gains.repeat(np.diff(rows.starts)), host.row_lower * gains, host.row_upper * gains
        )

    def _add(self, name: str, rows: Rows, gain: Any, lower: Any, upper: Any) -> None:
        values = rows.values * gain * self._column_scales[rows.columns]
        bounds = np.full(rows.size, lower, float), np.full(rows.size, upper, float)
        self._check(
            self._highs.addRows(rows.size, *bounds, len(values), rows.starts[:-1], rows.columns, values), name
        )

    def _check(self, status: Any, name: str) -> None:
        if status == highspy.HighsStatus.kError:
            raise MasterFailure(
                f"HiGHS refused the '{name}' part of a master problem. Its coefficients span too many orders "
                "of magnitude: tighten the variables' bounds, or start nearer to a sensible design."
            )
