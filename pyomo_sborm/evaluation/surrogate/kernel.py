"""The covariance of one output: a linear trend, a smooth part and noise.

    k(u, u') = a c(r) + b (1 + u . u') + a n [u is u'],     r^2 = sum of ((u[i] - u'[i]) / l[i])^2.

c(r) is exp(-r^2 / 2), or if the output is rough the Matérn function (1 + s + s^2 / 3) exp(-s) of s = sqrt(5)
r (Rasmussen and Williams, Gaussian Processes for Machine Learning, section 4.2). scikit-learn's own kernels
compose to the same, but have no derivatives in u, and their sums and products fit several times more slowly.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from pyomo_sborm.arrays import Floats

# As a share of the variance. With less noise, the Cholesky factor of a few hundred runs breaks down.
_LEAST_NOISE = 1e-13
_LENGTHS, _SMOOTH, _TREND, _NOISE = (0.03, 300.0), (1e-8, 1e4), (1e-4, 1e2), (_LEAST_NOISE, 1.0)
_FIRST = (2.0, 0.1, 1.0, 1e-6)
# Of the logarithm of a length. A few runs cannot then show that an input does not matter.
_LENGTH_PRIOR_DEVIATION = 1.5


class TrendKernel(Kernel):
    """`logs` holds the logarithms of each l[i], and of a, b and n."""

    def __init__(self, logs: Floats, is_rough: bool) -> None:
        self.logs = logs
        self.is_rough = is_rough

    @classmethod
    def first(cls, inputs: int, is_rough: bool) -> TrendKernel:
        return cls(np.log([_FIRST[0]] * inputs + [*_FIRST[1:]]), is_rough)

    @property
    def theta(self) -> Floats:
        return self.logs

    @theta.setter
    def theta(self, logs: Floats) -> None:
        self.logs = logs

    @property
    def bounds(self) -> Floats:
        return np.log([_LENGTHS] * (len(self.logs) - 3) + [_SMOOTH, _TREND, _NOISE])

    @property
    def noise(self) -> float:
        smooth, trend, noise = np.exp(self.logs[-3:])
        return float(smooth * noise + _LEAST_NOISE * trend * len(self.logs))

    def is_stationary(self) -> bool:
        return False

    def diag(self, X: Floats) -> Floats:
        smooth, trend, _ = np.exp(self.logs[-3:])
        return smooth + trend * (1 + (X**2).sum(axis=1)) + self.noise

    def __call__(self, X: Floats, Y: Floats | None = None, eval_gradient: bool = False) -> Any:
        smooth, trend, noise = np.exp(self.logs[-3:])
        if Y is not None:
            return smooth * self._correlations(self._exponents(X, Y)) + trend * (1 + X @ Y.T)
        scaled = (X / np.exp(self.logs[:-3])).T
        parts = np.empty((len(self.logs), len(X), len(X)))
        squares = np.square(scaled[:, :, None] - scaled[:, None, :], out=parts[:-3])
        exponents, identity = -squares.sum(axis=0) / 2, np.eye(len(X))
        correlations, linear = self._correlations(exponents.copy()), trend * (1 + X @ X.T)
        covariances = smooth * correlations + linear + self.noise * identity
        if not eval_gradient:
            return covariances
        squares *= smooth * (self._decays(exponents) if self.is_rough else correlations)
        parts[-1] = smooth * noise * identity
        parts[-2] = linear + _LEAST_NOISE * trend * len(self.logs) * identity
        parts[-3] = smooth * correlations + parts[-1]
        return covariances, parts.transpose(2, 1, 0)

    def combination(self, at: Floats, runs: Floats, weights: Floats) -> Floats:
        """k(at, runs) @ weights."""
        smooth, trend, _ = np.exp(self.logs[-3:])
        linear = weights.sum() + at @ (weights @ runs)
        return smooth * (self._correlations(self._exponents(at, runs)) @ weights) + trend * linear

    def slopes(self, at: Floats, runs: Floats, weights: Floats) -> Floats:
        """The derivatives of `combination`, a column for each input, and then its value."""
        smooth, trend, _ = np.exp(self.logs[-3:])
        sums = self._decays(self._exponents(at, runs)) @ np.column_stack([weights[:, None] * runs, weights])
        pulls = (sums[:, :-1] - sums[:, -1:] * at) / np.exp(2 * self.logs[:-3])
        if self.is_rough:
            values = self.combination(at, runs, weights)
        else:  # c(r) is its own decay
            values = smooth * sums[:, -1] + trend * (weights.sum() + at @ (weights @ runs))
        return np.column_stack([smooth * pulls + trend * (weights @ runs), values])

    def _exponents(self, at: Floats, runs: Floats) -> Floats:
        """-r^2 / 2, by one matrix product."""
        shrinking = np.exp(-self.logs[:-3, None])
        left, right = np.ones((len(shrinking) + 2, len(at))), np.ones((len(shrinking) + 2, len(runs)))
        a, b = np.multiply(at.T, shrinking, out=left[:-2]), np.multiply(runs.T, shrinking, out=right[:-2])
        left[-2], right[-1] = np.einsum("ij,ij->j", a, a) / -2, np.einsum("ij,ij->j", b, b) / -2
        return left.T @ right

    def _correlations(self, exponents: Floats) -> Floats:
        """c(r). It overwrites its argument, as does `_decays`."""
        if not self.is_rough:
            return np.exp(exponents, out=exponents)
        s = _matern_distances(exponents)
        factors = s / 3  # in place from here on, since this is most of a sweep's time
        factors += 1
        factors *= s
        factors += 1
        factors *= np.exp(np.negative(s, out=s), out=s)
        return factors

    def _decays(self, exponents: Floats) -> Floats:
        """-c'(r) / r."""
        if not self.is_rough:
            return np.exp(exponents, out=exponents)
        s = _matern_distances(exponents)
        return 5 / 3 * (1 + s) * np.exp(-s)


def _matern_distances(exponents: Floats) -> Floats:
    exponents *= -10
    return np.sqrt(np.abs(exponents, out=exponents), out=exponents)


def prior_penalty(logs: Floats) -> tuple[float, Floats]:
    """Minus the logarithm of the prior density of a kernel's `logs`, and its gradient."""
    scores = np.append(logs[:-3] - np.log(_FIRST[0]), np.zeros(3)) / _LENGTH_PRIOR_DEVIATION
    return float(scores @ scores / 2), scores / _LENGTH_PRIOR_DEVIATION
