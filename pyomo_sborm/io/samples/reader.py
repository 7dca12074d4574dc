"""Read a table of samples from a file."""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterable, Mapping
from itertools import groupby
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from pyomo_sborm.errors import FileFormatError, ModelingError
from pyomo_sborm.io.formats.cells import Row, check_text_options
from pyomo_sborm.io.formats.file_kind import errors_naming, file_kind, refuse_unused_options
from pyomo_sborm.io.formats.matlab import read_matlab
from pyomo_sborm.io.formats.number_spelling import is_number
from pyomo_sborm.io.formats.workbook import read_sheet, refuse_uncomputed
from pyomo_sborm.io.samples.arrays import load_npz, read_npy, read_parquet, read_variables
from pyomo_sborm.io.samples.frame import SampleOptions
from pyomo_sborm.io.samples.gaps import Codes, Gaps
from pyomo_sborm.io.samples.sections import choose_section, with_footer
from pyomo_sborm.io.samples.table import HEAD_ROWS, SampleTable
from pyomo_sborm.io.samples.text import read_text_samples

_USABLE_OPTIONS = {
    "text": {"header", "separator", "encoding", "table"},
    "xlsx": {"header", "table"},
    "npy": {"memory_map"},
    "npz": {"table"},
    "mat": {"table"},
    "parquet": set(),
}


def read_samples(
    path: str | os.PathLike[str],
    *,
    columns: Iterable[Hashable] | None = None,
    names: Iterable[Hashable] | None = None,
    missing: Codes | Mapping[Any, Codes] | None = None,
    gaps: Literal["error", "drop"] = "error",
    table: str | int | tuple[str, int | str] | None = None,
    header: int | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    memory_map: bool = False,
) -> pd.DataFrame:
    """Read samples, one in a row, from delimited text, EPW, .xlsx, Parquet, .npy, .npz or MATLAB .mat.

    Every column of the result holds finite numbers. Labels and timestamps become its index, a row of
    units becomes `attrs["units"]`, and text around the table `attrs["notes"]`. Whatever is missing or
    ambiguous raises a `FileFormatError` that names the place and the option that settles it. A repeated
    code such as 999, far from the other values of its column, gives a `ModelingWarning`.

    Args:
        path: The file. Its content decides the format.
        columns: The names of the columns to keep, in the order wanted.
        names: A name for each column of numbers, in place of the file's or of 0, 1, 2...
        missing: A number or word that stands for a missing value, a list of them, or a mapping from
            names of columns to those. Such cells are gaps, like empty ones.
        gaps: "drop" leaves out each row with a gap in a kept column. Their number is logged, and
            stored in `attrs["dropped"]`.
        table: The worksheet, .npz array or MATLAB variable that holds the samples. For text with
            several tables, the number of one, from 1, or its title; for such a sheet, (sheet, number).
        header: The row of the names, counted from 1, or False if there is none.
        separator: The character between cells. " " means any run of spaces and tabs.
        decimal: The decimal mark, "." or ",".
        encoding: The encoding of text that has no byte-order mark.
        memory_map: Leave a .npy file on disk. The result is then a read-only view of it.

    Examples:
        >>> from pathlib import Path
        >>> import pyomo_sborm as sborm
        >>> _ = Path("loads.csv").write_text('''wind,snow
        ... 3.5,1.0
        ... 4.5,0.5''')
        >>> sborm.read_samples("loads.csv")["wind"].tolist()
        [3.5, 4.5]
        >>> sborm.read_samples("loads.csv", missing={"snow": 0.5}, gaps="drop").attrs["dropped"]
        1
    """
    file = Path(path).expanduser()
    with errors_naming(file):
        check_text_options(header, separator)
        if decimal not in (None, ".", ","):
            raise ModelingError(f"decimal={decimal!r} is not a decimal mark. Pass '.' or ','.")
        options = SampleOptions(
            file,
            _listed("columns", columns),
            _listed("names", names),
            table,
            header,
            separator,
            decimal,
            encoding,
            Gaps(missing, gaps, memory_map),
        )
        kind = file_kind(file)
        if kind == "xml":
            raise FileFormatError("this is XML or HTML, not a table of samples. Save it as CSV or .xlsx.")
        refuse_unused_options(
            kind,
            _USABLE_OPTIONS[kind],
            table=table,
            header=header,
            separator=separator,
            encoding=encoding,
            memory_map=memory_map or None,
        )
        if kind == "text":
            return read_text_samples(options)
        if kind == "xlsx":
            return _read_workbook(file, options)
        if kind == "parquet":
            return read_parquet(file, options)
        if kind == "npy":
            return read_npy(file, options, memory_map)
        return read_variables(load_npz(file) if kind == "npz" else read_matlab(file), options)


def _listed(option: str, names: Iterable[Hashable] | None) -> list[Hashable] | None:
    if names is None:
        return None
    listed: list[Hashable] = (
        list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    )
    if not listed or not all(isinstance(n, Hashable) for n in listed) or len(set(listed)) < len(listed):
        raise ModelingError(f"{option}={listed!r} must list one or more names, each once.")
    return listed


def _read_workbook(path: Path, options: SampleOptions) -> pd.DataFrame:
    sheet, choice = (
        options.table
        if isinstance(options.table, tuple) and len(options.table) == 2
        else (options.table, None)
    )
    title, rows = read_sheet(path, sheet, _holds_samples)
    try:
        runs = groupby(enumerate(rows), lambda item: item[1].number - item[0])
        tops = ([row for _, row in run][:HEAD_ROWS] for _, run in runs)
        section = choose_section(tops, choice, options.header, lambda number: (title, number))
        footer = [" ".join(filter(None, row.cells)) for row in rows if row.number >= section.footer]
        rows = [row for row in rows if section.first <= row.number < section.end]
        if options.columns is None:
            refuse_uncomputed(rows)
        table = SampleTable(rows[: HEAD_ROWS + (options.header or 0)], options, None)
        refuse_uncomputed(rows, set(table.wanted.values()))
        return with_footer(table.read(rows), footer)
    except FileFormatError as error:
        raise FileFormatError(f"sheet {title!r}, {error}") from None


def _holds_samples(title: str, rows: list[Row]) -> bool:
    return sum(any(map(is_number, row.cells)) for row in rows[:HEAD_ROWS]) > 1
