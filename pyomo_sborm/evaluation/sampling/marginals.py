"""One face for SciPy's two kinds of univariate distribution, with short cuts for common families."""

from __future__ import annotations

import threading
import warnings
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, cast

import numpy as np

from pyomo_sborm.arrays import Floats
from pyomo_sborm.errors import ModelingError
from pyomo_sborm.evaluation.sampling.distribution_pickle import HoldsDistribution

#: Normal scores beyond this have tail probabilities that round away beside 1.
LARGEST_SCORE = 8.0
_LEAST_BESIDE_ONE = 6e-16
# A tail is resolved if its quantiles are right down to this share of it.
_SHARE_RESOLVED = 1e-3
_CIRCULAR_FAMILIES = ("vonmises_gen", "wrapcauchy_gen")
_DIRECT_FAMILIES = ("norm", "lognorm", "uniform", "expon", "weibull_min", "gumbel_r", "gamma")


class Marginal(ABC):
    #: The mean, or the median where there is none.
    center: float
    is_normal = False

    @property
    def is_discrete(self) -> bool:
        return False

    @abstractmethod
    def draw(self, generator: np.random.Generator, out: Floats) -> None: ...

    @abstractmethod
    def at_scores(self, scores: Floats) -> Floats:
        """The quantiles at the probabilities of these standard normal scores."""

    @abstractmethod
    def std(self) -> float: ...

    @abstractmethod
    def standardized(self) -> tuple[Hashable, Marginal, float, float]:
        """A key, the marginal that it stands for, and the shift and scale that turn that into this one."""

    @abstractmethod
    def resolves(self, tail: float) -> bool:
        """Whether the quantiles are accurate well into both tails of this probability."""


class DirectMarginal(Marginal):
    """A family that NumPy draws in place, two or three times as fast as through SciPy."""

    def __init__(self, family: str, shapes: list[float], loc: float, scale: float, center: float) -> None:
        self._family, self._shapes, self._loc, self._scale = family, shapes, loc, scale
        self.center = center
        self.is_normal = family == "norm"

    def draw(self, generator: np.random.Generator, out: Any) -> None:
        family = self._family
        if family == "uniform":
            generator.random(out=out)
        elif family == "gamma":
            generator.standard_gamma(self._shapes[0], out=out)
        elif family in ("norm", "lognorm"):
            self._from_base(generator.standard_normal(out=out))
        else:
            self._from_base(generator.standard_exponential(out=out))
        self._place(out)

    def at_scores(self, scores: Floats) -> Floats:
        from scipy import special

        family = self._family
        if family == "uniform":
            values = special.ndtr(scores)
        elif family == "gamma":
            values, upper = np.empty_like(scores), scores > 0
            values[upper] = special.gammainccinv(self._shapes[0], special.ndtr(-scores[upper]))
            values[~upper] = special.gammaincinv(self._shapes[0], special.ndtr(scores[~upper]))
        elif family in ("norm", "lognorm"):
            values = self._from_base(scores.copy())
        else:  # a Gumbel value falls as its exponential rises
            values = self._from_base(-special.log_ndtr(scores if family == "gumbel_r" else -scores))
        return self._place(values)

    def std(self) -> float:
        from scipy import stats

        with _quietly():
            return float(getattr(stats, self._family).std(*self._shapes, scale=self._scale))

    def standardized(self) -> tuple[Hashable, Marginal, float, float]:
        standard = DirectMarginal(self._family, self._shapes, 0, 1, np.nan)
        return (self._family, *self._shapes), standard, self._loc, self._scale

    def resolves(self, tail: float) -> bool:
        return self._family != "uniform" or _SHARE_RESOLVED * tail >= _LEAST_BESIDE_ONE

    def _from_base(self, values: Floats) -> Floats:
        """Turn standard normal or exponential values into the family's standard ones, in place.

        Gumbel values are left with the wrong sign, which `_place` mends at no cost.
        """
        if self._family == "lognorm":
            np.exp(np.multiply(values, self._shapes[0], out=values), out=values)
        elif self._family == "weibull_min":
            np.power(values, 1 / self._shapes[0], out=values)
        elif self._family == "gumbel_r":
            np.log(values, out=values)
        return values

    def _place(self, values: Floats) -> Floats:
        if (scale := -self._scale if self._family == "gumbel_r" else self._scale) != 1:
            values *= scale
        if self._loc != 0:
            values += self._loc
        return values


class ScipyMarginal(Marginal, HoldsDistribution):
    def __init__(self, distribution: Any, center: float) -> None:
        self._distribution = distribution
        self.center = center
        self._is_classic = hasattr(distribution, "rvs")
        # rvs() casts a discrete distribution's draws to integers, even after a fractional shift.
        self._is_off_lattice = self._is_classic and hasattr(distribution, "pmf") and distribution.median() % 1

    @property
    def is_discrete(self) -> bool:
        if self._is_classic:
            return hasattr(self._distribution, "pmf")
        return any(kind.__name__ == "DiscreteDistribution" for kind in type(self._distribution).__mro__)

    def draw(self, generator: np.random.Generator, out: Floats) -> None:
        if self._is_off_lattice:
            out[:] = self.at_scores(generator.standard_normal(len(out)))
        elif type(family := getattr(self._distribution, "dist", None)).__name__ in _CIRCULAR_FAMILIES:
            from scipy.stats import rv_continuous

            # Their own rvs() wraps around the circle after `loc` and `scale`, unlike their quantiles.
            args, keywords = self._distribution.args, self._distribution.kwds
            out[:] = rv_continuous.rvs(family, *args, **keywords, size=len(out), random_state=generator)
        elif self._is_classic:
            out[:] = self._distribution.rvs(size=len(out), random_state=generator)
        else:
            out[:] = self._distribution.sample(len(out), rng=generator)

    def at_scores(self, scores: Floats) -> Floats:
        from scipy.special import ndtr

        # Each tail is inverted from its own end, where probabilities have all their digits.
        tails, upper = ndtr(-np.minimum(np.abs(scores), LARGEST_SCORE)), scores > 0
        values = np.empty_like(scores)
        for side, method in zip((~upper, upper), ("ppf", "isf") if self._is_classic else ("icdf", "iccdf")):
            if side.any():
                values[side] = getattr(self._distribution, method)(tails[side])
        return values

    def std(self) -> float:
        with _quietly():
            return float(getattr(self._distribution, "std" if self._is_classic else "standard_deviation")())

    def standardized(self) -> tuple[Hashable, Marginal, float, float]:
        return id(self._distribution), self, 0.0, 1.0

    def resolves(self, tail: float) -> bool:
        from scipy.special import ndtr, ndtri

        if _SHARE_RESOLVED * tail < _LEAST_BESIDE_ONE:
            return False
        scores = -ndtri(min(tail, 0.1) * np.array([1, _SHARE_RESOLVED]))
        with _quietly():
            try:
                lower, upper = self.at_scores(-scores), self.at_scores(scores)
            except (ValueError, RuntimeError):  # a search for the quantile has failed
                return False
            values = np.append(lower[::-1], upper)
            if not np.isfinite(values).all() or (np.diff(values) < 0).any():
                return False
            survival = getattr(self._distribution, "sf" if self._is_classic else "ccdf", None)
            if self.is_discrete or survival is None:
                return True
            # Beside the end of a bounded range, the nearest floats bracket the quantile.
            spacing, wanted = 4 * np.spacing(np.abs(values[1:3]).max()), ndtr(-scores[0])
            below = self._distribution.cdf(lower[0] + np.array([-spacing, spacing]))
            above = survival(upper[0] + np.array([spacing, -spacing]))
        return all(least <= 1.02 * wanted and most >= 0.98 * wanted for least, most in (below, above))


def is_univariate(item: Any) -> bool:
    return hasattr(item, "support") and (hasattr(item, "ppf") or hasattr(item, "icdf"))


def marginal_of(distribution: Any, name: Any) -> Marginal:
    if _lacks_parameters(distribution):
        raise ModelingError(
            f"the distribution of {name!r} lacks its parameters. Call it, as in stats.gamma(2)."
        )
    try:
        with _quietly():
            support = np.array(distribution.support(), float)
            if support.shape != (2,):
                raise ValueError("they are arrays, and each entry needs a distribution of its own")
            center = np.nan if np.isnan(support).any() else float(distribution.mean())
            if not np.isfinite(center):
                center = float(distribution.median())
            if not np.isfinite(center):
                raise ValueError("a scale or shape is out of range, or a value is not finite")
    except (TypeError, ValueError) as error:
        raise ModelingError(
            f"the distribution of {name!r} has invalid parameters ({error}). See SciPy's manual."
        ) from error
    return _direct(distribution, center) or ScipyMarginal(distribution, center)


def _lacks_parameters(distribution: Any) -> bool:
    """Histograms and tables of values are complete without being frozen; SciPy's families are not."""
    from scipy import stats

    if isinstance(distribution, (stats.rv_continuous, stats.rv_discrete)):
        return distribution.numargs > 0 or distribution is getattr(stats, distribution.name, None)
    return isinstance(distribution, type)


def _direct(distribution: Any, center: float) -> DirectMarginal | None:
    from scipy import stats

    if isinstance(distribution, stats.Normal):
        return DirectMarginal("norm", [], center, float(distribution.standard_deviation()), center)
    family: Any = getattr(distribution, "dist", None)
    name = getattr(family, "name", None)
    if name not in _DIRECT_FAMILIES or type(family) is not type(getattr(stats, name)):
        return None
    order = [*([family.shapes] if family.shapes else []), "loc", "scale"]
    given = {"loc": 0, "scale": 1} | dict(zip(order, distribution.args)) | distribution.kwds
    *shapes, loc, scale = (float(given[parameter]) for parameter in order)
    return DirectMarginal(name, shapes, loc, scale, center)


class _ThisThread:
    """Stands for the pattern in a warnings filter, and matches any message from the thread that made it."""

    def __init__(self) -> None:
        self._thread = threading.get_ident()

    def match(self, message: str) -> bool:
        return threading.get_ident() == self._thread


@contextmanager
def _quietly() -> Iterator[None]:
    """SciPy warns about moments that do not exist; the callers look at the result instead.

    `warnings.catch_warnings` would silence all threads, and for good if two of them overlapped.
    """
    filters: Any = warnings.filters
    ours = ("ignore", _ThisThread(), Warning, None, 0)
    try:
        filters.insert(0, ours)
        with np.errstate(all="ignore"):
            yield
    finally:
        for holder in (filters, cast(Any, warnings.filters)):  # another thread may have swapped in a copy
            with suppress(ValueError):
                holder.remove(ours)
