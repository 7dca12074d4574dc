"""Where a random vector's samples come from: its checked arguments, apart from any model."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Real
from typing import Any
from weakref import WeakValueDictionary

from pyomo_sborm.errors import ModelingError
from pyomo_sborm.evaluation.sampling.data_columns import named_items
from pyomo_sborm.evaluation.sampling.drawn import DrawnSamples
from pyomo_sborm.evaluation.sampling.entry_names import EntryNames, listed
from pyomo_sborm.evaluation.sampling.joint_distribution import (
    Copula,
    Group,
    JointDistribution,
    distribution_items,
)
from pyomo_sborm.evaluation.sampling.samples import Samples, Shared
from pyomo_sborm.evaluation.sampling.sobol import MOST_DIMENSIONS, MOST_POINTS
from pyomo_sborm.evaluation.sampling.stored import stored_samples

_DEFAULT_SEED = 0


class DataSource(Shared):
    def __init__(self, source: Any, size: int | None, weights: Any, likelihood_ratios: Any) -> None:
        items = named_items(source)
        self.entries = EntryNames(name for name, _ in items)
        self._samples = stored_samples(items, weights, likelihood_ratios)
        self.means = self._samples.means
        self.size: int | None = self._samples.size
        if size not in (None, self.size):
            raise ModelingError(
                f"size={size} contradicts the data, which have {self.size} rows. Leave size out, or pass "
                "only the rows to use."
            )

    def samples(self, name: str, size: int) -> Samples:
        return self._samples

    def describe(self) -> str:
        samples = self._samples
        kind = "data" if samples.in_memory else "memory-mapped data"
        if samples.weights(0, 1) is None:
            return kind
        return f"{kind} with {'weights' if samples.self_normalized else 'likelihood ratios'}"


class DrawnSource(Shared):
    _in_use: WeakValueDictionary[tuple[str, int], Samples]
    #: None leaves it to each constraint's target.
    is_adaptive: bool | None = False

    def __init__(
        self, distribution: JointDistribution, size: int | None, seed: int, sampling: str | None
    ) -> None:
        sobol = sampling == "sobol"
        self._distribution, self.seed, self._sobol = distribution, seed, sobol
        self.is_adaptive = None if sampling is None and size is None else sampling == "adaptive"
        self.entries, self.means, self.size = distribution.entries, distribution.means, size
        if sobol:
            self._check_sobol(size or 1)
        vars(self).update(self._start_caches())

    def _start_caches(self) -> dict[str, Any]:
        return {"_in_use": WeakValueDictionary()}

    def samples(self, name: str, size: int) -> Samples:
        """The samples of the vector with this name; the same object for as long as anyone holds it."""
        if self._sobol:
            self._check_sobol(size)
        new = DrawnSamples(self._distribution, size, ("own", name, self.seed), self._sobol)
        return self._in_use.setdefault((name, size), new)

    def fresh(self, name: str, size: int, seed: int | None, purpose: str) -> Samples:
        stream = ("fresh", name, self.seed, purpose, _DEFAULT_SEED if seed is None else seed)
        return DrawnSamples(self._distribution, size, stream, may_cache=False)

    def group_of(self, column: int) -> Group:
        return self._distribution.group_of[column]

    def describe(self) -> str:
        kind = "Sobol" if self._sobol else "adaptive" if self.is_adaptive else "random"
        return f"{kind} draws, seed {self.seed}"

    def _check_sobol(self, size: int) -> None:
        groups = [group for group in self._distribution.groups if not isinstance(group, Copula)]
        if groups:
            names = [self.entries.names[column] for group in groups for column in group.columns]
            raise ModelingError(
                f"Sobol points cannot be mapped to the multivariate distribution of {listed(names)}; only "
                "to a normal one. Use sampling='random', or marginals with correlation=."
            )
        if size > MOST_POINTS or len(self.entries) > MOST_DIMENSIONS:
            raise ModelingError(
                f"Sobol sampling allows {MOST_POINTS} samples of {MOST_DIMENSIONS} entries, not {size} of "
                f"{len(self.entries)}. Use sampling='random'."
            )


def sample_source(
    source: Any, size: Any, seed: Any, weights: Any, likelihood_ratios: Any, correlation: Any, sampling: Any
) -> DataSource | DrawnSource:
    size = None if size is None else whole_number(size, "size", least=1)
    if not isinstance(sampling, str | None) or sampling not in (None, "random", "sobol", "adaptive"):
        raise ModelingError(f"sampling={sampling!r} is unknown. Choose 'random', 'sobol' or 'adaptive'.")
    items = distribution_items(source)
    if items is None:
        data = DataSource(source, size, weights, likelihood_ratios)
        if sampling == "adaptive":
            raise ModelingError(
                "sampling='adaptive' draws new samples far out in the tail, and data have none to give. Fit "
                "distributions to them, or draw importance samples yourself and give likelihood_ratios=."
            )
        drawing = {"seed": seed, "correlation": correlation, "sampling": sampling == "sobol" or None}
        _refuse(drawing, "is for distributions, and data are used as they are. Leave it out.")
        return data
    _refuse(
        {"weights": weights, "likelihood_ratios": likelihood_ratios},
        "is for data, and draws from distributions are equally likely. Leave it out, or draw the samples "
        "yourself and give them as data.",
    )
    seed = _DEFAULT_SEED if seed is None else whole_number(seed, "seed", least=0)
    return DrawnSource(JointDistribution(items, correlation), size, seed, sampling)


def whole_number(value: Any, role: str, least: int) -> int:
    """Whole floats count, since sizes are written as 1e6."""
    number: Any = value
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not is_number or not least <= number < math.inf or number != int(number):
        raise ModelingError(f"{role}={value!r} cannot be used. Give a whole number, {least} or more.")
    return int(number)


@contextmanager
def errors_about(subject: str) -> Iterator[None]:
    """Start the message of any ModelingError with what it is about."""
    try:
        yield
    except ModelingError as error:
        error.args = (f"{subject}: {error}",)
        raise


def _refuse(arguments: dict[str, Any], reason: str) -> None:
    for role, value in arguments.items():
        if value is not None:
            raise ModelingError(f"{role}= {reason}")
