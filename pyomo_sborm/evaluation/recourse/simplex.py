"""Solves a linear program on a batch of samples, each from the basis of the one before.

HiGHS's tolerances are absolute, and would hide a small shortfall. So the program is scaled, and a response
that misses a bound by more than rounding is solved again, magnified about itself: one step of iterative
refinement (Gleixner, Steffy and Wolter, 2016). The optimum is then read from the dual vertex.
"""

from __future__ import annotations

from enum import IntEnum
from typing import NamedTuple

import highspy
import numpy as np

from pyomo_sborm.arrays import Bools, Floats, Ints
from pyomo_sborm.evaluation.deadline import check_deadline
from pyomo_sborm.evaluation.recourse.linear_program import NO_SIDE, LinearProgram, optima
from pyomo_sborm.evaluation.recourse.scaled_form import power_of_two

#: Samples are solved in batches of this many, whoever solves them, so results do not depend on workers.
BATCH = 512

# Of the terms in a row: a smaller violation is rounding. Up to the second, it is how well the design meets
# its own rows, and does not make a sample infeasible.
_ROUNDING, _TOLERATED = 1e-13, 1e-6
_MOST_REFINEMENTS = 3
# A magnified bound beyond this is out of reach of a correction.
_FAR = 1e9
# A basis is inverted as a dense matrix, and trying it costs about as much as this many solves.
_MOST_ROWS_TO_SHARE, _COST_OF_SHARING = 200, 16

_Model, _Basis = highspy.HighsModelStatus, highspy.HighsBasisStatus


class Status(IntEnum):
    OPTIMAL = 0
    INFEASIBLE = 1
    UNBOUNDED = 2
    #: A side is NaN or infinite.
    UNDEFINED = 3
    FAILED = 4


class Solved(NamedTuple):
    """A row for each sample. Its value is NaN unless its status is optimal."""

    values: Floats
    statuses: Ints
    vertices: Floats
    #: The entries of z.
    responses: Floats
    #: How many runs of HiGHS it took.
    runs: int


def solve_batch(program: LinearProgram, sides: Floats) -> Solved:
    """`sides` has a column for each sample."""
    is_defined = np.asarray(np.isfinite(sides).all(axis=0))
    sides = np.where(is_defined, sides, 0.0)
    batch = _Batch(program, sides)
    batch.statuses[~is_defined] = Status.UNDEFINED
    batch.solve(is_defined)
    vertices = program.vertices(batch.duals * program.scaled.cost_unit / program.units)
    values = np.where(batch.statuses == Status.OPTIMAL, optima(vertices, sides), np.nan)
    return Solved(values, batch.statuses, vertices, batch.responses * batch.units, batch.runs)


class _Batch:
    """All is scaled. HiGHS has a column for each entry of z, with the rows A y - s = 0."""

    def __init__(self, program: LinearProgram, sides: Floats) -> None:
        units, self._width = program.units, len(program.cost)
        lower, upper = (bounds / units for bounds in program.bounds_on(sides))
        varies = program.sides != NO_SIDE
        size = power_of_two(np.append(lower[:16, varies[0]], upper[:16, varies[1]]))
        size = size or power_of_two(program.bounds / units) or 1.0
        self.units, self._lower, self._upper = size * units, lower / size, upper / size
        self._varying = np.flatnonzero(varies.any(axis=0)).astype(np.int32)
        self._all = np.arange(len(units), dtype=np.int32)
        self._form = program.scaled
        self.responses, self.duals = np.zeros((2, *lower.shape))
        self.statuses = np.zeros(len(lower), int)
        self.runs = 0
        self._highs = self._new_highs()

    def solve(self, is_waiting: Bools) -> None:
        is_waiting, highs, varying = is_waiting.copy(), self._highs, self._varying
        lower, upper = (np.ascontiguousarray(each[:, varying]) for each in (self._lower, self._upper))
        unsolved, next_sharing, pause = (
            [],
            0 if self._form.whole.shape[0] <= _MOST_ROWS_TO_SHARE else np.inf,
            1,
        )
        for n in range(len(is_waiting)):
            if not is_waiting[n]:
                continue
            check_deadline()
            is_waiting[n] = False
            highs.changeColsBounds(len(varying), varying, lower[n], upper[n])
            if self._run() != _Model.kOptimal:
                unsolved.append(n)
                continue
            solution = highs.getSolution()
            self.responses[n], self.duals[n] = solution.col_value, solution.col_dual
            if self.runs >= next_sharing and is_waiting.any():
                shared = self._share_basis(n, np.flatnonzero(is_waiting))
                is_waiting[shared] = False
                pause = 1 if len(shared) >= _COST_OF_SHARING else 4 * pause
                next_sharing = self.runs + pause
        for n in unsolved:
            self._solve_afresh(n)
        self.responses[:, self._width :] = (self._form.matrix @ self.responses[:, : self._width].T).T
        is_loose = self._misses(slice(None), _ROUNDING).any(axis=1) & (self.statuses == Status.OPTIMAL)
        for n in np.flatnonzero(is_loose).tolist():
            self._refine(n)
        self._clean_duals()

    def _new_highs(self) -> highspy.Highs:
        highs, lp, whole = highspy.Highs(), highspy.HighsLp(), self._form.whole
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("presolve", "off")  # it would lose the basis, and the reason for a failure
        highs.setOptionValue("solver", "simplex")
        highs.setOptionValue("simplex_scale_strategy", 0)
        highs.setOptionValue("dual_feasibility_tolerance", 1e-10)
        highs.setOptionValue("small_matrix_value", 1e-12)
        lp.num_row_, lp.num_col_ = whole.shape
        lp.col_cost_, lp.col_lower_, lp.col_upper_ = self._form.cost, self._lower[0], self._upper[0]
        lp.row_lower_ = lp.row_upper_ = np.zeros(whole.shape[0])
        lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = (
            whole.indptr,
            whole.indices,
            whole.data,
        )
        highs.passModel(lp)
        return highs

    def _run(self) -> highspy.HighsModelStatus:
        self.runs += 1
        if self._highs.run() == highspy.HighsStatus.kError and self._highs.getModelStatus() == _Model.kNotset:
            # Each thread's scheduler keeps the option `threads` of its first run, and refuses another.
            highspy.Highs.resetGlobalScheduler(True)
            self._highs.run()
        return self._highs.getModelStatus()

    def _run_about(self, n: int, center: Floats, unit: float, reach: float) -> highspy.HighsModelStatus:
        """Solve for (z - center) / unit, and keep the result if there is one."""
        lower, upper = (self._lower[n] - center) / unit, (self._upper[n] - center) / unit
        lower, upper = (np.where(np.isinf(each), each, each.clip(-reach, reach)) for each in (lower, upper))
        self._highs.changeColsBounds(len(self._all), self._all, lower, upper)
        if (status := self._run()) == _Model.kOptimal:
            solution = self._highs.getSolution()
            y = (center + unit * np.array(solution.col_value))[: self._width]
            self.responses[n], self.duals[n] = np.append(y, self._form.matrix @ y), solution.col_dual
        return status

    def _solve_afresh(self, n: int) -> None:
        """In the batch's unit, and then in the sample's largest, where rounding cannot make it infeasible."""
        sizes = np.abs(np.append(self._lower[n], self._upper[n]))
        for unit in (1.0, power_of_two(np.array([sizes[np.isfinite(sizes)].max(initial=0)])) or 1.0):
            self._highs.clearSolver()
            status = self._run_about(n, np.zeros(len(self._all)), unit, np.inf)
            if status in (_Model.kOptimal, _Model.kUnbounded):
                break
        named = {_Model.kOptimal: Status.OPTIMAL, _Model.kInfeasible: Status.INFEASIBLE}
        self.statuses[n] = (named | {_Model.kUnbounded: Status.UNBOUNDED}).get(status, Status.FAILED)

    def _refine(self, n: int) -> None:
        for _ in range(_MOST_REFINEMENTS):
            if not (worst := self._misses(slice(n, n + 1), _ROUNDING).max()):
                return
            # What is within rounding of a bound is on it, so that only real misses are magnified.
            center = self.responses[n].copy()
            is_met = self._misses(slice(n, n + 1), _ROUNDING)[0] == 0
            center[is_met] = center.clip(self._lower[n], self._upper[n])[is_met]
            if self._run_about(n, center, worst, _FAR) != _Model.kOptimal:
                # A row whose own terms vanish still has the rounding of the others.
                if self._misses(slice(n, n + 1), _TOLERATED).max() > _ROUNDING * np.abs(center).max():
                    self.statuses[n] = Status.INFEASIBLE
                return

    def _misses(self, samples: slice, tolerance: float) -> Floats:
        """By how much each entry of z misses its bounds, where that is above this share of its terms."""
        z, absolute = self.responses[samples], self._form.absolute
        misses = np.maximum(self._lower[samples] - z, z - self._upper[samples])
        rows = absolute @ np.abs(z[:, : self._width].T)
        columns = absolute.T @ rows / self._form.column_squares[:, None]
        return np.where(misses > tolerance * np.vstack([columns, rows]).T, misses, 0.0)

    def _share_basis(self, n: int, others: Ints) -> Ints:
        """Those of the `others` on which the basis of sample `n` is feasible, and so optimal (bunching)."""
        basis, duals = self._highs.getBasis(), self.duals[n]
        states, row_states = (
            np.array(list(map(int, each)), int) for each in (basis.col_status, basis.row_status)
        )
        is_basic = states == int(_Basis.kBasic)
        # A basic row has the same column, up to sign, as its entry of z. That one is then within its bounds.
        is_basic[self._width :] |= row_states == int(_Basis.kBasic)
        if not basis.valid or is_basic.sum() != len(row_states):
            return others[:0]
        at_upper = np.where(duals != 0, duals < 0, states == int(_Basis.kUpper))
        lower, upper = self._lower[others], self._upper[others]
        z = np.where(at_upper, upper, lower)
        z[np.isinf(z)] = 0.0
        whole = self._form.whole.toarray()
        try:
            effects = -np.linalg.solve(whole[:, is_basic], whole[:, ~is_basic]).T
        except np.linalg.LinAlgError:
            return others[:0]
        held, slack = z[:, ~is_basic], np.zeros(z.shape)
        z[:, is_basic], slack[:, is_basic] = held @ effects, _ROUNDING * np.abs(held) @ np.abs(effects)
        fits = ((z >= lower - slack) & (z <= upper + slack)).all(axis=1)
        if (duals[is_basic] != 0).any():
            fits &= (lower == upper)[:, is_basic & (duals != 0)].all(axis=1)
        self.responses[others[fits]], self.duals[others[fits]] = z[fits], duals
        return others[fits]

    def _clean_duals(self) -> None:
        """A multiplier that is rounding must not add a large bound to an optimum of zero."""
        duals, absolute = self.duals, self._form.absolute
        columns = np.abs(self._form.cost[: self._width]) + (absolute.T @ np.abs(duals[:, self._width :].T)).T
        rows = (absolute @ columns.T).T / self._form.row_squares
        duals[np.abs(duals) <= _ROUNDING * np.hstack([columns, rows])] = 0.0
