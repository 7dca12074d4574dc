"""Distributions from the mean and standard deviation that engineers state them by."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any

import numpy as np

from pyomo_sborm.errors import ModelingError
from pyomo_sborm.evaluation.sampling.parameters import Readings, noting, number_of

# The Weibull shapes searched, which span coefficients of variation from about 1e-7 to 1e14.
_WEIBULL_SHAPES = (0.02, 1e7)


def lognormal(mean: Any, std: Any) -> Any:
    """The frozen `scipy.stats.lognorm` whose values (not their logarithms) have these moments.

    Args:
        mean: The mean, above zero.
        std: The standard deviation, above zero. Either may be a Param, which is read now.

    Examples:
        >>> import pyomo_sborm as sborm
        >>> load = sborm.lognormal(10, 2)
        >>> print(f"{load.mean():.3f} {load.std():.3f}")
        10.000 2.000
    """
    from scipy import stats

    mean, std, readings = _checked("lognormal", mean, std, positive=True)
    log_variance = math.log1p((std / mean) ** 2)
    return noting(stats.lognorm(math.sqrt(log_variance), scale=mean * math.exp(-log_variance / 2)), readings)


def weibull(mean: Any, std: Any) -> Any:
    """The frozen two-parameter `scipy.stats.weibull_min` with these moments.

    Args:
        mean: The mean, above zero.
        std: The standard deviation, above zero. Either may be a Param, which is read now.

    Examples:
        >>> import pyomo_sborm as sborm
        >>> load = sborm.weibull(10, 2)
        >>> print(f"{load.mean():.3f} {load.std():.3f}")
        10.000 2.000
    """
    from scipy import optimize, stats

    mean, std, readings = _checked("weibull", mean, std, positive=True)
    wanted = math.log1p((std / mean) ** 2)

    def excess(log_shape: float) -> float:
        return _weibull_log_moment_ratio(math.exp(log_shape)) - wanted

    lowest, highest = map(math.log, _WEIBULL_SHAPES)
    if not excess(lowest) > 0 > excess(highest):
        raise ModelingError(f"weibull: std / mean is {std / mean:.3g}. It must lie between 1e-6 and 1e14.")
    shape = math.exp(optimize.brentq(excess, lowest, highest, xtol=1e-14))
    return noting(stats.weibull_min(shape, scale=mean / math.gamma(1 + 1 / shape)), readings)


def gumbel(mean: Any, std: Any) -> Any:
    """The frozen `scipy.stats.gumbel_r` (largest values, type I) with these moments.

    Args:
        mean: The mean.
        std: The standard deviation, above zero. Either may be a Param, which is read now.

    Examples:
        >>> import pyomo_sborm as sborm
        >>> load = sborm.gumbel(10, 2)
        >>> print(f"{load.mean():.3f} {load.std():.3f}")
        10.000 2.000
    """
    from scipy import stats

    mean, std, readings = _checked("gumbel", mean, std, positive=False)
    scale = std * math.sqrt(6) / math.pi
    return noting(stats.gumbel_r(loc=mean - np.euler_gamma * scale, scale=scale), readings)


def _weibull_log_moment_ratio(shape: float) -> float:
    """log(E[X^2] / E[X]^2)"""
    from scipy.special import zeta

    if shape < 100:
        return math.lgamma(1 + 2 / shape) - 2 * math.lgamma(1 + 1 / shape)
    # The two terms above cancel, so sum their Taylor series.
    return float(sum(zeta(n) * (2**n - 2) / n * (-1 / shape) ** n for n in range(2, 12)))


def _checked(family: str, mean: Any, std: Any, positive: bool) -> tuple[float, float, Readings]:
    readings: Readings = []
    mean, std = number_of(mean, f"{family}: mean", readings), number_of(std, f"{family}: std", readings)
    for role, value, must_be_positive in (("mean", mean, positive), ("std", std, True)):
        if not isinstance(value, Real) or not math.isfinite(value) or (must_be_positive and value <= 0):
            kind = "positive, finite" if must_be_positive else "finite"
            raise ModelingError(f"{family}: {role} is {value!r}. It must be a {kind} number.")
    return mean, std, readings
