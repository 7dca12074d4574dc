"""Rows of trimmed cells: what text files and worksheets are both reduced to."""

from __future__ import annotations

import csv
import re
import unicodedata
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from pyomo_sborm.errors import FileFormatError, ModelingError

#: As a separator, a space stands for any run of spaces and tabs.
SPACE = " "
#: A separator that no line contains: each line is one cell.
WHOLE_LINE = "\n"

SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|NA|[^\W\d][\w/]*[!?]|#{2,})(?=$|[,;\t|])", re.IGNORECASE)
_QUOTED = re.compile(r'(?<![^,;\t| ])"(?:[^"]|"")*"(?!")')
_OPENING_QUOTE = re.compile(r'(?:^|[,;\t|]) *"')
_WORD = re.compile(r'"([^"]*)"|([^ \t]+)')
_DECORATION = re.compile(r"```\w*|[-=+|: \t]*[-=]{3}[-=+|: \t]*")
_DECLARATION = re.compile(r'\s*"?sep=([^\n])"?[,;\t ]*(?:\n|$)', re.IGNORECASE)
_MOST_LINES_IN_A_CELL = 50


class StoredNumber(str):
    """The text of a cell that a workbook holds as a number, so that no locale applies to it."""

    __slots__ = ()


class Uncomputed(StoredNumber):
    """Stands for a formula without a saved value that can be trusted."""

    __slots__ = ()


class Line(NamedTuple):
    """A record of a text file: one line, or several if a quoted cell spans them."""

    number: int
    offset: int
    text: str
    is_comment: bool


class Row(NamedTuple):
    """A row that is not empty. `number` counts from 1, as editors and spreadsheets do."""

    number: int
    cells: list[str]
    is_comment: bool = False
    #: The row's text, where spaces separate the cells and so may also lie inside a heading.
    spaced_text: str = ""

    def cell(self, position: int) -> str:
        return self.cells[position] if position < len(self.cells) else ""


def check_text_options(header: int | None, separator: str | None) -> None:
    if header is not None and header is not False and (not isinstance(header, int) or header < 1):
        raise ModelingError(f"header={header!r} is not a row. Rows count from 1; False means no header.")
    if separator is not None and (not isinstance(separator, str) or len(separator) != 1):
        raise ModelingError(f"separator={separator!r} must be one character. ' ' means any run of blanks.")


def declared_separator(text: str) -> str | None:
    """The separator that a first line such as `sep=;` declares to Excel."""
    match = _DECLARATION.match(text)
    return match[1] if match else None


def lines_of(text: str, first: int = 1) -> Iterator[Line]:
    """The records of `text`, numbered from `first`, less blank lines, rulers, code fences and `sep=`."""
    declaration = _DECLARATION.match(text)
    offset = declaration.end() if declaration else 0
    number = text.count("\n", 0, offset) + first
    while offset < len(text):
        end = _line_end(text, offset)
        stripped = text[offset:end].strip()
        is_comment = _is_comment(stripped)
        if '"' in stripped and not is_comment:
            end = _record_end(text, offset, end, number)
        record = text[offset:end]
        if stripped and not _DECORATION.fullmatch(stripped):
            yield Line(number, offset, record, is_comment)
        number += record.count("\n") + 1
        offset = end + 1


def _line_end(text: str, start: int) -> int:
    end = text.find("\n", start)
    return len(text) if end < 0 else end


def _record_end(text: str, start: int, end: int, number: int) -> int:
    for _ in range(_MOST_LINES_IN_A_CELL):
        if not _OPENING_QUOTE.search(without_quoted(text[start:end])):
            return end
        end = _line_end(text, end + 1)
    raise FileFormatError(f"row {number} opens a quotation mark that is never closed. Close or remove it.")


def _is_comment(line: str) -> bool:
    # "#1" is a label, "#," heads a column of them, and "#N/A" is a value that is missing.
    if not line.startswith("#") or re.match(r"#[\d,;\t|]", line):
        return False
    return not line.strip("#") or not SPREADSHEET_ERROR.match(line)


def without_quoted(text: str) -> str:
    return _QUOTED.sub("q", text) if '"' in text else text


def split_cells(text: str, separator: str) -> list[str]:
    """The trimmed cells of one record, less the empty ones at its end."""
    if separator == SPACE:
        cells = [quoted or bare for quoted, bare in _WORD.findall(text)]
    elif '"' in text:
        delimiter = "\x1f" if separator == WHOLE_LINE else separator
        try:
            cells = next(csv.reader([text.replace("\n", " ")], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise FileFormatError(f"{text[:40]!r} starts a row that is not CSV ({error}).") from error
    else:
        cells = text.split(separator)
    return without_empty_end(list(map(str.strip if text.isascii() else trimmed, cells)))


def trimmed(cell: str) -> str:
    spaced = cell.replace("\u200b", "").replace("\xa0", " ").replace("\n", " ")
    # macOS stores an accent apart from its letter, which would not equal the name typed in a script.
    return unicodedata.normalize("NFC", spaced.strip())


def without_empty_end(cells: list[str]) -> list[str]:
    while cells and not cells[-1]:
        cells.pop()
    return cells


def rows_of(lines: Iterable[Line], separator: str) -> list[Row]:
    return [row for line in lines if (row := _row_of(line, separator)).cells]


def _row_of(line: Line, separator: str) -> Row:
    text = line.text
    if line.is_comment and not text.lower().startswith("# of "):
        text = text.lstrip("# \t")
    return Row(line.number, split_cells(text, separator), line.is_comment, text if separator == SPACE else "")
