"""Turn columns of cells into numbers, settling the decimal mark on the way."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pyomo_sborm.errors import FileFormatError
from pyomo_sborm.io.formats.cells import StoredNumber
from pyomo_sborm.io.formats.number_spelling import (
    is_missing,
    is_number,
    is_quantity,
    parse_number,
    parse_value,
)

_TRUTH = {"true": 1.0, "false": 0.0}
_PLAIN = re.compile(r"[0-9.eE+\-]*")


@dataclass
class TextColumn:
    position: int
    name: Hashable
    cells: Sequence[str]
    row_numbers: Sequence[int]
    #: The words that the user gave for a missing value.
    words: Collection[str]
    #: The last row that could be a header, or 0.
    top: int = 0

    def place(self, index: int) -> str:
        return f"row {self.row_numbers[index]}, column {self.position + 1} ({self.name!r})"

    def header_advice(self, index: int) -> str:
        row = self.row_numbers[index]
        return f" If row {row} holds the names, pass header={row}." if row <= self.top else ""


def holds_labels(cells: Sequence[str], words: Collection[str]) -> bool:
    """Whether these are names or timestamps, as opposed to numbers, however badly written."""
    if any(map(is_number, cells)):
        return False
    filled = [cell for cell in cells if not is_missing(cell) and cell not in words]
    return not all(is_quantity(cell) or cell.lower() in _TRUTH for cell in filled)


def shown_decimal(cells: Sequence[str]) -> str | None:
    """The decimal mark of the first cell that can be read with only one of them."""
    for cell in cells:
        if "." in cell or "," in cell:
            as_point, as_comma = parse_number(cell, "."), parse_number(cell, ",")
            if (as_point is None) != (as_comma is None):
                return "," if as_point is None else "."
    return None


def parse_columns(
    columns: list[TextColumn], decimal: str | None, separator: str | None
) -> list[NDArray[np.float64]]:
    """The values of each column, with NaN for its gaps."""
    shown = [decimal or shown_decimal(column.cells) for column in columns]
    in_file = set(shown) - {None}
    shared = in_file.pop() if len(in_file) == 1 else None
    return [
        _parse(column, mark or shared or _customary_decimal(column, separator))
        for column, mark in zip(columns, shown)
    ]


def _customary_decimal(column: TextColumn, separator: str | None) -> str:
    """The mark for a column whose cells, such as 1.234, all read both ways."""
    typed = [(i, cell) for i, cell in enumerate(column.cells) if not isinstance(cell, StoredNumber)]
    marked = [(i, cell) for i, cell in typed if ("." in cell or "," in cell) and is_number(cell)]
    if not marked:
        return "."
    custom = "," if separator == ";" else "."
    # Beside 980, the cell 1.234 may well be a thousand; three decimals in every cell are a format.
    is_format = separator == "," or len(marked) == sum(map(is_number, column.cells))
    doubtful = [(i, cell) for i, cell in marked if custom not in cell or not is_format]
    if not doubtful:
        return custom
    index, cell = doubtful[0]
    raise FileFormatError(
        f"{column.place(index)}: {cell!r} is {parse_number(cell, '.'):g} with decimal='.' and "
        f"{parse_number(cell, ','):g} with decimal=','. Pass the one that is meant."
    )


def _parse(column: TextColumn, decimal: str) -> NDArray[np.float64]:
    if decimal == "." and _PLAIN.fullmatch("".join(column.cells)):
        try:
            plain = np.array(list(map(float, column.cells)))
            if np.isfinite(plain).all():
                return plain
        except ValueError:
            pass  # The cell is found and named below.
    filled = (cell for cell in column.cells if cell not in column.words and not is_missing(cell))
    first = next(filled, "")
    truth = _TRUTH if first.lower() in _TRUTH and all(cell.lower() in _TRUTH for cell in filled) else {}
    values = np.empty(len(column.cells))
    for index, cell in enumerate(column.cells):
        value = math.nan if cell in column.words else truth.get(cell.lower(), parse_value(cell, decimal))
        if value is None:
            raise FileFormatError(_complaint(column, index, decimal))
        if math.isfinite(value) and cell.endswith("%") != first.endswith("%"):
            raise FileFormatError(
                f"{column.place(index)}: {cell!r} and {first!r} above it mix percentages with plain numbers. "
                f"Write all alike.{column.header_advice(index - 1)}"
            )
        values[index] = value
    return values


def _complaint(column: TextColumn, index: int, decimal: str) -> str:
    place, cell = column.place(index), column.cells[index]
    leave_out = "leave the column out with columns="
    if is_number(cell):
        return (
            f"{place}: {cell!r} does not fit the decimal mark {decimal!r}. Use one mark throughout, and "
            "name it with decimal=."
        )
    if is_quantity(cell):
        return f"{place}: {cell!r} is more than a number. Write it plainly, like -12.5, or {leave_out}."
    return (
        f"{place}: {cell!r} is not a number. Correct it, or {leave_out}. "
        f"If it marks a gap, pass missing={cell!r}, gaps='drop'.{column.header_advice(index)}"
    )
