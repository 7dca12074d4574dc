"""Check that the cells taken for members of cut-sets really are names."""

from __future__ import annotations

import re

from pyomo_sborm.errors import FileFormatError
from pyomo_sborm.io.cut_sets.layout import is_probability
from pyomo_sborm.io.formats.cells import SPREADSHEET_ERROR, Row

_PADDING = re.compile(r"nan|NaN|NA|<NA>|[-\u2013\u2014]+|")
_WHOLE = re.compile(r"\d+(\.0+)?|\d(\.\d+)?[eE]\+0\d")
_NOTE = re.compile(r".*\w(:| =)( .*)?|=")
_SUSPECTS = {
    r"[~¬!/]\s*\w.*|(?i:not)( .*)?": "is a complement, but systems here only worsen as parts fail. Remove it",
    r"\d{4}-\d\d-\d\d( .*)?": "is a date, perhaps a spreadsheet's reading of 1-2. Enter the cell as text",
    r"#.*": "starts like a comment or a spreadsheet's error. Correct it, or write '# ' before a comment",
    r".*[\x00-\x1f].*|.*\S {3,}\S.*": "holds a control character or a gap. Remove it, or pass separator=",
    r"(?i:and|or)|[+*&]|.* (\+|OR) .*": "is part of a formula. Write one cut-set in each row",
    r"[^({\[]*[)}\]].*|.*[({\[][^)}\]]*|\{.*": "has a stray bracket. Put brackets round whole cut-sets only",
    r"\d+([,; ]+\d+)+": "looks like several names. Use one separator throughout, and pass it as separator=",
}
_ANY_SUSPECT = re.compile("|".join(_SUSPECTS), re.DOTALL)


def checked_names(rows: list[Row], columns_chosen: bool) -> list[list[str]]:
    """The names in each row, less the padding that makes a ragged table square."""
    rows = [row._replace(cells=[_unless_padding(cell) for cell in row.cells]) for row in rows]
    distinct = {cell for row in rows for cell in row.cells} - {""}
    if all(_WHOLE.fullmatch(cell) and float(cell).is_integer() for cell in distinct):
        # pandas and NumPy write 3.0 for 3 once a table has gaps.
        whole = {cell: str(int(float(cell))) for cell in distinct if not (cell.isascii() and cell.isdigit())}
        rows = _without_zero_padding(
            [row._replace(cells=[whole.get(c, c) for c in row.cells]) for row in rows]
        )
    problems = {cell: problem for cell in distinct if (problem := _problem(cell, columns_chosen))}
    cut_sets = []
    for row in rows:
        names: list[str] = []
        for column, cell in enumerate(row.cells, 1):
            if cell in problems:
                raise FileFormatError(f"row {row.number}, column {column}: {cell!r} {problems[cell]}.")
            if cell in names:
                raise FileFormatError(
                    f"row {row.number}, column {column}: {cell!r} is twice in one cut-set. Remove one, "
                    "skip a numbering with columns=slice(1, None), or head a 0/1 matrix with its names."
                )
            if cell:
                names.append(cell)
        if not names:
            raise FileFormatError(f"row {row.number} names no member. Delete the row, or correct columns=.")
        cut_sets.append(names)
    return cut_sets


def _unless_padding(cell: str) -> str:
    return "" if _PADDING.fullmatch(cell) else str(cell)


def _problem(cell: str, columns_chosen: bool) -> str | None:
    if not columns_chosen and is_probability(cell):
        return (
            "could be a probability or a name. Pass columns=slice(0, -1) to skip each row's last cell, "
            "other columns=, or columns=slice(None) to keep all"
        )
    if not columns_chosen and _NOTE.fullmatch(cell):
        return "could be a note or a name. Pass header= to start below it, or columns=slice(None) to keep it"
    if _ANY_SUSPECT.fullmatch(cell) or SPREADSHEET_ERROR.match(cell):
        return next(text for pattern, text in _SUSPECTS.items() if re.fullmatch(pattern, cell, re.DOTALL))
    return None


def _without_zero_padding(rows: list[Row]) -> list[Row]:
    """Drop the zeros that fill up a MATLAB matrix. One zero in a row could be a name; two cannot."""
    filled = [[cell for cell in row.cells if cell] for row in rows]
    is_square = len(set(map(len, filled))) == 1
    only_trailing = all("0" not in cells[: len(cells) - cells.count("0")] for cells in filled)
    if is_square and only_trailing and any(cells.count("0") > 1 for cells in filled):
        return [row._replace(cells=["" if cell == "0" else cell for cell in row.cells]) for row in rows]
    return rows
