"""Brings many design variables near their optimum by Newton's method, before any cuts are made.

Cutting planes need hundreds of rounds in high dimensions. But over many samples the superquantile
is almost smooth, and its curvature can be read off the samples at the edge of the tail. This only
chooses the start: the trust-region method then finds and proves the exact optimum.

With Q(p) the superquantile at the tail p, the smoothed one is the mean of Q(t * target) over t in [1 - b, 1 +
b], where b is the blur. Its Hessian is the covariance of the gradients in that band, times the density there.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import daqp
import numpy as np
from scipy import sparse

from pyomo_sborm.algorithm.core.point import NO_SAMPLES, Point
from pyomo_sborm.algorithm.core.problem import Problem
from pyomo_sborm.algorithm.search.state import Search
from pyomo_sborm.algorithm.subproblem.convex_model import ConvexModel
from pyomo_sborm.algorithm.subproblem.local_model import LocalModel
from pyomo_sborm.algorithm.subproblem.series_model import is_long_series
from pyomo_sborm.algorithm.subproblem.subproblem import PENALTY
from pyomo_sborm.arrays import Floats, Ints
from pyomo_sborm.evaluation.statistics.tail import largest, select, total
from pyomo_sborm.evaluation.system import UndefinedSample

# With fewer variables cuts are quick, and with fewer samples the superquantile is not smooth.
_FEWEST_VARIABLES = 10
_FEWEST_TAIL_SAMPLES = 50
# The steps are dense quadratic programs.
_LARGEST_HOST = 500
_MOST_MOVING = 400
# Enough for a covariance.
_EDGE_SAMPLES_PER_VARIABLE = 5
# In sizes of the variables. Where nothing bends, Newton's step has no length of its own.
_LONGEST_STEP = 10
# It ends the work on an unbounded model.
_MOST_STEPS = 60
# DAQP's codes.
_INFINITY = 1e30
_EQUALITY = 5


def suits_newton(problem: Problem) -> bool:
    host = problem.host
    others = (~problem.in_limit_states).sum() + len(host.row_lower)
    return bool(
        not (
            problem.has_parallel_gates
            or problem.has_nonlinear_rows
            or problem.nonlinear_in_limit_states.any()
        )
        and not problem.kinks
        and not any(is_long_series(system.function) for system in problem.systems)
        and others <= _LARGEST_HOST
        and not host.integer.any()
        and any(
            len(system.function.program.variables) >= _FEWEST_VARIABLES
            and system.samples.size * target >= _FEWEST_TAIL_SAMPLES
            for system, target in zip(problem.systems, problem.targets)
        )
    )


def newton_start(search: Search, point: Point) -> Point:
    """A verified point that meets the host's rows; `point` itself if nothing comes of it."""
    newton = _Newton(search)
    for sweeps in itertools.count():  # each adds to the pools, or is the last
        # The first pools are those of the start, so precision on them is wasted.
        is_rough = sweeps == 0 and not all(pool.is_complete for pool in search.pools)
        x = newton.minimize(point, is_rough)
        before = search.evaluate(x, newton.local.scales)
        if before is None or before.host_violation > 1:
            break
        search.count_iteration()
        search.record("newton", before)
        try:
            point = search.verify(before)
        except UndefinedSample:
            break
        search.record("verify", point)
        if not is_rough and not (point.superquantiles - before.superquantiles > 1e-3 * point.buffers).any():
            break
    return search.refreshed(point)


class _Smoothed(NamedTuple):
    """A superquantile whose tail fades out over a `band` of its samples, which is in order, worst first."""

    value: float
    worst: Floats
    samples: Ints
    shares: Floats
    band: Ints


def _smoothed(model: ConvexModel, pieces: Floats, blur: float) -> _Smoothed:
    """The mean of the superquantiles at tails from 1 - blur to 1 + blur times the target."""
    linearization, worst = model.linearization, model.worst_pieces(pieces)
    weights, target = linearization.weights, linearization.target
    blur = max(min(blur, total(weights, len(worst)) / target - 1), 1e-9)
    order = largest(worst, weights, (1 + blur) * target)
    if isinstance(weights, float):  # they are then unsorted, and only the band's order matters
        whole = min(max(int((1 - blur) * target / weights) - 2, 0), len(order) - 1)
        order = order[np.argpartition(-worst[order], whole)]
        order[whole:] = order[whole:][np.argsort(-worst[order[whole:]])]
    depth = np.cumsum(np.broadcast_to(select(weights, order) / target, len(order)))
    fading = np.clip(depth - (1 - blur), 0, 2 * blur)
    shares = np.diff(np.minimum(depth, 1 + blur) - fading**2 / (4 * blur), prepend=0)
    first, last = np.searchsorted(depth, [1 - blur, 1 + blur])
    samples, shares = order[: last + 1], shares[: last + 1]
    return _Smoothed(float(shares @ worst[samples]), worst, samples, shares, samples[first:])


def _changes(model: ConvexModel, step: Floats) -> Floats:
    """Of the pieces. Most variables stay at their bounds, and their slopes need not be read."""
    own = step[model.variables]
    if sparse.issparse(model.gradients):
        return model.gradients @ own
    changes = np.zeros(len(model.values))
    for variable in own.nonzero()[0].tolist():
        changes += own[variable] * model.gradients[:, variable]
    return changes


class _Newton:
    """Sequential quadratic programming in the subproblem's units, with a narrowing blur."""

    def __init__(self, search: Search) -> None:
        self.search = search
        self.local: LocalModel
        self._multipliers = np.ones(len(search.pools))
        self._row_multipliers = np.zeros(len(search.problem.host.row_lower))
        self._rows = search.problem.host.matrix.toarray()
        self._blur = 0.4

    def minimize(self, point: Point, is_rough: bool) -> Floats:
        search = self.search
        local = self.local = search.local_model(point, margin=0.0)
        x, pieces = point.x, [model.values for model in local.models]
        tail = min(len(model.at_center.tail.samples) for model in local.models)
        for _ in range(_MOST_STEPS):
            search.limits.check_time()
            host = search.problem.host
            inside = ((x > host.lower) & (x < host.upper) & search.problem.in_limit_states).sum()
            # A band of fewer samples than variables would give a singular Hessian.
            least_blur = min(0.4, (1.5 * min(inside, _MOST_MOVING) + 20) / tail)
            self._blur = max(self._blur, least_blur)
            smoothed = [_smoothed(model, own, self._blur) for model, own in zip(local.models, pieces)]
            if (found := self._step(x, pieces, smoothed)) is None:
                break
            step, decrease = found
            changes = [_changes(model, step) for model in local.models]
            length = self._line_search(x, step, pieces, changes, smoothed, decrease)
            x = np.clip(x + length * step, host.lower, host.upper)
            pieces = [old + length * change for old, change in zip(pieces, changes)]
            if length == 0 or decrease < 2e-3 * self._blur**2 * local.cost_size:
                if is_rough or self._blur <= 1.5 * least_blur:
                    break
                self._blur /= 4
        return x

    def _line_search(
        self,
        x: Floats,
        step: Floats,
        pieces: list[Floats],
        changes: list[Floats],
        smoothed: list[_Smoothed],
        decrease: float,
    ) -> float:
        """Backtrack on the Lagrangian, which the step descends and which does not punish curvature."""
        local, host = self.local, self.search.problem.host

        def lagrangian(length: float) -> float:
            moved = x + length * step
            cost = host.linear_cost @ moved
            if len(host.functions.variables):
                cost += host.functions.values(moved, NO_SAMPLES)[-1, 0]
            risks = [
                (_smoothed(model, old + length * change, self._blur) if length else here).value
                for model, old, change, here in zip(local.models, pieces, changes, smoothed)
            ]
            return float(cost / local.cost_unit + self._multipliers @ (risks / local.units))

        start = lagrangian(0)
        lengths = (0.5**halvings for halvings in range(8))
        return next(
            (length for length in lengths if lagrangian(length) <= start - 0.1 * length * decrease), 0.0
        )

    def _step(
        self, x: Floats, pieces: list[Floats], smoothed: list[_Smoothed]
    ) -> tuple[Floats, float] | None:
        """The Newton step, and the decrease of the Lagrangian along it to first order."""
        local, host, scales = self.local, self.search.problem.host, self.local.scales
        risks = len(pieces)
        slopes = np.zeros((risks, len(x)))
        for risk, (model, own, blur) in enumerate(zip(local.models, pieces, smoothed)):
            critical = model.attaining(own, blur.worst, blur.samples)
            slopes[risk, model.variables] = model.mean_gradient(critical, blur.shares) / local.units[risk]
        cost_gradient = self._cost_gradient(x)
        reduced = cost_gradient + self._multipliers @ slopes + self._row_multipliers @ self._rows
        moving = self._moving(x, reduced)
        size, sizes = len(moving), scales[moving]
        place_of = np.full(len(x), -1)
        place_of[moving] = np.arange(size)

        hessian = np.zeros((size + risks, size + risks))
        if len(host.functions.hessian_pattern.outputs):
            hessian[:size, :size] = self._cost_hessian(x)[moving][:, moving].toarray()
        for risk, (model, own, blur) in enumerate(zip(local.models, pieces, smoothed)):
            used = np.flatnonzero(place_of[model.variables] >= 0)
            places = place_of[model.variables[used]]
            weight = self._multipliers[risk] / local.units[risk]
            hessian[places[:, None], places] += weight * self._risk_hessian(model, own, blur, used)
        hessian[:size, :size] *= np.outer(sizes, sizes)
        diagonal = np.einsum("ii->i", hessian)
        # Damped, since it is estimated from few samples, and since DAQP needs it to be definite.
        diagonal += 0.05 * np.abs(diagonal) + 1e-6
        diagonal[size:] = 1.0

        rows = self._rows[:, moving] * sizes
        norms = np.maximum(np.abs(rows).max(axis=1, initial=0), 1e-300)
        used_rows, activity = np.flatnonzero(norms > 1e-300), host.matrix @ x
        matrix = np.zeros((len(used_rows) + risks, size + risks))
        matrix[:-risks, :size] = (rows / norms[:, None])[used_rows]
        matrix[-risks:, :size], matrix[-risks:, size:] = slopes[:, moving] * sizes, -np.eye(risks)
        values = np.array([blur.value for blur in smoothed]) / local.units
        lower = [
            np.maximum((host.lower - x)[moving] / sizes, -_LONGEST_STEP),
            np.zeros(risks),
            (host.row_lower - activity)[used_rows] / norms[used_rows],
            np.full(risks, -np.inf),
        ]
        upper = [
            np.minimum((host.upper - x)[moving] / sizes, _LONGEST_STEP),
            np.full(risks, np.inf),
            (host.row_upper - activity)[used_rows] / norms[used_rows],
            -values,
        ]
        low, high = (np.clip(np.concatenate(parts), -_INFINITY, _INFINITY) for parts in (lower, upper))
        linear = np.concatenate([cost_gradient[moving] * sizes, np.full(risks, PENALTY * local.cost_size)])
        senses = np.where(low == high, _EQUALITY, 0).astype(np.intc)
        solution, _, flag, info = daqp.solve(hessian, linear, matrix, high, low, senses)
        if flag < 1 or not np.isfinite(solution).all():
            return None

        multipliers = np.asarray(info["lam"])
        self._multipliers = np.maximum(0, multipliers[-risks:])
        self._row_multipliers[:] = 0
        self._row_multipliers[used_rows] = multipliers[size + risks : -risks] / norms[used_rows]
        step = np.zeros(len(x))
        at_bound = multipliers[:size] != 0  # exactly, so that it stays there
        step[moving] = sizes * np.where(
            at_bound, np.where(multipliers[:size] > 0, high[:size], low[:size]), solution[:size]
        )
        return step, float(-(cost_gradient + self._multipliers @ slopes) @ step)

    def _moving(self, x: Floats, reduced: Floats) -> Ints:
        """The variables of this step: those off their bounds, and those that would gain most by leaving."""
        problem, scales = self.search.problem, self.local.scales
        host = problem.host
        room = np.minimum(np.where(reduced > 0, x - host.lower, host.upper - x), scales)
        inside = (x - host.lower > 1e-12 * scales) & (host.upper - x > 1e-12 * scales)
        gain = np.abs(reduced) * np.where(inside, scales, room)
        free = np.flatnonzero(inside & problem.in_limit_states)
        free = free[np.argsort(-gain[free], kind="stable")[:_MOST_MOVING]]
        bound = np.flatnonzero(~inside & problem.in_limit_states & (host.lower < host.upper))
        entering = bound[np.argsort(-gain[bound], kind="stable")[: 20 + len(free) // 4]]
        return np.sort(np.concatenate([free, entering, np.flatnonzero(~problem.in_limit_states)]))

    def _cost_gradient(self, x: Floats) -> Floats:
        host = self.search.problem.host
        if not len(host.functions.variables):
            return host.linear_cost / self.local.cost_unit
        slopes = host.functions.jacobian(x, NO_SAMPLES)[:, 0]
        nonlinear = np.bincount(host.functions.jacobian_pattern.variables, slopes, len(x))
        return (host.linear_cost + nonlinear) / self.local.cost_unit

    def _cost_hessian(self, x: Floats) -> sparse.csr_array:
        program = self.search.problem.host.functions
        pattern = program.hessian_pattern
        entries = program.hessians(x, NO_SAMPLES)[:, 0] / self.local.cost_unit
        lower = sparse.csr_array((entries, (pattern.variables, pattern.second_variables)), (len(x), len(x)))
        return lower + sparse.tril(lower, -1).T

    def _risk_hessian(self, model: ConvexModel, pieces: Floats, blur: _Smoothed, used: Ints) -> Floats:
        """Samples bend the superquantile where they cross the quantile, and where their pieces cross."""

        def gradients(which: Ints) -> Floats:
            rows = model.gradients
            if sparse.issparse(rows):
                return rows[which][:, used].toarray()
            return rows.ravel("F").take(used[:, None] * len(rows) + which).T  # as they lie in memory

        width = blur.worst[blur.band[0]] - blur.worst[blur.band[-1]]
        if width <= 0:  # tied samples have no density
            return np.zeros((len(used), len(used)))
        stride = max(1, len(blur.band) // (_EDGE_SAMPLES_PER_VARIABLE * len(used) + 200))
        edge = gradients(model.attaining(pieces, blur.worst, np.sort(blur.band[::stride])))
        edge -= edge.mean(axis=0)
        hessian = edge.T @ edge * (2 * self._blur / len(edge) / width)
        if len(pieces) > len(blur.worst):
            shares = np.zeros(len(blur.worst))
            shares[blur.samples] = blur.shares
            close = np.flatnonzero(
                (blur.worst[model.samples] - pieces < width / 2) & (shares[model.samples] > 0)
            )
            owners = model.samples[close]
            jumps = gradients(close) - gradients(model.attaining(pieces, blur.worst, owners))
            hessian += jumps.T * (shares[owners] / width) @ jumps
        return hessian
