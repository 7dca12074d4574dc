"""Samples from delimited text: find the separator, then read in bulk where that is safe."""

from __future__ import annotations

import codecs
import io
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from pyomo_sborm.errors import FileFormatError
from pyomo_sborm.io.formats.cells import (
    SPACE,
    WHOLE_LINE,
    Line,
    Row,
    declared_separator,
    lines_of,
    row_of,
    split_cells,
    trimmed,
    without_quoted,
)
from pyomo_sborm.io.formats.decoding import read_text
from pyomo_sborm.io.formats.number_spelling import is_number
from pyomo_sborm.io.samples.columns import shown_decimal
from pyomo_sborm.io.samples.frame import SampleOptions
from pyomo_sborm.io.samples.table import HEAD_ROWS, SampleTable, summary_among

_COMMENT = re.compile(r"^[ \t]*#", re.MULTILINE)
# From 3.1 on, pandas always rounds exactly, and deprecates the option.
_EXACT_ROUNDING = (
    {} if tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1) else {"float_precision": "round_trip"}
)


def read_text_samples(path: Path, options: SampleOptions) -> pd.DataFrame:
    text = read_text(path, options.encoding)
    if text.startswith("# Created by Octave") and text.count("\n# name: ") > 1:
        raise FileFormatError("this is Octave's text format, with several variables. Use save -v7 instead.")
    lines = lines_of(text)
    head = list(islice(lines, HEAD_ROWS + (options.header or 0)))
    separator = options.separator or declared_separator(text) or _find_separator(head, options)
    rows = _rows(head, separator)
    table = SampleTable(rows, options, separator)
    if len(head) >= HEAD_ROWS:
        samples = table.sample_rows(rows)
        start = next(line for line in head if line.number == samples[0].number)
        frame = _read_in_bulk(path, text, start, table, samples, separator)
        if frame is not None:
            return frame
    return table.read(rows + _rows(lines, separator))


def _rows(lines: Iterable[Line], separator: str) -> list[Row]:
    return [row for line in lines if (row := row_of(line, separator)).cells]


def _find_separator(head: list[Line], options: SampleOptions) -> str:
    below_title = (line for line in head if line.number >= (options.header or 0))
    lines = [line for line in below_title if not line.is_comment and re.search(r"\w", line.text)]
    with_digits = [line for line in lines if re.search(r"(?<![^\W\d])\d", line.text)]
    wordless = [line for line in with_digits if not re.search(r"[^\W\deE]", line.text)]
    # In a short file, a title or header with digits could outvote the samples.
    samples = wordless if wordless[-1:] == with_digits[-1:] else with_digits
    later = [without_quoted(line.text) for line in samples[len(samples) // 2 :][-20:]]
    for separator in ";\t|":
        if 2 * sum(separator in text.strip(" ") for text in later) > len(later):
            # Tabs may only pad cells that commas or spaces separate.
            cells = [cell for text in later for cell in split_cells(text, separator)]
            if separator != "\t" or not any(cell.endswith(",") or _is_spaced(cell) for cell in cells):
                return separator
    if later and all(is_number(text.strip()) for text in later):
        return _separator_inside_numbers(lines, options)
    if 2 * sum("," in text for text in later) > len(later):
        has_decimal_commas = all(_is_spaced(text) and not re.search(r",\s|\s,|,\S*,", text) for text in later)
        return SPACE if has_decimal_commas else ","
    if any(len(cells := split_cells(text, SPACE)) > 1 and any(map(is_number, cells)) for text in later):
        return SPACE
    return "," if any("," in text for text in later) else WHOLE_LINE


def _is_spaced(text: str) -> bool:
    words = split_cells(text, SPACE)
    return len(words) > 1 and all(map(is_number, words)) and not is_number(text.strip())


def _separator_inside_numbers(lines: list[Line], options: SampleOptions) -> str:
    """Settle whether rows such as 12,5 or 1 250 are one number or two."""
    numbers = [line for line in lines if is_number(line.text.strip())]
    texts = [line.text.strip() for line in numbers]
    inner = next((mark for mark in (SPACE, ",") if any(mark in text for text in texts)), None)
    above = [line for line in lines if line.number < numbers[0].number]
    heading = split_cells(above[-1].text, inner) if inner and above else []
    in_every_row = inner is not None and all(inner in text for text in texts)
    if inner is None or (inner == SPACE and not in_every_row and len(heading) != 2):
        return WHOLE_LINE
    if inner == "," and options.decimal == ",":
        return WHOLE_LINE
    if len(heading) > 1 and (inner == "," or in_every_row):
        return inner
    if not in_every_row or (heading and above[-1].number + 1 == numbers[0].number):
        return WHOLE_LINE
    if options.names is not None:
        return WHOLE_LINE if len(options.names) == 1 else inner
    if inner == "," and options.decimal == ".":
        return inner
    raise FileFormatError(
        f"row {numbers[0].number}, column 1: {texts[0]!r} could be one number or two, like every row. "
        f"Pass separator={inner!r} for several columns, or separator=';' for one."
    )


def _read_in_bulk(
    path: Path, text: str, start: Line, table: SampleTable, head: list[Row], separator: str
) -> pd.DataFrame | None:
    """The frame that `table.read` would give, or None if anything from `start` on needs a closer look."""
    decimal = table.options.decimal
    if decimal is None:
        shown = {shown_decimal([row.cell(j) for row in head]) for j in table.wanted.values()} - {None}
        if len(shown) > 1 or (not shown and separator != "," and text.find(".", start.offset) >= 0):
            return None
        decimal = shown.pop() if shown else "."
    delimiter = ";" if separator == WHOLE_LINE else separator
    has_comments = text.find("#", start.offset) >= 0 and _COMMENT.search(text, start.offset)
    if has_comments or delimiter == decimal or not delimiter.isascii():
        return None
    width = len(head[0].cells) if separator == SPACE else without_quoted(start.text).count(delimiter) + 1
    numeric = list(table.wanted.values())
    for source, skipped in _sources(path, text, start, table.options.encoding):
        with suppress(ValueError):
            columns = pd.read_csv(
                source,
                sep=r"\s+" if delimiter == SPACE else delimiter,
                header=None,
                skiprows=skipped,
                dtype={j: float if j in numeric else str for j in range(width)},
                decimal=decimal,
                na_filter=False,
                skipinitialspace=True,
                compression=None,
                **_EXACT_ROUNDING,
            )
            break
    else:
        return None
    if columns.shape[1] != width or width < table.width:
        return None
    values = [columns[j].to_numpy(copy=True) for j in numeric]
    labels = [[trimmed(cell) for cell in columns[j].tolist()] for j in table.labels]
    if (
        not all(np.isfinite(column).all() for column in values)
        or any((columns[j] != "").any() for j in (*table.unused, *range(table.width, width)))
        or (separator == SPACE and width - 1 not in numeric and (columns[width - 1] == "").any())
        or any(summary_among(column) is not None for column in labels)
    ):
        return None
    return table.frame(values, labels)


def _sources(
    path: Path, text: str, start: Line, encoding: str | None
) -> Iterator[tuple[Path | io.BytesIO, int]]:
    """What pandas can read the samples from, with the lines to skip. It uses threads only on a path."""
    above = text[: start.offset]
    opening = (above + start.text).encode()
    with path.open("rb") as file:
        stored = file.read(2 * len(opening) + 3).removeprefix(codecs.BOM_UTF8).replace(b"\r\n", b"\n")
    quotes_may_span_lines = any('"' in without_quoted(line) for line in above.split("\n"))
    if encoding is None and stored.startswith(opening) and not quotes_may_span_lines:
        yield path, start.number - 1
    stream = io.BytesIO(text.encode())
    stream.seek(len(above.encode()))
    yield stream, 0
