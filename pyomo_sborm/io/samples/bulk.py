"""Long tables of text, in blocks: pandas reads the plain ones, and only the others go cell by cell."""

from __future__ import annotations

import io
import os
import re
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import chain

import numpy as np
import pandas as pd

from pyomo_sborm.io.formats.cells import (
    SPACE,
    WHOLE_LINE,
    Line,
    Row,
    lines_of,
    rows_of,
    trimmed,
    without_quoted,
)
from pyomo_sborm.io.samples.columns import shown_decimal
from pyomo_sborm.io.samples.table import Parsed, SampleTable

# In characters: enough to hide the cost of a call to pandas, yet quick to read cell by cell.
_BLOCK = 1 << 18
_USUAL_GAPS = ["NaN", "nan", "NA", "N/A", "n/a", "#N/A", "null", "NULL", "None", "-"]
_COMMENT = re.compile(r"^[ \t]*#", re.MULTILINE)
_EMPTY_CELLS = re.compile(r"^[ \t]*[^\w\s][^\w\n]*$|^ *\t[ \t]*$", re.MULTILINE)
# From 3.1 on, pandas always rounds exactly, and deprecates the option.
_EXACT_ROUNDING = (
    {} if tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1) else {"float_precision": "round_trip"}
)


def read_in_bulk(
    text: str, head: list[Line], table: SampleTable, samples: list[Row], separator: str
) -> pd.DataFrame | None:
    """The frame that `table.read` would give, or None if only all cells together settle their spelling."""
    start = next(line for line in head if line.number == samples[0].number)
    decimal = table.options.decimal
    if decimal is None:
        shown = {shown_decimal([row.cell(j) for row in samples]) for j in table.wanted.values()} - {None}
        if len(shown) > 1 or (not shown and separator != "," and text.find(".", start.offset) >= 0):
            return None
        decimal = shown.pop() if shown else "."
    delimiter = ";" if separator == WHOLE_LINE else separator
    if delimiter == decimal or not delimiter.isascii():
        return None

    def rows_in(block: tuple[int, slice]) -> list[Row]:
        return table.sample_rows(rows_of(lines_of(text[block[1]], block[0]), separator))

    def row_at(index: int) -> Row:
        k = int(np.searchsorted(ends, index, side="right"))
        return rows_in(blocks[k])[index - ends[k]]

    # A call to pandas also costs for each column, so wide tables get as many rows as narrow ones.
    blocks = list(_blocks(text, start, max(_BLOCK, 4 * (head[-1].offset - start.offset))))
    parts: list[Parsed] = []
    doubtful = re.compile("[%,]" if decimal == "." else "[%.]")
    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, 8))
    try:
        plain = pool.map(lambda block: _plain(text[block[1]], table, delimiter, str(decimal)), blocks)
        for block, part in zip(blocks, plain):
            if part is None:
                rows = rows_in(block)
                if any(doubtful.search(row.cell(j)) for row in rows for j in table.wanted.values()):
                    return None
                part = table.parse(rows, decimal)
            parts.append(part)
    finally:
        pool.shutdown(cancel_futures=True)
    ends = np.cumsum([len(values) for values, _ in parts])
    labels = [list(chain.from_iterable(part[k] for _, part in parts)) for k in range(len(table.labels))]
    return table.frame(np.concatenate([values.T for values, _ in parts], axis=1).T, labels, row_at)


def _blocks(text: str, start: Line, size: int) -> Iterator[tuple[int, slice]]:
    """Runs of whole records, each with the number of its first row."""
    number, offset = start.number, start.offset
    while offset < len(text):
        end = text.find("\n", offset + size) + 1 or len(text)
        quotes = text.count('"', offset, end)
        while quotes % 2 and end < len(text):
            line, end = end, text.find("\n", end) + 1 or len(text)
            quotes += text.count('"', line, end)
        yield number, slice(offset, end)
        number, offset = number + text.count("\n", offset, end), end


def _plain(block: str, table: SampleTable, delimiter: str, decimal: str) -> Parsed | None:
    """What `table.parse` would give, or None if anything in the block needs a closer look."""
    if "#" in block and _COMMENT.search(block):
        return None
    first = without_quoted(block.lstrip("\n").partition("\n")[0])
    width = len(first.split()) if delimiter == SPACE else first.count(delimiter) + 1
    # Between spaces, an empty cell is one too few, and the others may have shifted.
    gaps = _USUAL_GAPS if delimiter == SPACE else ["", *_USUAL_GAPS]
    numeric = {j: [*gaps, *table.options.gaps.words(name)] for name, j in table.wanted.items()}
    try:
        columns = pd.read_csv(
            io.BytesIO(block.encode()),
            sep=r"\s+" if delimiter == SPACE else delimiter,
            header=None,
            dtype={j: float if j in numeric else object for j in range(width)},
            decimal=decimal,
            na_values=numeric,
            keep_default_na=False,
            skipinitialspace=True,
            low_memory=False,
            **_EXACT_ROUNDING,
        )
    except ValueError:
        return None
    if columns.shape[1] != width or width < table.width or (delimiter == SPACE and width != table.width):
        return None
    values = columns[list(numeric)].to_numpy()
    if (
        any(any(columns[j].to_numpy()) for j in (*table.unused, *range(table.width, width)))
        or (delimiter == SPACE and width - 1 not in numeric and not all(columns[width - 1].to_numpy()))
        or np.isinf(values).any()
        or (np.isnan(values).all(axis=1).any() and _EMPTY_CELLS.search(block))
    ):
        return None
    trim = str.strip if block.isascii() and '"' not in block else trimmed
    return values, [list(map(trim, columns[j].tolist())) for j in table.labels]
