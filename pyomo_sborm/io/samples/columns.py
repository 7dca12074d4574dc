"""Turn columns of cells into numbers, settling the decimal mark on the way."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pyomo_sborm.errors import FileFormatError
from pyomo_sborm.io.formats.cells import StoredNumber
from pyomo_sborm.io.formats.number_spelling import is_missing, is_number, is_quantity, parse_number

_TRUTH = {"true": 1.0, "false": 0.0}
_PLAIN = re.compile(r"[0-9.eE+\-]*")


@dataclass
class TextColumn:
    position: int
    name: Hashable
    cells: Sequence[str]
    row_numbers: Sequence[int]

    def place(self, index: int) -> str:
        return f"row {self.row_numbers[index]}, column {self.position + 1} ({self.name!r})"


def holds_labels(cells: Sequence[str]) -> bool:
    """Whether these are names or timestamps, as opposed to numbers, however badly written."""
    filled = [cell for cell in cells if not is_missing(cell)]
    if any(map(is_number, filled)):
        return False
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
    is_format = separator == "," or len(marked) == len(column.cells)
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
    if all(cell.lower() in _TRUTH for cell in column.cells):
        return np.array([_TRUTH[cell.lower()] for cell in column.cells])
    values = np.empty(len(column.cells))
    for index, cell in enumerate(column.cells):
        value = parse_number(cell, decimal)
        if value is None:
            raise FileFormatError(_complaint(column, index, decimal))
        if cell.endswith("%") != column.cells[0].endswith("%"):
            raise FileFormatError(
                f"{column.place(index)}: {cell!r} and {column.cells[0]!r} above it mix percentages with "
                "plain numbers. Write all alike, or pass header= if the first is a heading."
            )
        values[index] = value
    return values


def _complaint(column: TextColumn, index: int, decimal: str) -> str:
    place, cell = column.place(index), column.cells[index]
    leave_out = "leave the column out with columns="
    if is_missing(cell):
        found = f"holds {cell!r}" if cell else "is empty"
        return (
            f"{place} {found}, but every sample needs a finite value. "
            f"Fill it in, delete the row, or {leave_out}."
        )
    if is_number(cell):
        return (
            f"{place}: {cell!r} does not fit the decimal mark {decimal!r} of the column. "
            "Use one mark throughout, and name it with decimal=."
        )
    if is_quantity(cell):
        return f"{place}: {cell!r} is more than a number. Write it plainly, like -12.5, or {leave_out}."
    return f"{place}: {cell!r} is not a number. Correct it, {leave_out}, or pass header= if it is a heading."
