"""Takes named columns of numbers out of the containers that users keep data in."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pyomo_sborm.errors import ModelingError, warn_of_slip

DISTRIBUTIONS = "A distribution may be one of SciPy's, a scipy.stats.gaussian_kde, or one of OpenTURNS."
_SOURCES = f"Give a DataFrame, a 2-D array, or a mapping of names to arrays or distributions. {DISTRIBUTIONS}"


def named_items(source: Any) -> list[tuple[Any, Any]]:
    """Each name in the source with what it holds, which is not looked at."""
    if isinstance(source, (pd.DataFrame, Mapping)):
        return list(source.items())
    if isinstance(source, pd.Series):
        return [(0 if source.name is None else source.name, source)]
    if isinstance(source, (str, os.PathLike)):
        raise ModelingError(
            f"{source!r} is a path or text, not samples. Read a file with read_samples(path)."
        )
    if not isinstance(source, (list, tuple, range)) and not hasattr(source, "__array__"):
        raise ModelingError(f"a {type(source).__name__} cannot be used as samples. {_SOURCES}")
    table = _as_array(source, "the table")
    if table.dtype.names:
        return [(name, table[name]) for name in table.dtype.names]
    if table.ndim not in (1, 2):
        raise ModelingError(
            f"the array has {table.ndim} dimensions. Give a row per sample, a column per entry."
        )
    return [(0, table)] if table.ndim == 1 else list(enumerate(table.T))


def numeric_column(values: Any, label: str) -> NDArray[Any]:
    """A 1-D array of real numbers, with NaN for what is missing. Numeric arrays are not copied."""
    array = _as_array(values, label)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        found = f"has shape {array.shape}" if array.ndim else f"is a single {type(values).__name__}"
        is_unknown = not array.ndim and array.dtype == object and values is not None
        raise ModelingError(
            f"{label} {found}. Give a list or 1-D array with one number per sample."
            + (f" Distributions go in the source of a RandomVector. {DISTRIBUTIONS}" if is_unknown else "")
        )
    if not len(array):
        raise ModelingError(f"{label} is empty. Give at least one sample.")
    if isinstance(array, np.ma.MaskedArray):
        missing = np.ma.getmaskarray(array)
        return np.where(missing, np.nan, numeric_column(array.data, label)) if missing.any() else array.data
    if array.dtype.kind in "biuf":
        return array
    return np.array([_number(value, label, row) for row, value in enumerate(array)], np.float64)


def check_same_order(columns: Iterable[tuple[str, Any]]) -> None:
    """Rows are paired by position, so pandas labels that pair them differently are a mistake."""
    indexes = [(label, values.index) for label, values in columns if isinstance(values, pd.Series)]
    # Compared with real labels, if there are any: a default index only counts the rows.
    indexes.sort(key=lambda item: _is_default(item[1]))
    remedy = "Align them with pd.concat(..., axis=1, join='inner') or .reindex(), or pass .to_numpy()"
    remedy += " to pair the rows by position."
    doubtful = []
    for label, index in indexes[1:]:
        first_label, first = indexes[0]
        if index.equals(first):
            continue
        index, first = index.to_flat_index(), first.to_flat_index()
        is_shared = index.isin(first)
        if is_shared.all() and first.isin(index).all():
            raise ModelingError(f"{label} has the row labels of {first_label} in another order. {remedy}")
        if is_shared.any() and not _is_default(index) and not index[is_shared].equals(first[is_shared]):
            raise ModelingError(f"{label} has some row labels of {first_label} in other rows. {remedy}")
        if is_shared.any() or not _is_default(index):
            doubtful.append(label)
    if doubtful:
        warn_of_slip(f"In a RandomVector, {doubtful[0]} has other row labels than {indexes[0][0]}. {remedy}")


def _is_default(index: pd.Index) -> bool:
    return isinstance(index, pd.RangeIndex) and (index.start, index.step) == (0, 1)


def _as_array(values: Any, label: str) -> NDArray[Any]:
    try:
        array = values if isinstance(values, np.ma.MaskedArray) else np.asarray(values)
    except ValueError as error:
        raise ModelingError(
            f"the rows of {label} differ in length. Give every sample every entry."
        ) from error
    if array.dtype.kind in "US" and isinstance(values, (list, tuple)):
        return np.array(values, object)  # one string must not turn its neighbors into text
    return array


def _number(value: Any, label: str, row: int) -> float:
    if isinstance(value, (Real, Decimal, np.bool_)) and not isinstance(value, np.timedelta64):
        return float(value)
    if value is None or value is pd.NA:
        return np.nan
    shown = f"the text {str(value)!r}" if isinstance(value, str) else repr(value)
    raise ModelingError(
        f"{label} has {shown} in row {row} (counting from 0). Convert it to real numbers, or leave it out."
    )
