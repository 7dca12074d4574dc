"""Samples from rows of cells, of a text file or a worksheet."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from pyomo_sborm.errors import FileFormatError
from pyomo_sborm.io.formats.cells import Row
from pyomo_sborm.io.formats.number_spelling import is_missing
from pyomo_sborm.io.samples.columns import TextColumn, holds_labels, parse_columns
from pyomo_sborm.io.samples.frame import SampleOptions, column_index, labelled
from pyomo_sborm.io.samples.gaps import without_gaps
from pyomo_sborm.io.samples.layout import Layout, find_layout

#: The layout, and which columns hold labels, are settled by this many rows.
HEAD_ROWS = 500

_SUMMARY = re.compile(
    r"(grand )?totals?|sum|summe|mean|mittelwert|moyenne|average|avg|median|min(imum)?|max(imum)?|count"
    r"|std?\.? ?(dev\.?)?|standard deviation|variance|c\.?o\.?v\.?",
    re.IGNORECASE,
)
_INDEX_HEADINGS = ("", "Unnamed: 0")

#: The wanted columns as a matrix, with NaN for gaps, and the cells of each column of labels.
Parsed = tuple[np.ndarray, list[list[str]]]


class SampleTable:
    """What each column of a table is, as its first rows show."""

    def __init__(
        self, head: list[Row], options: SampleOptions, separator: str | None, layout: Layout | None = None
    ) -> None:
        self.options = options
        self.separator = separator
        self.layout = layout or find_layout(head, options.header, options.gaps.all_words)
        header = self.layout.header
        self._first: Row | None = None
        samples = self.sample_rows(head)
        self._first = samples[0]
        if (
            header
            and options.names is not None
            and header.spaced_text
            and len(header.cells) > len(samples[0].cells)
        ):
            header = None  # Spaces inside its names have split them.
        self.width = max(len(row.cells) for row in (*samples, header or samples[0]))
        self.labels: dict[int, str | None] = {}
        self.unused: list[int] = []
        found: dict[int, Hashable] = {}
        text: dict[str, str] = {}
        for position in range(self.width):
            heading = header.cell(position) if header else ""
            cells = [row.cell(position) for row in samples]
            is_first = not found and not self.labels
            if not heading and not any(cells):
                self.unused.append(position)
            elif header and is_first and heading in _INDEX_HEADINGS:
                self.labels[position] = None
            elif (
                position in self.layout.labels
                or holds_labels(cells, options.gaps.all_words)
                or (not any(cells) and re.match("(?i)note|comment|remark", heading))
            ):
                if heading and heading in (options.columns or ()) and position not in self.layout.labels:
                    text[heading] = next((cell for cell in cells if not is_missing(cell)), "")
                self.labels[position] = heading or None
            elif header and not heading and options.names is None:
                raise _unnamed_cell(next(row for row in samples if row.cell(position)), position)
            else:
                found[position] = heading if header else len(found)
        for heading in text.keys() - {*found.values(), *(options.names or ())}:
            raise FileFormatError(
                f"there is no column of numbers named {heading!r}: it starts with text, such as "
                f"{text[heading]!r}. If that marks a gap, pass missing={text[heading]!r}, gaps='drop'."
            )
        positions = list(found)
        #: The position in the file of each wanted column.
        self.wanted = {name: positions[k] for name, k in options.choose(list(found.values())).items()}

    def sample_rows(self, rows: list[Row]) -> list[Row]:
        samples = [row for row in rows if row.number >= self.layout.first_row and not row.is_comment]
        header = self.layout.header
        # With spaces as separators, a cell too few or too many shifts the others into the wrong columns.
        if samples and samples[0].spaced_text:
            first = header if header and self.options.names is None else self._first or samples[0]
            for row in samples:
                if len(row.cells) != len(first.cells):
                    raise _uneven_rows(first, row, is_second=row.number <= self.layout.first_row + 1)
        return samples

    def read(self, rows: list[Row]) -> pd.DataFrame:
        """The frame of all `rows`, cell by cell."""
        return self.frame(*self.parse(rows, self.options.decimal), self.sample_rows(rows).__getitem__)

    def parse(self, rows: list[Row], decimal: str | None) -> Parsed:
        samples = self.sample_rows(rows)
        for row in samples:
            for position in (*self.unused, *range(self.width, len(row.cells))):
                if row.cell(position):
                    raise _unnamed_cell(row, position)
        cells = list(zip_longest(*(row.cells for row in samples), fillvalue=""))
        cells += [("",) * len(samples)] * (self.width - len(cells))
        numbers = [row.number for row in samples]
        words = self.options.gaps.words
        # Further down, header= would throw samples away, or leave none.
        top = min(self.layout.first_row + 20, numbers[-1] - 1) if numbers else 0
        columns = [
            TextColumn(j, name, cells[j], numbers, words(name), top) for name, j in self.wanted.items()
        ]
        values = np.array(parse_columns(columns, decimal, self.separator)).T
        return values, [list(cells[position]) for position in self.labels]

    def frame(
        self, values: np.ndarray, labels: list[list[str]], row_at: Callable[[int], Row]
    ) -> pd.DataFrame:
        """The frame of what was parsed. `row_at` finds a sample's row again, for messages."""

        def describe(index: int, column: int) -> str:
            row, (name, position) = row_at(index), list(self.wanted.items())[column]
            found = f"holds {row.cell(position)!r}" if row.cell(position) else "is empty"
            return f"row {row.number}, column {position + 1} ({name!r}) {found}"

        for position, cells in zip(self.labels, labels):
            if (index := _summary_among(cells)) is not None:
                raise FileFormatError(
                    f"row {row_at(index).number}, column {position + 1}: {cells[index]!r} marks a "
                    "summary, not a sample. Delete the row, or label it otherwise."
                )
        named: list[tuple[Hashable, Any]] = [
            (name, _as_index(cells)) for name, cells in zip(self.labels.values(), labels)
        ]
        frame = labelled(pd.DataFrame(values, columns=column_index(self.wanted), copy=False), named)
        frame = without_gaps(frame, list(values.T), self.options.gaps, describe, self.options.path)
        if units := self.layout.units:
            frame.attrs["units"] = {name: units.cell(position) for name, position in self.wanted.items()}
        if self.layout.notes:
            frame.attrs["notes"] = self.layout.notes
        return frame


def _summary_among(labels: Sequence[str]) -> int | None:
    """The position of a closing row such as "Mean", which would otherwise pass for a sample."""
    for index in range(max(len(labels) - 8, 1), len(labels)):
        if _SUMMARY.fullmatch(labels[index].rstrip(":")) and labels.count(labels[index]) == 1:
            return index
    return None


def _as_index(labels: list[str]) -> list[str] | list[int]:
    if all(label.isdecimal() and len(label) < 19 and str(int(label)) == label for label in labels):
        return [int(label) for label in labels]
    return labels


def _uneven_rows(first: Row, row: Row, is_second: bool) -> FileFormatError:
    above = f" If row {first.number} is a title, pass header={first.number} and names=." if is_second else ""
    return FileFormatError(
        f"row {row.number} has {len(row.cells)} cells between spaces, but row {first.number} has "
        f"{len(first.cells)}: column {min(len(row.cells), len(first.cells)) + 1} is lacking in one. Complete "
        f"it, quote text with spaces, or pass separator= if spaces do not part the cells.{above}"
    )


def _unnamed_cell(row: Row, position: int) -> FileFormatError:
    return FileFormatError(
        f"row {row.number}, column {position + 1}: {row.cells[position]!r} lies outside the named columns. "
        "Delete it or add a heading; quote numbers that contain the separator; or pass header= or names=."
    )
