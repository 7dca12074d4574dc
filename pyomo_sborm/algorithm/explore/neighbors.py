"""The designs next to one: with another value of one integer, or another choice among binaries.

A neighbor is left out if a linear program, with its integers held, shows that it is no cheaper. Each
program's reduced costs r bound all the others, since its optimum v is convex in the integers y:

    v(y) >= v(y') + r (y - y').
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np
from scipy import sparse

from pyomo_sborm.algorithm.core.point import Point
from pyomo_sborm.algorithm.core.problem import Problem
from pyomo_sborm.algorithm.explore.choices import counted_binaries, is_discrete
from pyomo_sborm.algorithm.masters.master import Master, Status
from pyomo_sborm.algorithm.masters.projection import project
from pyomo_sborm.algorithm.search.state import Search
from pyomo_sborm.algorithm.subproblem.cutting_planes import CuttingPlanes
from pyomo_sborm.algorithm.subproblem.subproblem import Subproblem
from pyomo_sborm.algorithm.subproblem.tangents import add_tangents, subgradients
from pyomo_sborm.arrays import Bools, Floats
from pyomo_sborm.errors import SubsolverError
from pyomo_sborm.modeling.host import Host

# A descent from each of more neighbors would take minutes. While no design is feasible, the rest go untried.
_MOST_DESCENTS = 500
# Rounds of cuts and tangents for one neighbor, before it is left to a descent.
_MOST_ROUNDS = 5
# Of the cost: a smaller gain is within the gap of an integer program.
_LEAST_GAIN = 1e-6


def integer_neighbors(search: Search, point: Point) -> Iterator[Floats]:
    """Starts on the linear rows, for each neighbor that may be better than `point`.

    If they are too many, only those that the subproblem at `point` favors are given. That proves nothing of
    the others, so a `SubsolverError` follows.
    """
    problem, host = search.problem, search.problem.host
    if not host.integer.any():
        return
    moves = _moves(host, point.x)
    moves = moves[np.flatnonzero(_rows_allow(host, point.x, moves))]
    is_feasible, is_settled = search.is_feasible(point), _integers_settle_all(search)
    point, are_too_many = search.refreshed(point), False
    chosen: Iterable[int] = range(min(moves.shape[0], _MOST_DESCENTS))
    if is_feasible:
        tangents_bound = problem.is_convex or _is_convex_quadratic(problem, point)
        chosen = _Screen(search, point, tangents_bound).passed(moves)
        if not (tangents_bound or is_settled):
            first = list(islice(chosen, _MOST_DESCENTS + 1))
            are_too_many = len(first) > _MOST_DESCENTS
            chosen = _Screen(search, point, is_linearized=True).passed(moves) if are_too_many else first
    for move in chosen:
        search.limits.check_time()
        wish = point.x + _row(moves, move)
        x = project(problem, search.highs_master, point.scales, wish, host.integer, whole=False)
        if x is not None and not (is_feasible and is_settled and _fails(search, x, point)):
            yield x
    if are_too_many:
        raise SubsolverError("There are too many neighboring assignments of the integers to try each.")


class _Screen:
    """The linear program has the host's linear rows, and if `is_linearized` the whole subproblem."""

    def __init__(self, search: Search, point: Point, is_linearized: bool) -> None:
        self._search, self._point = search, point
        self._master: Master = search.job.new_highs_master()
        self._planes: CuttingPlanes | None = None
        host, unit = search.problem.host, point.cost_yardstick
        if is_linearized:
            subproblem = Subproblem(search.local_model(point), self._master)
            self._planes = CuttingPlanes(subproblem, self._master, search.cuts)
            self._cutoff = subproblem.baseline - _LEAST_GAIN * unit / subproblem.local.cost_unit
        else:
            has_linear_cost = not (point.jacobian.functions == len(point.inequalities)).any()
            self._master.reset(point.scales)
            self._master.set_cost(host.linear_cost / unit * has_linear_cost)
            self._cutoff = host.linear_cost @ point.x / unit - _LEAST_GAIN if has_linear_cost else np.inf

    def passed(self, moves: sparse.csr_array) -> Iterator[int]:
        bounds = np.full(moves.shape[0], -np.inf)
        for move in range(len(bounds)):
            if bounds[move] >= self._cutoff:
                continue
            step = _row(moves, move)
            try:
                value, rates = self._optimum(self._point.x + step)
            except SubsolverError:  # which shows nothing
                value, rates = -np.inf, None
            if rates is not None:
                bounds = np.maximum(bounds, value + moves @ rates - step @ rates)
            if value < self._cutoff:
                yield move

    def _optimum(self, wish: Floats) -> tuple[float, Floats | None]:
        """A lower bound on the optimum with these integers, and its reduced costs."""
        master, host = self._master, self._search.problem.host
        master.set_bounds(np.where(host.integer, wish, host.lower), np.where(host.integer, wish, host.upper))
        for _ in range(_MOST_ROUNDS):
            solution = master.solve(integer=False)
            if solution.status is not Status.OPTIMAL:
                return np.inf if solution.status is Status.INFEASIBLE else -np.inf, None
            duals = master.duals()
            if solution.objective >= self._cutoff or self._planes is None:
                break
            proposal = self._planes.separate(solution)
            if not self._add_tangents(self._planes.subproblem, proposal.x) and proposal.is_exact:
                break
        return solution.objective, None if duals is None else duals.columns[: len(wish)]

    def _add_tangents(self, subproblem: Subproblem, x: Floats) -> bool:
        search = self._search
        if not search.problem.nonlinear.any() or (point := search.evaluate(x, self._point.scales)) is None:
            return False
        return add_tangents(subproblem, point, subgradients(search.pools, point))


def _is_convex_quadratic(problem: Problem, point: Point) -> bool:
    """Whether all is linear and in series, but for quadratics in the host with dominant diagonals."""
    functions = problem.host.functions
    if problem.has_parallel_gates or problem.kinks or problem.nonlinear_in_limit_states.any():
        return False
    if not functions.is_quadratic:
        return False
    pattern, values = functions.hessian_pattern, point.hessians
    is_diagonal = pattern.variables == pattern.second_variables
    margins = np.where(is_diagonal, values / 2, -np.abs(values))  # each entry counts in its row and column
    places = np.tile(pattern.outputs, 2), np.concatenate([pattern.variables, pattern.second_variables])
    return bool((sparse.csr_array((np.tile(margins, 2), places)).data >= 0).all())


def _integers_settle_all(search: Search) -> bool:
    """Whether the integers leave no freedom to any limit state or nonlinear function."""
    problem = search.problem
    is_free = ~is_discrete(problem.host) & (problem.host.lower < problem.host.upper)
    return (
        not (is_free & problem.in_limit_states).any() and not is_free[problem.host.functions.variables].any()
    )


def _fails(search: Search, x: Floats, best: Point) -> bool:
    """Whether a settled design misses a target already on the pools, or a function is undefined there."""
    point = search.evaluate(x, best.scales)
    return point is None or bool((point.superquantiles > 0).any())


def _moves(host: Host, x: Floats) -> sparse.csr_array:
    """A row for each change within the bounds."""
    can_rise, can_fall = host.integer & (x + 1 <= host.upper), host.integer & (x - 1 >= host.lower)
    swaps = {
        (old, new)
        for members, _ in counted_binaries(host)
        for old in members[can_fall[members]].tolist()
        for new in members[can_rise[members]].tolist()
    }
    olds, news = np.array(sorted(swaps), int).reshape(-1, 2).T
    unit = sparse.csr_array(sparse.identity(len(x)))
    singles = [-unit[np.flatnonzero(can_fall)], unit[np.flatnonzero(can_rise)]]
    return sparse.csr_array(sparse.vstack([unit[news] - unit[olds], *singles]))


def _rows_allow(host: Host, x: Floats, moves: sparse.csr_array) -> Bools:
    """False for the moves that break a row whatever the continuous variables are."""
    lower, upper = np.where(host.integer, x, host.lower), np.where(host.integer, x, host.upper)
    positive, negative = host.matrix.maximum(0), host.matrix.minimum(0)
    noise = 1e-6 * (host.absolute_matrix @ np.abs(x))
    rise = host.row_upper - (positive @ lower + negative @ upper) + noise
    fall = host.row_lower - (positive @ upper + negative @ lower) - noise
    changes = sparse.coo_array(moves @ host.matrix.T)
    breaks = (changes.data > rise[changes.col]) | (changes.data < fall[changes.col])
    return np.bincount(changes.row, breaks, moves.shape[0]) == 0


def _row(moves: sparse.csr_array, move: int) -> Floats:
    span = slice(moves.indptr[move], moves.indptr[move + 1])
    return np.bincount(moves.indices[span], moves.data[span], moves.shape[1])
