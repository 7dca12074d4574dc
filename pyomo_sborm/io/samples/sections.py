"""Tell apart the tables of one file or sheet, and the notes below them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import NamedTuple

import pandas as pd

from pyomo_sborm.errors import FileFormatError
from pyomo_sborm.io.formats.cells import Row
from pyomo_sborm.io.formats.number_spelling import is_date, is_missing, is_number


class Section(NamedTuple):
    """A table lies from row `first` to just before row `end`, and notes from row `footer` on."""

    first: int
    end: float
    footer: float


def choose_section(
    paragraphs: Iterable[list[Row]], table: object, header: int | None, option: Callable[[int], object]
) -> Section:
    """The table with the number or title `table`. `option` gives the value of table= for a number.

    Empty rows part the `paragraphs`, of which the top rows suffice. A table ends where one opens with text.
    """
    tables, footer = _split(paragraphs)
    starts = [1, *(first for first, _ in tables[1:])]
    sections = [Section(first, end, footer) for first, end in zip(starts, [*starts[1:], footer])]
    titles = [rows[0].spaced_text.strip() or ",".join(rows[0].cells) if rows else "" for _, rows in tables]
    if table is None and (len(tables) == 1 or (header or 0) >= starts[-1]):
        return sections[-1]
    chosen = [k for k, title in enumerate(titles) if str(table) in (title, str(k + 1))]
    if table is not None and len(chosen) == 1:
        if header and not starts[chosen[0]] <= header < sections[chosen[0]].end:
            raise FileFormatError(
                f"row {header} is not in that table. Count header= from the top of the file."
            )
        return sections[chosen[0]]
    problem = f"there are {len(tables)} tables" if table is None else f"{table!r} is not one table"
    choices = (
        f"table={option(k + 1)!r} for {titles[k][:60]!r} (row {starts[k]})" for k in range(len(tables))
    )
    raise FileFormatError(f"{problem}. Pass {', or '.join(choices)}.")


def with_footer(frame: pd.DataFrame, footer: list[str]) -> pd.DataFrame:
    if notes := list(filter(None, footer)):
        frame.attrs["notes"] = [*frame.attrs.get("notes", ()), *notes]
    return frame


def _split(paragraphs: Iterable[list[Row]]) -> tuple[list[tuple[int, list[Row]]], float]:
    """Where each table starts, with its rows other than comments, and where the footer starts."""
    parts: list[tuple[int, list[Row]]] = [(1, [])]
    width = 0  # Of the latest row of numbers.
    has_numbers = False
    for paragraph in paragraphs:
        rows = [row for row in paragraph if not row.is_comment]
        if has_numbers and rows and _is_text(rows[0], width):
            parts.append((paragraph[0].number, []))
            has_numbers = False
        parts[-1][1].extend(rows)
        if last := next((row for row in reversed(rows) if _holds_numbers(row, width)), None):
            width, has_numbers = len(last.cells), True
    footer, notes = parts.pop() if len(parts) > 1 and not has_numbers else (math.inf, [])
    first = next((k for k, (_, rows) in enumerate(parts) if _is_table(rows)), len(parts))
    if first == len(parts) and any(len(row.cells) > 1 for row in notes):
        footer = math.inf  # Below keys and values, this may be a header.
    return [(1, [row for _, rows in parts[: first + 1] for row in rows]), *parts[first + 1 :]], footer


def _holds_numbers(row: Row, width: int) -> bool:
    if row.spaced_text and len(row.cells) != width:  # A sentence may hold a year.
        return 2 * sum(map(is_number, row.cells)) > len(row.cells)
    return any(map(is_number, row.cells))


def _is_text(row: Row, width: int) -> bool:
    filled = [cell for cell in row.cells if cell]
    return not (_holds_numbers(row, width) or is_date(filled[0]) or any(map(is_missing, filled)))


def _is_table(rows: list[Row]) -> bool:
    """Whether these are more than the keys and values that often stand above a table."""
    has_header = False
    for upper, row in pairwise(rows):
        if not _holds_numbers(upper, 0):
            has_header |= len(upper.cells) > 1
        elif len(upper.cells) == len(row.cells) and (count := sum(map(is_number, row.cells))):
            start = next(filter(None, row.cells))
            if is_number(start) or is_date(start) or (has_header and count > 1):
                return True
    return False
