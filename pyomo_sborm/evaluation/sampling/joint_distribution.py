"""The distribution of a whole random vector, as groups of entries that are independent of each other."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyomo_sborm.arrays import Floats
from pyomo_sborm.errors import ModelingError
from pyomo_sborm.evaluation.sampling.adapters import adapted, needs_adapter
from pyomo_sborm.evaluation.sampling.correlation import correlation_matrix, square_root
from pyomo_sborm.evaluation.sampling.data_columns import DISTRIBUTIONS
from pyomo_sborm.evaluation.sampling.distribution_pickle import HoldsDistribution
from pyomo_sborm.evaluation.sampling.entry_names import EntryNames, listed
from pyomo_sborm.evaluation.sampling.marginals import DirectMarginal, Marginal, is_univariate, marginal_of
from pyomo_sborm.evaluation.sampling.nataf import copula_correlation
from pyomo_sborm.evaluation.sampling.samples import Shared

_DRAWS_FOR_A_MEDIAN = 1001


class Group(ABC):
    """Entries that are drawn together. `outs` holds an array to fill for each column that is wanted."""

    columns: list[int]

    @abstractmethod
    def draw(self, generator: np.random.Generator, count: int, outs: dict[int, Floats]) -> None: ...


class Copula(Group):
    """Marginals of the normal scores `factor @ independent scores`. A lone marginal has no factor."""

    def __init__(self, columns: list[int], marginals: list[Marginal], factor: Floats | None = None) -> None:
        self.columns, self._marginals, self._factor = columns, marginals, factor

    def draw(self, generator: np.random.Generator, count: int, outs: dict[int, Floats]) -> None:
        if self._factor is None:
            self._marginals[0].draw(generator, outs[self.columns[0]])
        else:
            self.transform(generator.standard_normal((len(self.columns), count)), outs)

    def marginal(self, place: int) -> Marginal:
        return self._marginals[place]

    def score_correlation(self, places: list[int]) -> Floats:
        rows = np.ones((1, 1)) if self._factor is None else self._factor[places]
        return rows @ rows.T

    def transform(self, scores: Floats, outs: dict[int, Floats]) -> None:
        # The whole product, so that its rounding does not depend on which columns are wanted.
        correlated = scores if self._factor is None else self._factor @ scores
        for column, marginal, row in zip(self.columns, self._marginals, correlated):
            if column in outs:
                outs[column][:] = marginal.at_scores(row)


class Multivariate(Group, HoldsDistribution):
    def __init__(self, columns: list[int], distribution: Any) -> None:
        self.columns, self._distribution = columns, distribution

    def draw(self, generator: np.random.Generator, count: int, outs: dict[int, Floats]) -> None:
        values = _draws_of(self._distribution, count, generator).reshape(count, len(self.columns))
        for column, row in zip(self.columns, values.T):
            if column in outs:
                outs[column][:] = row


class JointDistribution(Shared):
    """From (name, distribution) pairs. A multivariate one has a tuple of names, or None for 0, 1, ..."""

    def __init__(self, items: Sequence[tuple[Any, Any]], correlation: Any = None) -> None:
        names: list[Any] = []
        centers: list[float] = []
        marginals: dict[int, Marginal] = {}
        self.groups: list[Group] = []
        for key, distribution in items:
            if is_univariate(distribution):
                marginals[len(names)] = marginal = marginal_of(distribution, key)
                names.append(key)
                centers.append(marginal.center)
            else:
                center = _center_of(distribution, key)
                columns = list(range(len(names), len(names) + len(center)))
                self.groups.append(_multivariate_group(columns, distribution))
                names += _names_of(key, len(center), is_alone=len(items) == 1)
                centers += center.tolist()
        self.entries = EntryNames(names)
        self.means = np.array(centers)
        if correlation is None:
            self.groups += [Copula([column], [marginal]) for column, marginal in marginals.items()]
        else:
            self.groups += _copulas(marginals, correlation_matrix(correlation, self.entries), self.entries)
        self.group_of = {column: group for group in self.groups for column in group.columns}


def is_distribution(item: Any) -> bool:
    # pandas would answer for a column or row that has the attribute's name.
    if isinstance(item, (pd.DataFrame, pd.Series)):
        return False
    return is_univariate(item) or hasattr(item, "rvs") or needs_adapter(item)


def distribution_items(source: Any) -> list[tuple[Any, Any]] | None:
    """The source's (name, distribution) pairs, or None if it holds data."""
    if is_distribution(source):
        source = adapted(source)
        return [(0 if is_univariate(source) else None, source)]
    if isinstance(source, (list, tuple)) and source and is_distribution(source[0]):
        source = dict(enumerate(source))
    if not isinstance(source, Mapping):
        return None
    others = [name for name, item in source.items() if not is_distribution(item)]
    if len(others) == len(source):
        return None
    if others:
        raise ModelingError(
            f"distributions are mixed with other things ({listed(others)}). Put data in a RandomVector of "
            f"its own, and constants in a Param. {DISTRIBUTIONS}"
        )
    return [(name, adapted(item)) for name, item in source.items()]


def _names_of(key: Any, count: int, is_alone: bool) -> list[Any]:
    if key is None and is_alone:
        return list(range(count))
    names = list(key) if isinstance(key, tuple) else [key]
    if len(names) != count:
        raise ModelingError(
            f"the distribution of {key!r} has {count} dimensions. Key it by a tuple of {count} names."
        )
    return names


def _draws_of(distribution: Any, count: int, generator: np.random.Generator) -> Floats:
    values = distribution.rvs(size=count, random_state=generator)
    return np.column_stack(values) if isinstance(values, tuple) else np.asarray(values)


def _center_of(distribution: Any, key: Any) -> Floats:
    label = "the multivariate distribution" + ("" if key is None else f" of {key!r}")
    if callable(distribution):
        raise ModelingError(f"{label} lacks its parameters. Call it, as in stats.dirichlet([1, 2]).")
    try:
        center = getattr(distribution, "mean", getattr(distribution, "loc", None))
        center = center() if callable(center) else center
        if center is None or not np.isfinite(center).all():
            center = np.median(_draws_of(distribution, _DRAWS_FOR_A_MEDIAN, np.random.default_rng(0)), axis=0)
        center = np.atleast_1d(np.asarray(center, np.float64))
    except (TypeError, ValueError) as error:
        raise ModelingError(f"{label} cannot be drawn from ({error}). Check its parameters.") from error
    if center.ndim != 1:
        raise ModelingError(
            f"{label} does not give vectors. Draw from it, and give the flattened draws as data."
        )
    if not np.isfinite(center).all():
        raise ModelingError(f"{label} has values that are not finite. Check its parameters.")
    return center


def _multivariate_group(columns: list[int], distribution: Any) -> Group:
    if type(distribution).__name__ != "multivariate_normal_frozen":
        return Multivariate(columns, distribution)
    # As a copula, its covariance is factored once and it can take Sobol points.
    stds = np.sqrt(np.diag(distribution.cov))
    divisors = np.where(stds > 0, stds, 1)
    correlation = distribution.cov / np.outer(divisors, divisors)
    np.fill_diagonal(correlation, 1)
    if (factor := square_root(correlation)) is None:
        raise ModelingError("the covariance matrix is not positive semidefinite. Check its entries.")
    normals: list[Marginal] = [DirectMarginal("norm", [], m, s, m) for m, s in zip(distribution.mean, stds)]
    return Copula(columns, normals, factor)


def _copulas(marginals: dict[int, Marginal], matrix: Floats, entries: EntryNames) -> list[Copula]:
    from scipy.sparse.csgraph import connected_components

    count, labels = connected_components(matrix != 0, directed=False)
    copulas = []
    for columns in (np.flatnonzero(labels == label).tolist() for label in range(count)):
        names = [entries.names[column] for column in columns]
        if len(columns) == 1:
            copulas += [Copula(columns, [marginals[columns[0]]])] if columns[0] in marginals else []
            continue
        if joint := [name for name, column in zip(names, columns) if column not in marginals]:
            raise ModelingError(
                f"correlation= involves {listed(joint)}, whose multivariate distribution already fixes their "
                "dependence. Give each a distribution of its own, or leave them uncorrelated here."
            )
        members, wanted = [marginals[column] for column in columns], matrix[np.ix_(columns, columns)]
        if square_root(wanted) is None:
            raise ModelingError(
                f"the correlations among {listed(names)} contradict each other: their matrix is not positive "
                "semidefinite. Check them, and remember that a pair left out counts as 0."
            )
        if (factor := square_root(copula_correlation(wanted, members, names))) is None:
            raise ModelingError(
                f"no Gaussian copula gives {listed(names)} these correlations together: the Nataf-adjusted "
                "matrix is not positive semidefinite. Weaken the correlations, or supply samples as data."
            )
        copulas.append(Copula(columns, members, factor))
    return copulas
