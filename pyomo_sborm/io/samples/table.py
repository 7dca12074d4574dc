"""Samples from rows of cells, of a text file or a worksheet."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from itertools import zip_longest
from typing import Any

import pandas as pd

from pyomo_sborm.errors import FileFormatError
from pyomo_sborm.io.formats.cells import Row
from pyomo_sborm.io.samples.columns import TextColumn, holds_labels, parse_columns
from pyomo_sborm.io.samples.frame import SampleOptions, assemble
from pyomo_sborm.io.samples.layout import find_layout

#: The layout, and which columns hold labels, are settled by this many rows.
HEAD_ROWS = 500

_SUMMARY = re.compile(
    r"(grand )?totals?|sum|summe|mean|mittelwert|moyenne|average|avg|median|min(imum)?|max(imum)?|count"
    r"|std?\.? ?(dev\.?)?|standard deviation|variance|c\.?o\.?v\.?",
    re.IGNORECASE,
)
_INDEX_HEADINGS = ("", "Unnamed: 0")


class SampleTable:
    """What each column of a table is, as its first rows show."""

    def __init__(self, head: list[Row], options: SampleOptions, separator: str | None) -> None:
        self.options = options
        self.separator = separator
        self.layout = find_layout(head, options.header)
        header = self.layout.header
        samples = self.sample_rows(head)
        self.width = max(len(row.cells) for row in (*samples, header or samples[0]))
        self.labels: dict[int, str | None] = {}
        self.unused: list[int] = []
        found: dict[int, Hashable] = {}
        for position in range(self.width):
            heading = header.cell(position) if header else ""
            cells = [row.cell(position) for row in samples]
            is_first = not found and not self.labels
            if not heading and not any(cells):
                self.unused.append(position)
            elif header and is_first and heading in _INDEX_HEADINGS:
                self.labels[position] = None
            elif holds_labels(cells) or (not any(cells) and re.match("(?i)note|comment|remark", heading)):
                self.labels[position] = heading or None
            elif header and not heading and options.names is None:
                raise _unnamed_cell(next(row for row in samples if row.cell(position)), position)
            else:
                found[position] = heading if header else len(found)
        positions = list(found)
        #: The position in the file of each wanted column.
        self.wanted = {name: positions[k] for name, k in options.choose(list(found.values())).items()}

    def sample_rows(self, rows: list[Row]) -> list[Row]:
        samples = [row for row in rows if row.number >= self.layout.first_row and not row.is_comment]
        header = self.layout.header
        # With spaces as separators, a cell too few or too many shifts the others into the wrong columns.
        if samples[0].spaced_text:
            first = header if header and self.options.names is None else samples[0]
            for row in samples:
                if len(row.cells) != len(first.cells):
                    raise FileFormatError(
                        f"row {row.number} has {len(row.cells)} cells between spaces, but row {first.number} "
                        f"has {len(first.cells)}: column {min(len(row.cells), len(first.cells)) + 1} is "
                        "lacking in one. Complete it, quote text with spaces, "
                        "or pass header= or separator=."
                    )
        return samples

    def read(self, rows: list[Row]) -> pd.DataFrame:
        """The frame of all `rows`, cell by cell."""
        samples = self.sample_rows(rows)
        for row in samples:
            for position in (*self.unused, *range(self.width, len(row.cells))):
                if row.cell(position):
                    raise _unnamed_cell(row, position)
        cells = list(zip_longest(*(row.cells for row in samples), fillvalue=""))
        cells += [("",) * len(samples)] * (self.width - len(cells))
        numbers = [row.number for row in samples]
        for position in self.labels:
            if (index := summary_among(cells[position])) is not None:
                raise FileFormatError(
                    f"row {numbers[index]}, column {position + 1}: {cells[position][index]!r} marks a "
                    "summary, not a sample. Delete the row, or label it otherwise."
                )
        columns = [TextColumn(j, name, cells[j], numbers) for name, j in self.wanted.items()]
        values = parse_columns(columns, self.options.decimal, self.separator)
        return self.frame(values, [list(cells[position]) for position in self.labels])

    def frame(self, values: list[Any], labels: list[list[str]]) -> pd.DataFrame:
        named: list[tuple[Hashable, Any]] = [
            (name, _as_index(cells)) for name, cells in zip(self.labels.values(), labels)
        ]
        frame = assemble(dict(zip(self.wanted, values)), named)
        if units := self.layout.units:
            frame.attrs["units"] = {name: units.cell(position) for name, position in self.wanted.items()}
        if self.layout.notes:
            frame.attrs["notes"] = self.layout.notes
        return frame


def summary_among(labels: Sequence[str]) -> int | None:
    """The position of a closing row such as "Mean", which would otherwise pass for a sample."""
    for index in range(max(len(labels) - 8, 1), len(labels)):
        if _SUMMARY.fullmatch(labels[index].rstrip(":")) and labels.count(labels[index]) == 1:
            return index
    return None


def _as_index(labels: list[str]) -> list[str] | list[int]:
    if all(label.isdecimal() and len(label) < 19 and str(int(label)) == label for label in labels):
        return [int(label) for label in labels]
    return labels


def _unnamed_cell(row: Row, position: int) -> FileFormatError:
    return FileFormatError(
        f"row {row.number}, column {position + 1}: {row.cells[position]!r} lies outside the named columns. "
        "Delete it or add a heading; quote numbers that contain the separator; or pass header= or names=."
    )
