"""Samples from the typed formats: .npy, .npz, MATLAB and Parquet."""

from __future__ import annotations

import zipfile
from collections.abc import Hashable, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyomo_sborm.errors import FileFormatError, ModelingError
from pyomo_sborm.io.formats.file_kind import damage_reported, import_reader
from pyomo_sborm.io.formats.matlab import Variable
from pyomo_sborm.io.samples.columns import TextColumn, holds_labels, parse_columns
from pyomo_sborm.io.samples.frame import SampleOptions, column_index, labelled
from pyomo_sborm.io.samples.gaps import without_gaps
from pyomo_sborm.io.samples.table import HEAD_ROWS

_PICKLED = "an array of Python objects, which are never unpickled (save it with a numeric dtype)"
# In characters. NumPy's own limit, which bounds the cost of parsing, is passed by a few hundred fields.
_LONGEST_HEADER = 10_000_000


def read_npy(path: Path, options: SampleOptions, memory_map: bool) -> pd.DataFrame:
    array = _load_array(path, mmap_mode="r" if memory_map else None)
    if memory_map and isinstance(array, np.ndarray):
        types = [array.dtype[field] for field in array.dtype.names or ()] or [array.dtype]
        if not all(dtype.isnative for dtype in types) or array.dtype.kind in "US":
            raise ModelingError(
                f"data of type {array.dtype} must be converted, so they cannot stay on disk. "
                "Save them as native floats, or leave memory_map= out."
            )
    return _from_array("the array", array, options)


def load_npz(path: Path) -> dict[str, Variable]:
    with damage_reported(".npz file"), zipfile.ZipFile(path) as archive:
        return {name.removesuffix(".npy"): _load_array(archive.open(name)) for name in archive.namelist()}


def _load_array(source: Any, mmap_mode: Any = None) -> Variable:
    with damage_reported("NumPy file"):
        try:
            return np.load(source, mmap_mode=mmap_mode, allow_pickle=False, max_header_size=_LONGEST_HEADER)
        except ValueError as error:
            if "object" in str(error).lower():
                return _PICKLED
            raise


def read_parquet(path: Path, options: SampleOptions) -> pd.DataFrame:
    parquet = import_reader("pyarrow.parquet", "Parquet files")
    # Given a name with a colon, pyarrow would take it for a URI.
    with import_reader("pyarrow", "Parquet files").OSFile(str(path)) as file, damage_reported("Parquet file"):
        stored = parquet.ParquetFile(file).read(use_pandas_metadata=True).to_pandas()
    has_index = stored.index.names != [None] or not stored.index.equals(pd.RangeIndex(len(stored)))
    levels = range(stored.index.nlevels if has_index else 0)
    labels = [(stored.index.names[k], stored.index.get_level_values(k)) for k in levels]
    columns = [(name, _from_series(series)) for name, series in stored.items()]
    return _from_columns(columns, options, labels)


def _from_series(series: pd.Series) -> Any:
    if series.dtype.kind in "mM":
        return series.array
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = pd.Series(np.asarray(series), name=series.name)
    if series.dtype.kind in "biuf":
        if not series.hasnans:
            return series.to_numpy(copy=True)
        # Widening single precision would change the codes in missing=.
        return series.to_numpy(
            f"f{series.dtype.itemsize}" if series.dtype.kind == "f" else float, True, np.nan
        )
    filled = series.dropna()
    if len(filled) and isinstance(filled.iloc[0], (np.ndarray, list, dict)):
        return series.to_numpy()
    if len(filled) and isinstance(filled.iloc[0], Decimal):
        return series.to_numpy(dtype=float, na_value=np.nan)
    return series.to_numpy(dtype=object, na_value="").astype(str)


def read_variables(variables: dict[str, Variable], options: SampleOptions) -> pd.DataFrame:
    """The table among the named arrays of an .npz or MATLAB file."""
    table = None if options.table is None else str(options.table)
    if table in variables:
        return _from_array(repr(table), variables[str(table)], options)
    if table is not None:
        fields = {name: value for name, value in variables.items() if name.startswith(f"{table}.")}
        if not fields:
            raise FileFormatError(f"there is no {table!r}. Choose table= from {_listed(variables)}.")
        variables = fields
    variables = _without_shared_struct(variables)
    if options.columns and options.names is None and all(name in variables for name in options.columns):
        variables = {str(name): variables[str(name)] for name in options.columns}
    # Beside the samples, single values are settings such as a seed or a title.
    settings = {n: v for n, v in variables.items() if isinstance(v, np.ndarray) and v.size <= 1}
    if len(settings) == len(variables) or (options.columns and set(settings) & set(options.columns)):
        settings = {}
    frame = _from_several({n: v for n, v in variables.items() if n not in settings}, options)
    if settings:
        frame.attrs["notes"] = [f"{name} = {value.squeeze()}" for name, value in settings.items()]
    return frame


def _without_shared_struct(variables: dict[str, Variable]) -> dict[str, Variable]:
    tables = [name for name, value in variables.items() if np.size(value) > 1]
    prefixes = {name.rpartition(".")[0] for name in tables}
    prefix = f"{prefixes.pop()}." if len(prefixes) == 1 else ""
    short = {name.removeprefix(prefix): value for name, value in variables.items()}
    return short if len(short) == len(variables) else variables


def _from_several(variables: dict[str, Variable], options: SampleOptions) -> pd.DataFrame:
    arrays = {name: value for name, value in variables.items() if isinstance(value, np.ndarray)}
    if not variables:
        raise FileFormatError("the file holds no arrays. Save the samples in it.")
    if len(variables) == 1 and not (arrays and _is_vector(*arrays.values())):
        [(name, value)] = variables.items()
        return _from_array(repr(name), value, options)
    if len(arrays) == len(variables):
        if all(map(_is_vector, arrays.values())) and len({array.size for array in arrays.values()}) == 1:
            return _from_columns([(name, array.ravel()) for name, array in arrays.items()], options, [])
        texts = [array for array in arrays.values() if array.dtype.kind in "US" and array.ndim == 1]
        matrices = [name for name, array in arrays.items() if array.ndim == 2]
        if len(arrays) == 2 and texts and matrices and len(texts[0]) in arrays[matrices[0]].shape:
            matrix, headings = arrays[matrices[0]], texts[0].astype(str).tolist()
            if len(headings) == matrix.shape[1]:
                return _from_columns(list(zip(headings, matrix.T)), options, [])
    raise FileFormatError(
        f"the arrays do not form one table: {_listed(variables)}. Choose a matrix or struct with table=, "
        "or vectors of one length with columns=."
    )


def _is_vector(array: np.ndarray) -> bool:
    return not array.dtype.names and (array.ndim <= 1 or array.shape[1:] == (1,))


def _listed(variables: dict[str, Variable]) -> str:
    return "; ".join(f"{n!r}, {v if isinstance(v, str) else v.shape}" for n, v in variables.items())


def _from_array(description: str, array: Variable, options: SampleOptions) -> pd.DataFrame:
    if isinstance(array, str):
        raise FileFormatError(f"{description} is {array}.")
    if array.dtype.names and array.ndim == 1:
        return _from_columns([(field, array[field]) for field in array.dtype.names], options, [])
    if array.ndim not in (1, 2) or array.dtype.names or not array.size:
        raise FileFormatError(
            f"{description} has shape {array.shape}. Save a row for each sample and a column for each entry."
        )
    matrix = array[:, None] if array.ndim == 1 else array
    rows, width = matrix.shape
    if options.names is not None and len(options.names) == rows != width:
        matrix = matrix.T
    elif options.names is None and width >= 100 and width > 10 * rows:
        raise FileFormatError(
            f"{description} has {rows} rows and {width} columns, so its samples may lie in the columns. "
            f"Pass names= with {rows} names if they do, or names=range({width})."
        )
    if options.columns is not None or matrix.dtype.kind not in "biuf" or not matrix.dtype.isnative:
        return _from_columns(list(enumerate(matrix.T)), options, [])
    names = list(options.choose(range(matrix.shape[1])))
    frame = pd.DataFrame(matrix, columns=column_index(names), copy=False)
    return _complete(frame, list(np.asarray(matrix).T), range(len(names)), options)


def _from_columns(
    columns: list[tuple[Hashable, Any]], options: SampleOptions, labels: list[tuple[Hashable, Any]]
) -> pd.DataFrame:
    numeric = []
    words = options.gaps.all_words
    for position, (name, column) in enumerate(columns):
        if not len(column):
            raise FileFormatError(f"column {position + 1} ({name!r}) has no rows. Save the samples again.")
        if column.dtype.kind in "mM":
            labels = [*labels, (name, column)]
        elif (
            column.dtype.kind in "US" and column.ndim == 1 and holds_labels(_texts(column[:HEAD_ROWS]), words)
        ):
            labels = [*labels, (name, _texts(column))]
        else:
            numeric.append(position)
    chosen = options.choose([columns[position][0] for position in numeric])
    positions = [numeric[k] for k in chosen.values()]
    values = [_numbers(columns[j][1], j, name, options) for name, j in zip(chosen, positions)]
    frame = pd.DataFrame(dict(enumerate(values)), copy=False)
    frame.columns = column_index(chosen)
    return _complete(labelled(frame, labels), values, positions, options)


def _texts(column: np.ndarray) -> list[str]:
    cells = column.tolist()
    return [(c.decode(errors="backslashreplace") if isinstance(c, bytes) else c).strip() for c in cells]


def _numbers(column: np.ndarray, position: int, name: Hashable, options: SampleOptions) -> np.ndarray:
    if column.ndim != 1 or column.dtype.kind not in "biufUS":
        found = "complex numbers" if column.dtype.kind == "c" else "several values in each row"
        raise FileFormatError(
            f"column {position + 1} ({name!r}) holds {found}. Split it into columns of real numbers, "
            "or leave it out with columns=."
        )
    if column.dtype.kind in "US":
        text = TextColumn(position, name, _texts(column), range(1, len(column) + 1), options.gaps.words(name))
        return parse_columns([text], options.decimal, None)[0]
    return column.astype(column.dtype.newbyteorder("="), copy=False)


def _complete(
    frame: pd.DataFrame, columns: list[np.ndarray], positions: Sequence[int], options: SampleOptions
) -> pd.DataFrame:
    def describe(row: int, k: int) -> str:
        return f"row {row + 1}, column {positions[k] + 1} ({list(frame)[k]!r}) holds {columns[k][row]!s}"

    return without_gaps(frame, columns, options.gaps, describe, options.path)
