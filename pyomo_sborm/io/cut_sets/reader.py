"""Read a list of cut-sets from a file."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable
from pathlib import Path

from pyomo_sborm.errors import FileFormatError, ModelingError
from pyomo_sborm.io.cut_sets.layout import CUT_SET, Columns, is_header, member_cells
from pyomo_sborm.io.cut_sets.names import checked_names
from pyomo_sborm.io.cut_sets.notation import (
    expand,
    find_separator,
    is_bracketed,
    split_outside_brackets,
    without_labels,
)
from pyomo_sborm.io.cut_sets.scram_report import read_scram_report
from pyomo_sborm.io.formats.cells import (
    SPACE,
    Line,
    Row,
    check_text_options,
    declared_separator,
    lines_of,
    trimmed,
)
from pyomo_sborm.io.formats.decoding import read_text
from pyomo_sborm.io.formats.file_kind import errors_naming, file_kind, refuse_unused_options
from pyomo_sborm.io.formats.workbook import read_sheet, refuse_uncomputed
from pyomo_sborm.system.gates import Gate, all_of, any_of

_USABLE_OPTIONS = {
    "text": {"columns", "header", "separator", "encoding"},
    "xlsx": {"columns", "header", "separator", "table"},
    "xml": {"top"},
}
_REMARK = re.compile(r"^\s*(//|%(?![,;\t])).*|\s+(#|//)\s+(?![\d\s])[^\"]*$")
_NOTES_SHEET = re.compile(r"(?i)notes?|read ?me|info(rmation)?|about|cover|legend|instructions")


def read_cut_sets(
    path: str | os.PathLike[str],
    *,
    columns: Iterable[str | int] | slice | None = None,
    table: str | None = None,
    top: str | None = None,
    header: int | None = None,
    separator: str | None = None,
    encoding: str | None = None,
) -> Gate:
    """Read cut-sets, one in a row, from text, CSV or .xlsx, or from a SCRAM report.

    The result is `any_of(all_of(...), ...)` in the file's order, with the names as strings. Whatever
    is ambiguous raises a `FileFormatError` that names the place and the option that settles it.

    Args:
        path: The file. Its content decides the format.
        columns: The columns that hold members: headings, positions from 0, or a slice of each row.
        table: The worksheet that holds the cut-sets.
        top: The top event, in a SCRAM report of several.
        header: The last row above the cut-sets, counted from 1, or False if there is none.
        separator: The character between names. " " means any run of spaces and tabs.
        encoding: The encoding of text that has no byte-order mark.

    Examples:
        >>> from pathlib import Path
        >>> import pyomo_sborm as sborm
        >>> _ = Path("cuts.txt").write_text('''pump,spare
        ... pipe,valve''')
        >>> sborm.read_cut_sets("cuts.txt", header=False)
        any_of(all_of('pump', 'spare'), all_of('pipe', 'valve'))
    """
    file = Path(path).expanduser()
    with errors_naming(file):
        check_text_options(header, separator)
        chosen = _checked_columns(columns)
        kind = file_kind(file)
        if kind not in _USABLE_OPTIONS:
            raise FileFormatError(
                f"cut-sets are not read from {kind} files. Save them as text, CSV or .xlsx."
            )
        refuse_unused_options(
            kind,
            _USABLE_OPTIONS[kind],
            columns=columns,
            table=table,
            top=top,
            header=header,
            separator=separator,
            encoding=encoding,
        )
        if kind == "xml":
            cut_sets = read_scram_report(file, top)
        elif kind == "xlsx":
            cut_sets = _read_workbook(file, table, header, chosen, separator)
        else:
            cut_sets = _read_text(file, read_text(file, encoding), header, chosen, separator)
    return any_of([all_of(names) for names in cut_sets])


def _checked_columns(columns: Iterable[str | int] | slice | None) -> Columns:
    if columns is None or isinstance(columns, slice):
        return columns
    listed = [columns] if isinstance(columns, (str, int)) else list(columns)
    if not listed:
        raise ModelingError("columns= is empty. List the columns that hold members, or leave it out.")
    return listed


def _read_workbook(
    path: Path, table: str | None, header: int | None, columns: Columns, separator: str | None
) -> list[list[str]]:
    title, rows = read_sheet(path, table, lambda title, rows: not _NOTES_SHEET.fullmatch(title))
    rows = [row for row in rows if not row.cells[0].startswith("# ")]
    margin = min((next(j for j, cell in enumerate(row.cells) if cell) for row in rows), default=0)
    if margin and (columns is None or isinstance(columns, slice)):
        rows = [row._replace(cells=row.cells[margin:]) for row in rows]
    try:
        refuse_uncomputed(rows)
        return _from_rows(rows, header, columns, separator, spaces_separate=False)
    except FileFormatError as error:
        counted = f" (the table starts in column {margin + 1}, counted as 1 here)" if margin else ""
        raise FileFormatError(f"sheet {title!r}{counted}, {error}") from None


def _read_text(
    path: Path, text: str, header: int | None, columns: Columns, separator: str | None
) -> list[list[str]]:
    lines = _content_lines(text)
    separator = separator or declared_separator(text)
    body = [line.text for line in lines if line.number > (header or 0)]
    is_table = path.suffix.lower() in (".csv", ".tsv")
    between_cells = separator if separator in (",", ";", "\t", "|") else find_separator(body)
    if between_cells is None and _has_spaced_columns(lines, header, columns):
        between_cells = SPACE
    if separator == SPACE and not is_table and between_cells == "\t":
        between_cells = SPACE
    rows = [row for line in lines if (row := _row(line, between_cells)).cells]
    if separator == between_cells and any(is_bracketed(cell) for row in rows for cell in row.cells):
        separator = None if separator == SPACE else separator
    return _from_rows(
        rows, header, columns, separator, between_cells == SPACE or not (is_table or between_cells)
    )


def _content_lines(text: str) -> list[Line]:
    lines = [
        line._replace(text=_REMARK.sub("", line.text))
        for line in lines_of(text)
        if not line.is_comment or re.match(rf"(?i)#\s+({CUT_SET}|order|prob\w*)\s\s", line.text)
    ]
    lines = [line for line in lines if line.text.strip()]
    texts = without_labels([line.text for line in lines])
    lines = [line._replace(text=text) for line, text in zip(lines, texts)]
    # A list of lists, as in JSON or Python, may break its lines anywhere.
    if lines and lines[0].text.lstrip()[0] in "{([" and not is_bracketed(lines[0].text):
        whole = "\n".join(line.text for line in lines).strip()
        if is_bracketed(whole) and is_bracketed(whole[1:].rstrip(";")[:-1]):
            return [lines[0]._replace(text=whole.replace("\n", " "))]
        if whole[0] == "[" and whole.rstrip(";")[-1] == "]" and whole.count("[") == 1:
            bare = (line._replace(text=line.text.strip("[]; \t")) for line in lines)
            return [line for line in bare if line.text]
    return lines


def _has_spaced_columns(lines: list[Line], header: int | None, columns: Columns) -> bool:
    headings = (_spaced_headings(line.text) for line in lines[:20] if header in (None, line.number))
    by_position = isinstance(columns, slice) or any(isinstance(column, int) for column in columns or ())
    return by_position or any(len(cells) > 1 and is_header(cells) for cells in headings)


def _spaced_headings(text: str) -> list[str]:
    if re.search(r"\S\s{2,}\S", text):
        return re.split(r"\s{2,}", text.strip())
    words = re.findall(rf"(?i){CUT_SET}|\S+", text)
    # "Cut sets of the truss" is a title.
    return words if all(is_header([word]) or len(word) == 1 for word in words) else [text.strip()]


def _row(line: Line, separator: str | None) -> Row:
    text = line.text.strip(" ")
    if separator is None or is_bracketed(text):
        is_quoted_list = re.fullmatch(r'"[^"]*[,;][^"]*"', text)
        return Row(line.number, [trimmed(text[1:-1] if is_quoted_list else text.replace("\t", " "))])
    if separator == SPACE:
        headings = _spaced_headings(text)
        cells = headings if is_header(headings) else split_outside_brackets(text, SPACE)
        return Row(line.number, cells, spaced_text=text)
    if separator == "|":
        text = text.removeprefix("|")
    return Row(line.number, split_outside_brackets(text.rstrip(";") if separator != ";" else text, separator))


def _from_rows(
    rows: list[Row], header: int | None, columns: Columns, separator: str | None, spaces_separate: bool
) -> list[list[str]]:
    rows = member_cells(rows, header, columns)
    filled = [[cell for cell in row.cells if cell] for row in rows]
    if all(len(cells) == 1 for cells in filled):
        texts = {row.number: cells[0] for row, cells in zip(rows, filled)}
        rows = [Row(number, names) for number, names in expand(texts, separator, spaces_separate)]
    else:
        rows = [each for row, cells in zip(rows, filled) for each in _expanded(row, cells, separator)]
    return checked_names(rows, columns is not None)


def _expanded(row: Row, filled: list[str], separator: str | None) -> list[Row]:
    """A row in brackets among rows of plain cells."""
    if len(filled) == 1 and is_bracketed(filled[0]):
        return [Row(number, names) for number, names in expand({row.number: filled[0]}, separator, True)]
    return [row._replace(cells=[re.sub(r"^'([^']*)'$", r"\1", cell) for cell in row.cells])]
