"""The Gaussian process of one output, which scikit-learn fits."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, optimize
from sklearn.gaussian_process import GaussianProcessRegressor

from pyomo_sborm.arrays import Floats
from pyomo_sborm.evaluation.deadline import check_deadline
from pyomo_sborm.evaluation.surrogate.kernel import TrendKernel, prior_penalty
from pyomo_sborm.evaluation.surrogate.warp import InputMap, Warp, candidate_warps

# The likelihood takes the cube of the runs, and the latest are those near the design.
_MOST_RUNS_TO_TUNE_ON = 150
_MOST_LIKELIHOODS = 30
# A table of points by runs of this size stays in the cache.
_ENTRIES_AT_ONCE = 1 << 16
_RUNS_THAT_CALIBRATE = 20


@dataclass(frozen=True)
class Shape:
    """The hyperparameters, and the log-likelihood that they reached."""

    takes_logs: bool
    inputs: InputMap
    warp: Warp
    kernel: TrendKernel
    score: float


class Process:
    """`at` is `shape.inputs(points)`. Means and deviations are of the warped output."""

    def __init__(self, shape: Shape, points: Floats, values: Floats) -> None:
        self.shape, self._runs = shape, shape.inputs(points)
        fitted = _regression(shape.kernel, self._runs, shape.warp(values), None)
        self._weights = fitted.alpha_
        self._whitener = linalg.solve_triangular(fitted.L_, np.eye(len(values)), lower=True)
        # Each run's error if it is left out, in deviations (Rasmussen and Williams, section 5.4.2).
        errors = (self._weights / np.linalg.norm(self._whitener, axis=0))[-_RUNS_THAT_CALIBRATE:]
        self._calibration = max(1.0, float(np.sqrt(np.mean(errors**2))))

    def means(self, at: Floats) -> Floats:
        return self._in_blocks(self.shape.kernel.combination, at)

    def slopes(self, at: Floats) -> Floats:
        """Of the output itself, a column for each mapped input."""
        table = self._in_blocks(self.shape.kernel.slopes, at)
        return table[:, :-1] * self.shape.warp.inverse_slope(table[:, -1:])

    def deviations(self, at: Floats) -> Floats:
        kernel = self.shape.kernel
        known = kernel(at, self._runs) @ self._whitener.T
        variances = kernel.diag(at) - np.einsum("ij,ij->i", known, known)
        return self._calibration * np.sqrt(np.maximum(variances, kernel.noise))

    def covariances(self, points: Floats) -> Floats:
        kernel, at = self.shape.kernel, self.shape.inputs(points)
        known = kernel(at, self._runs) @ self._whitener.T
        return kernel(at, at) - known @ known.T + kernel.noise * np.eye(len(at))

    def _in_blocks(self, function: Callable[[Floats, Floats, Floats], Floats], at: Floats) -> Floats:
        length = max(256, _ENTRIES_AT_ONCE // len(self._runs))
        blocks = (at[first : first + length] for first in range(0, max(1, len(at)), length))
        return np.concatenate([function(block, self._runs, self._weights) for block in blocks])


def tuned_shape(points: Floats, values: Floats, former: Shape | None) -> Shape:
    """The likeliest of the former shape, tuned again, and those that differ from it in one choice."""
    maps = {takes_logs: InputMap.on(points, takes_logs) for takes_logs in (False, True)}
    if len(values) > _MOST_RUNS_TO_TUNE_ON:
        # The earlier runs are thinned evenly, so that those far from the design still have a say.
        older = np.linspace(0, len(values) - _MOST_RUNS_TO_TUNE_ON // 2 - 1, _MOST_RUNS_TO_TUNE_ON // 2)
        kept = np.r_[older.astype(int), -_MOST_RUNS_TO_TUNE_ON // 2 : 0, values.argmin(), values.argmax()]
        kept = np.unique(kept % len(values))
        points, values = points[:, kept], values[kept]
    warps = candidate_warps(values)

    def tuned(takes_logs: bool, kernel: TrendKernel) -> Shape:
        check_deadline()
        runs = maps[takes_logs](points)
        warp = _likeliest_warp(warps, kernel, runs, values)
        for _ in range(2):
            fitted = _regression(kernel, runs, (used := warp)(values), _maximize)
            kernel = fitted.kernel_
            if (warp := _likeliest_warp(warps, kernel, runs, values)) is used:
                break
        score = fitted.log_marginal_likelihood_value_ + used.log_jacobian(values)
        return Shape(takes_logs, maps[takes_logs], used, kernel, score)

    first = TrendKernel.first(int(maps[False].varies.sum()), False)
    if former is None or len(former.kernel.logs) != len(first.logs):
        shapes = [tuned(False, first)]
    else:
        shapes = [tuned(former.takes_logs, former.kernel)]
    if maps[True].widths.any():
        shapes.append(tuned(not shapes[0].takes_logs, first))
    best = max(shapes, key=lambda shape: shape.score)
    other = tuned(best.takes_logs, TrendKernel.first(len(first.logs) - 3, not best.kernel.is_rough))
    return max(best, other, key=lambda shape: shape.score)


def _likeliest_warp(warps: list[Warp], kernel: TrendKernel, runs: Floats, values: Floats) -> Warp:
    """With the kernel's size left free, since a warp changes that most."""
    table = np.array([warp(values) for warp in warps]).T
    whitened = linalg.solve_triangular(_regression(kernel, runs, table[:, 0], None).L_, table, lower=True)
    scores = -len(values) / 2 * np.log((whitened**2).sum(axis=0))
    return warps[int(np.argmax(scores + [warp.log_jacobian(values) for warp in warps]))]


def _regression(kernel: TrendKernel, runs: Floats, warped: Floats, optimizer: Any) -> Any:
    jitter = 0.0
    while True:
        try:
            return GaussianProcessRegressor(kernel, alpha=jitter, optimizer=optimizer).fit(runs, warped)
        except np.linalg.LinAlgError:
            jitter = 10 * (jitter or kernel.noise)


def _maximize(objective: Any, start: Floats, bounds: Floats) -> tuple[Floats, float]:
    """scikit-learn's own optimizer has no prior, no limit on its work, and warns at each bound."""

    def penalized(logs: Floats) -> tuple[float, Floats]:
        (loss, slopes), (penalty, pull) = objective(logs), prior_penalty(logs)
        return min(loss, 1e10) + penalty, slopes + pull

    options = {"maxfun": _MOST_LIKELIHOODS, "ftol": 1e-4}
    found = optimize.minimize(penalized, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return found.x, float(found.fun)
