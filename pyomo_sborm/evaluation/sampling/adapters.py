"""Gives kernel densities and the distributions of OpenTURNS the methods of SciPy's frozen ones."""

from __future__ import annotations

import threading
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_sborm.arrays import Floats

# A kernel's mass beyond this many bandwidths rounds away beside 1.
_KERNEL_REACH = 8.5
# Quantiles interpolated in cells this fine are right to about 0.001 bandwidths.
_CELLS_PER_BANDWIDTH = 16
# OpenTURNS has one generator for the whole process.
_openturns_generator = threading.Lock()


def needs_adapter(item: Any) -> bool:
    return _is_kernel_density(item) or _is_from_openturns(item)


def adapted(item: Any) -> Any:
    """A copy, which later changes to `item` do not reach. Other distributions pass through."""
    if _is_kernel_density(item):
        return (UnivariateKernelDensity if item.d == 1 else KernelDensity)(item)
    if not _is_from_openturns(item):
        return item
    if item.getDimension() > 1:
        return OpenTurnsVector(item)
    return (DiscreteOpenTurns if item.isDiscrete() else UnivariateOpenTurns)(item)


def _is_kernel_density(item: Any) -> bool:
    return any(kind.__name__ == "gaussian_kde" for kind in type(item).__mro__)


def _is_from_openturns(item: Any) -> bool:
    kinds = type(item).__mro__
    return any(kind.__module__.startswith("openturns") for kind in kinds) and hasattr(item, "computeCDF")


class KernelDensity:
    """A weighted mixture of normals with one covariance, centered on the points."""

    def __init__(self, kde: Any) -> None:
        self._points, self._weights = np.array(kde.dataset.T, float), np.array(kde.weights, float)
        self._factor = np.linalg.cholesky(kde.covariance)

    def mean(self) -> Any:
        return (self._weights @ self._points).squeeze()

    def rvs(self, size: int, random_state: np.random.Generator) -> Floats:
        centers = self._points[random_state.choice(len(self._points), size, p=self._weights)]
        return (centers + random_state.standard_normal(centers.shape) @ self._factor.T).squeeze()


class UnivariateKernelDensity(KernelDensity):
    def support(self) -> tuple[float, float]:
        return -np.inf, np.inf

    def std(self) -> float:
        return float(
            np.sqrt(self._weights @ (self._points[:, 0] - self.mean()) ** 2 + self._factor[0, 0] ** 2)
        )

    def ppf(self, probabilities: Floats) -> Floats:
        from scipy.special import ndtri

        return np.interp(ndtri(probabilities), *self._table)

    def isf(self, probabilities: Floats) -> Floats:
        from scipy.special import ndtri

        return np.interp(-ndtri(probabilities), *self._table)

    @cached_property
    def _table(self) -> tuple[Floats, Floats]:
        """The normal scores of the cells' upper edges, and those edges. Only cells near a point are kept."""
        from scipy.special import ndtr, ndtri

        width, origin = self._factor[0, 0] / _CELLS_PER_BANDWIDTH, self._points.min()
        places = (self._points[:, 0] - origin) / width
        own, reach = np.floor(places).astype(int), int(_KERNEL_REACH * _CELLS_PER_BANDWIDTH)
        offsets = np.arange(-reach, reach + 1)
        cells = np.unique(np.unique(own)[:, None] + offsets)
        positions, masses = cells.searchsorted(own), np.zeros(len(cells))
        for offset in offsets:
            distances = np.abs(own + offset + 0.5 - places)
            inner, outer = (ndtr((half - distances) / _CELLS_PER_BANDWIDTH) for half in (0.5, -0.5))
            masses += np.bincount(positions + offset, self._weights * (inner - outer), len(cells))
        below, above = masses.cumsum()[:-1], masses[::-1].cumsum()[-2::-1]
        scores = np.where(below < above, ndtri(below), -ndtri(above))
        known = np.isfinite(scores)
        return np.maximum.accumulate(scores[known]), origin + width * (cells[:-1][known] + 1)


class OpenTurnsVector:
    def __init__(self, distribution: Any) -> None:
        import openturns

        self._distribution = openturns.Distribution(distribution)

    def mean(self) -> Any:
        return self._moment("getMean")

    def rvs(self, size: int, random_state: np.random.Generator) -> Floats:
        from openturns import RandomGenerator

        with _openturns_generator:
            state = RandomGenerator.GetState()
            try:
                RandomGenerator.SetSeed(int(random_state.integers(1 << 32)))
                return np.array(self._distribution.getSample(size)).squeeze()
            finally:
                RandomGenerator.SetState(state)

    def _moment(self, method: str) -> Any:
        try:
            return np.array(getattr(self._distribution, method)()).squeeze()
        except (RuntimeError, TypeError):  # it does not exist
            return np.nan


class UnivariateOpenTurns(OpenTurnsVector):
    def support(self) -> tuple[float, float]:
        interval = self._distribution.getRange()
        return interval.getLowerBound()[0], interval.getUpperBound()[0]

    def median(self) -> float:
        return float(self.ppf(np.array([0.5]))[0])

    def std(self) -> float:
        return float(self._moment("getStandardDeviation"))

    def ppf(self, probabilities: Floats) -> Floats:
        return np.array(self._distribution.computeQuantile(probabilities.tolist(), False))[:, 0]

    def isf(self, probabilities: Floats) -> Floats:
        return np.array(self._distribution.computeQuantile(probabilities.tolist(), True))[:, 0]


class DiscreteOpenTurns(UnivariateOpenTurns):
    def isf(self, probabilities: Floats) -> Floats:
        return self.ppf(1 - probabilities)  # its own upper quantiles are one step too low

    def pmf(self, value: float) -> float:
        return float(self._distribution.computePDF(value))
