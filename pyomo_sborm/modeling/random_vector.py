"""The model component that holds random quantities."""

from __future__ import annotations

import pickle
import sys
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from pyomo.core import Set, value
from pyomo.core.base.component import ComponentBase, ModelComponentFactory
from pyomo.core.base.param import IndexedParam, ParamData
from pyomo.core.base.units_container import units as unit_system
from pyomo.core.expr.numvalue import NumericValue

from pyomo_sborm.errors import ModelingError
from pyomo_sborm.evaluation.memory import require_memory
from pyomo_sborm.evaluation.sampling.distribution_pickle import pickled
from pyomo_sborm.evaluation.sampling.entry_names import EntryNames
from pyomo_sborm.evaluation.sampling.joint_distribution import is_distribution
from pyomo_sborm.evaluation.sampling.parameters import Readings, with_numbers
from pyomo_sborm.evaluation.sampling.sample_source import (
    DataSource,
    DrawnSource,
    errors_about,
    sample_source,
    whole_number,
)
from pyomo_sborm.evaluation.sampling.samples import Samples, Shared, pieces
from pyomo_sborm.modeling.frozen_entries import notice_reading
from pyomo_sborm.modeling.walking import distinct_nodes


class _UnknownEntry(ModelingError, KeyError):
    """Pyomo's look-ups expect a KeyError."""

    def __str__(self) -> str:
        return str(self.args[0])  # KeyError would put it in quotes


class _Uncopied(Shared):
    """An argument that `create_instance` passes on as it is, since it may be huge."""

    def __init__(self, argument: Any) -> None:
        self.argument = argument

    def __getstate__(self) -> dict[str, Any]:
        if _is_rule(self.argument):  # a rule may refer back to the model
            return super().__getstate__()
        return super().__getstate__() | {"argument": pickled(self.argument)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if isinstance(self.argument, bytes):
            self.argument = pickle.loads(self.argument)


class RandomEntry(ParamData):
    """One entry of a RandomVector. Its value is its mean."""

    __slots__ = ()
    is_random = True

    def __call__(self, exception: Any = True) -> Any:
        notice_reading(self, sys._getframe(1))
        return self._value

    def set_value(self, *args: Any, **kwargs: Any) -> None:
        self.parent_component()._refuse_change()

    clear = set_value

    def get_units(self) -> Any:
        vector = self.parent_component()
        return vector._entry_units.get(self.index(), vector.get_units())


@ModelComponentFactory.register("Random quantities, given by samples or distributions.")
class RandomVector(IndexedParam):
    """Named random quantities for limit states: `m.v[name]` stands in ordinary Pyomo expressions.

    Outside a reliability constraint an entry evaluates to its mean, or its median if it has no mean.
    Each argument but `doc` may be a rule, which is called with the block.

    Args:
        source: Data with a row per sample (a DataFrame, an array, or a mapping of names to arrays),
            or a mapping of names to distributions: SciPy's, a `gaussian_kde`, or those of OpenTURNS.
            A multivariate one takes a tuple of names. Memory-mapped data stay on disk; other data are copied.
        size: How many samples to draw. By default, enough for the smallest target that uses them.
        seed: Selects the draws, together with the vector's name. The default is 0.
        weights: Relative frequencies of the rows of data. They are scaled to sum to one.
        likelihood_ratios: For importance-sampled data: row n has probability ratio_n / N.
        correlation: The Pearson correlations of the entries themselves, as a matrix, a labelled
            DataFrame or `{(a, b): r}`. The distributions are joined by a Gaussian copula (Nataf).
        sampling: "random", "sobol" for scrambled Sobol points, or "adaptive" for weighted samples that
            follow each constraint's tail, of which `size` is the least number. With neither this nor
            `size`, targets below 4e-5 get adaptive samples, and others random ones.
        units: Pyomo units for all entries, or a mapping of names to units.
        doc: A description.

    Examples:
        >>> import pyomo.environ as pyo
        >>> import pyomo_sborm as sborm
        >>> m = pyo.ConcreteModel()
        >>> m.v = sborm.RandomVector({"load": sborm.lognormal(10, 2)}, size=1000, seed=1)
        >>> round(pyo.value(2 * m.v["load"]), 6)
        20.0
    """

    _ComponentDataClass = RandomEntry
    #: The names of components that have been warned of, and of variables that start at an entry's mean.
    _frozen_in: frozenset[str] = frozenset()
    _starts: frozenset[str] = frozenset()
    #: The mutable Params that the distributions were built from, with their values then.
    _parameter_readings: Sequence[tuple[Any, float]] = ()

    def __init__(
        self,
        source: Any,
        *,
        size: Any = None,
        seed: Any = None,
        weights: Any = None,
        likelihood_ratios: Any = None,
        correlation: Any = None,
        sampling: Any = None,
        units: Any = None,
        doc: str | None = None,
    ) -> None:
        super().__init__(Set(), mutable=True, doc=doc)
        self._arguments: dict[str, Any] = {
            "source": _Uncopied(source),
            "size": size,
            "seed": seed,
            "weights": _Uncopied(weights),
            "likelihood_ratios": _Uncopied(likelihood_ratios),
            "correlation": correlation,
            "sampling": sampling,
            "units": units,
        }
        self._built_source: DataSource | DrawnSource | None = None
        self._entry_units: dict[Hashable, Any] = {}
        # Holding these keeps their cache alive between solves.
        self._latest_samples: Samples | None = None

    @property
    def is_drawn(self) -> bool:
        """Whether the samples come from distributions rather than data."""
        return isinstance(self._source, DrawnSource)

    @property
    def fixed_size(self) -> int | None:
        """The number of samples, or None if that is left to the constraints that use them."""
        return self._source.size

    def column(self, name: Any) -> int:
        """The position of an entry among the vector's columns.

        Args:
            name: The entry's name.

        Examples:
            >>> import pyomo.environ as pyo
            >>> import pyomo_sborm as sborm
            >>> m = pyo.ConcreteModel()
            >>> m.v = sborm.RandomVector({"wind": [3.0, 5.0], "snow": [1.0, 0.0]})
            >>> m.v.column("snow")
            1
        """
        entries = self._source.entries
        if (column := entries.find(name)) is None:
            raise _UnknownEntry(f"{self._label} has no entry {name!r}. {entries.advice(name)}")
        return column

    def to_frame(self, size: int | None = None) -> pd.DataFrame:
        """A copy of the samples, with a row for each, without their weights.

        Args:
            size: How many samples, for a vector with no size of its own. By default, those it was last
                used with.

        Examples:
            >>> import pyomo.environ as pyo
            >>> import pyomo_sborm as sborm
            >>> m = pyo.ConcreteModel()
            >>> m.v = sborm.RandomVector({"wind": [3.0, 5.0], "snow": [1.0, 0.0]})
            >>> m.v.to_frame()["wind"].tolist()
            [3.0, 5.0]
        """
        with errors_about(self._label):
            if size is not None:
                size = whole_number(size, "size", least=1)
                if self.fixed_size not in (None, size):
                    raise ModelingError(f"it has {self.fixed_size} samples. Call to_frame() without a size.")
            elif self.fixed_size is None and self._latest_samples is not None:
                size = self._latest_samples.size
            if (size := size or self.fixed_size) is None:
                raise ModelingError("it has no size until a constraint is solved or evaluated. Pass size=.")
            require_memory(
                8 * size * len(self), f"to_frame() with size={size:,}", "Use a vector with a smaller size."
            )
            samples = self._source.samples(self.name, size)
        table = np.empty((samples.width, size))
        for start, stop in pieces(0, size, samples.block):
            table[:, start:stop] = samples.read(start, stop, np.arange(samples.width))
        names = pd.Index(self._source.entries.names, tupleize_cols=False)
        return pd.DataFrame(table.T, columns=names, copy=False)

    def construct(self, data: Any = None) -> None:
        if self._built_source is not None:
            return
        arguments = {role: self._resolved(argument) for role, argument in self._arguments.items()}
        with errors_about(self._label):
            if data:
                raise ModelingError("it takes no values from instance data. Give it a rule as its source.")
            units = arguments.pop("units")
            for role in ("size", "seed"):
                if isinstance(arguments[role], NumericValue):
                    arguments[role] = value(arguments[role])
            readings: Readings = []
            arguments["source"] = with_numbers(arguments["source"], readings)
            source = sample_source(**arguments)
            self._parameter_readings = [pair for pair in readings if not pair[0].is_constant()]
            self._set_units(units, source.entries)
        super().construct()
        names = source.entries.names
        if len({len(name) if isinstance(name, tuple) else 1 for name in names}) > 1:
            self._index_set._dimen = None
        self._index_set.update(names)
        for name, mean in zip(names, source.means.tolist()):
            entry = self._data[name] = RandomEntry(self)
            entry._index, entry._value = name, mean
        self._built_source, self._arguments = source, {}

    def display(self, prefix: str = "", ostream: Any = None) -> None:
        self.pprint(ostream=ostream, prefix=prefix)

    def __contains__(self, name: Any) -> bool:
        return self._built_source is not None and self._built_source.entries.find(name) is not None

    @property
    def _label(self) -> str:
        return f"RandomVector '{self.name}'"

    @property
    def _source(self) -> DataSource | DrawnSource:
        if self._built_source is None:
            raise ModelingError(
                f"{self._label} is not constructed. Add it to a ConcreteModel, or call create_instance()."
            )
        return self._built_source

    def _samples(self, size: int) -> Samples:
        with errors_about(self._label):
            self._latest_samples = self._source.samples(self.name, size)
        return self._latest_samples

    def _resolved(self, argument: Any) -> Any:
        argument = argument.argument if isinstance(argument, _Uncopied) else argument
        return argument(self.parent_block()) if _is_rule(argument) else argument

    def _set_units(self, units: Any, entries: EntryNames) -> None:
        if isinstance(units, Mapping):
            self._entry_units = {
                entries.names[entries.column(name, "units=")]: _checked_units(unit)
                for name, unit in units.items()
            }
        else:
            self._units = _checked_units(units)

    def _validate_index(self, index: Any) -> Any:
        if index not in self:
            try:
                return super()._validate_index(index)  # slices
            except KeyError:
                pass
        return self._source.entries.names[self.column(index)]

    def _refuse_change(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise ModelingError(
            f"The entries of {self._label} cannot be changed: limit states use its samples, not its values. "
            "Shift or scale an entry with a mutable Param, or build a new vector for other samples."
        )

    __setitem__ = __delitem__ = store_values = set_default = clear = _refuse_change

    def _pprint(self) -> tuple[Any, ...]:
        source = self._built_source
        headers: list[tuple[str, Any]] = [("Size", len(self))]
        if source is not None:
            headers += [("Samples", source.size or "automatic"), ("Source", source.describe())]
        if self._units is not None:
            headers.append(("Units", str(self._units)))
        if self._entry_units:
            return headers, self._data.items(), ("Mean", "Units"), lambda _, e: [e.value, str(e.get_units())]
        return headers, self._data.items(), ("Mean",), lambda _, entry: [entry.value]


def _is_rule(argument: Any) -> bool:
    """Params, units and many of SciPy's objects are callable too."""
    if not callable(argument) or isinstance(argument, (NumericValue, ComponentBase, type)):
        return False
    return not is_distribution(argument) and not type(argument).__module__.startswith("scipy.")


def _checked_units(units: Any) -> Any:
    if units is not None and not isinstance(units, NumericValue):
        raise ModelingError(f"units= has {units!r}. Give Pyomo units, such as pyo.units.kN.")
    return None if units is None else unit_system.get_units(units)


def first_random_entry(expression: Any) -> Any:
    return next((node for node in distinct_nodes(expression) if isinstance(node, RandomEntry)), None)
