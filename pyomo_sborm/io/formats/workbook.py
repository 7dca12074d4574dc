"""Worksheets as rows of cells."""

from __future__ import annotations

import datetime
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pyomo_sborm.errors import FileFormatError
from pyomo_sborm.io.formats.cells import Row, StoredNumber, trimmed, without_empty_end
from pyomo_sborm.io.formats.file_kind import damage_reported, import_reader


def read_sheet(
    path: Path, table: str | None, holds_table: Callable[[str, list[Row]], bool]
) -> tuple[str, list[Row]]:
    """The title and rows of the sheet named `table`, or else of the only one that `holds_table`."""
    sheets = _load(path, table, computed=False)
    if any(_is_formula(cell) for rows in sheets.values() for row in rows for cell in row):
        formulas, sheets = sheets, _load(path, table, computed=True)
        for title in sheets:
            _refuse_uncomputed(title, formulas[title], sheets[title])
    filled = {title: rows for title, cells in sheets.items() if (rows := _rows(cells))}
    if not filled:
        raise FileFormatError(
            f"{'every sheet' if table is None else f'sheet {table!r}'} is empty. Fill it in."
        )
    titles = [title for title, rows in filled.items() if holds_table(title, rows)] or list(filled)
    if len(titles) > 1:
        raise FileFormatError(f"the table could be on any of the sheets {titles}. Choose one with table=.")
    return titles[0], filled[titles[0]]


class _Formula:
    """Stands for a formula whose value has not been read yet."""


def _is_formula(value: object) -> bool:
    return isinstance(value, _Formula)


def _load(path: Path, table: str | None, *, computed: bool) -> dict[str, list[list[Any]]]:
    openpyxl = import_reader("openpyxl", ".xlsx files")
    # An open file spares openpyxl's check of the extension. Its warnings are about styles and drawings.
    with path.open("rb") as file, damage_reported("workbook"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
        book = openpyxl.load_workbook(file, read_only=True, data_only=computed)
        titles = [sheet.title for sheet in book.worksheets]
        if table is not None and table not in titles:
            raise FileFormatError(f"there is no sheet {table!r}. Pass one of {titles} as table=.")
        sheets = {}
        for title in titles if table is None else [table]:
            # Some exporters declare too small a range, which would cut the table short.
            book[title].reset_dimensions()
            sheets[title] = [[_value(cell) for cell in row] for row in book[title].iter_rows()]
        return sheets


def _value(cell: Any) -> Any:
    if cell.data_type == "f":
        return _Formula()
    # A formula that gave "" keeps its string type, unlike one that was never computed.
    return "" if cell.value is None and cell.data_type == "str" else cell.value


def _refuse_uncomputed(title: str, formulas: list[list[Any]], values: list[list[Any]]) -> None:
    for number, (formula_row, value_row) in enumerate(zip(formulas, values), 1):
        for column, (formula, value) in enumerate(zip(formula_row, value_row), 1):
            if _is_formula(formula) and value is None:
                raise FileFormatError(
                    f"sheet {title!r}, row {number}, column {column} is a formula that was never computed. "
                    "Open the workbook in a spreadsheet program and save it, or choose another table=."
                )


def _rows(values: list[list[Any]]) -> list[Row]:
    rows = (Row(number, without_empty_end([_text(v) for v in row])) for number, row in enumerate(values, 1))
    return [row for row in rows if row.cells]


def _text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, (int, float)) and not isinstance(value, bool):
        return StoredNumber(repr(value).removesuffix(".0"))
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return trimmed(str(value))
