"""Worksheets as rows of cells."""

from __future__ import annotations

import datetime
import warnings
import zipfile
from collections.abc import Callable, Container, Iterator
from pathlib import Path
from typing import Any

from defusedxml import ElementTree

from pyomo_sborm.errors import FileFormatError
from pyomo_sborm.io.formats.cells import Row, StoredNumber, Uncomputed, trimmed
from pyomo_sborm.io.formats.file_kind import damage_reported, import_reader


def read_sheet(
    path: Path, table: object, holds_table: Callable[[str, list[Row]], bool]
) -> tuple[str, list[Row]]:
    """The title and rows of the sheet named `table`, or else of the only one that `holds_table`."""
    filled = {title: rows for title, rows in _load(path, table).items() if rows}
    if not filled:
        raise FileFormatError(
            f"{'every sheet' if table is None else f'sheet {table!r}'} is empty. Fill it in."
        )
    titles = [title for title, rows in filled.items() if holds_table(title, rows)] or list(filled)
    if len(titles) > 1:
        raise FileFormatError(f"the table could be on any of the sheets {titles}. Choose one with table=.")
    return titles[0], filled[titles[0]]


def refuse_uncomputed(rows: list[Row], positions: Container[int] | None = None) -> None:
    """Refuse formulas without a value, in the columns at `positions` or else in any."""
    for row in rows:
        for position, cell in enumerate(row.cells):
            if isinstance(cell, Uncomputed) and (positions is None or position in positions):
                raise FileFormatError(
                    f"row {row.number}, column {position + 1} is a formula that was never computed, or the "
                    "workbook asks for a recalculation. Open it in a spreadsheet program, recalculate all "
                    "formulas and save it."
                )


def _load(path: Path, table: object) -> dict[str, list[Row]]:
    openpyxl = import_reader("openpyxl", ".xlsx files")
    # An open file spares openpyxl's check of the extension. Its warnings are about styles and drawings.
    with path.open("rb") as file, damage_reported("workbook"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
        book = openpyxl.load_workbook(file, read_only=True)
        titles = [sheet.title for sheet in book.worksheets]
        if table is not None and table not in titles:
            raise FileFormatError(f"there is no sheet {table!r}. Pass one of {titles} as table=.")
        is_stale = _asks_for_recalculation(path)
        return {title: list(_rows(book[title], is_stale)) for title in titles if table in (None, title)}


def _asks_for_recalculation(path: Path) -> bool:
    """Writers that cannot compute, such as XlsxWriter, save 0 for each formula and say so here."""
    # openpyxl reports fullCalcOnLoad as set where the file does not mention it.
    with zipfile.ZipFile(path) as archive:
        settings = ElementTree.fromstring(archive.read("xl/workbook.xml")).find("{*}calcPr")
    stated = {} if settings is None else settings.attrib
    is_never_computed = stated.get("calcMode") == "manual" and stated.get("calcOnSave") in ("0", "false")
    return is_never_computed or stated.get("fullCalcOnLoad") in ("1", "true")


def _rows(sheet: Any, is_stale: bool) -> Iterator[Row]:
    # openpyxl's public rows are padded to the last formatted cell, which may be the 16,384th. They also
    # trust a declared range that some exporters get wrong, and give a formula or its value but not both.
    from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

    class Parser(WorkSheetParser):
        def parse_cell(self, element: Any) -> tuple[int, str]:
            cell = super().parse_cell(element)
            # A formula that gave "" keeps its string type, unlike one that was never computed.
            lacks_value = cell["value"] is None and cell["data_type"] != "str"
            if (is_stale or lacks_value) and element.find(FORMULA_TAG) is not None:
                return cell["column"], Uncomputed("0")
            return cell["column"], _text(cell["value"])

    book = sheet.parent
    with sheet._get_source() as source:
        parser = Parser(
            source, sheet._shared_strings, True, book.epoch, book._date_formats, book._timedelta_formats
        )
        for number, cells in parser.parse():
            if filled := {column: text for column, text in cells if text}:
                yield Row(number, [filled.get(column, "") for column in range(1, max(filled) + 1)])


def _text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, (int, float)) and not isinstance(value, bool):
        return StoredNumber(repr(value).removesuffix(".0"))
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return trimmed(str(value))
