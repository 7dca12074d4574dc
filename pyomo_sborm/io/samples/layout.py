"""Find the title, header, units and first sample among the top rows of a table."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import dropwhile, pairwise

from pyomo_sborm.errors import FileFormatError
from pyomo_sborm.io.formats.cells import Row
from pyomo_sborm.io.formats.number_spelling import (
    is_date,
    is_missing,
    is_number,
    is_quantity,
    is_surely_unit,
    is_unit,
)


@dataclass
class Layout:
    header: Row | None
    units: Row | None
    #: The number of the first row that can hold a sample.
    first_row: int
    notes: list[str]
    #: The columns that hold labels, although they may look like numbers.
    labels: Sequence[int] = ()


def find_layout(rows: list[Row], header: int | None, words: Collection[str]) -> Layout:
    """The layout of the table that starts with `rows`, given the user's `header` and `words` for gaps."""
    body = _Body(
        [row for row in rows if not row.is_comment and row.number > (header or 0)], words, header is None
    )
    above = [body.fitted(row) for row in rows if row.number < body.first.number and not body.is_formats(row)]
    if header is None:
        names = _find_header(above, body)
    else:
        names = next((row for row in above if row.number == header), None)
        if names and body.is_title(names):
            names = None
    start = names.number if names else header or 0
    units, first_row = None, max(body.first.number, start + 1)
    for row in above:
        if row.number <= start:
            continue
        is_text = body.is_text(row) and not (names and is_date(row.cell(body.left)))
        if names and not units and body.is_units(row):
            units = row
        elif not row.is_comment and (
            not is_text or (names and header is None and not (units and body.is_filled(row)))
        ):
            first_row = row.number
            break
    notes = [
        " ".join(filter(None, row.cells))
        for row in rows
        if row.number < first_row and row.number not in (names and names.number, units and units.number)
    ]
    return Layout(names, units, first_row, notes)


class _Body:
    """What the samples look like, judged by later rows since the first may be anything."""

    def __init__(self, rows: list[Row], words: Collection[str], seeks_header: bool) -> None:
        self.words = words
        self.rows = [row for row in rows if any(map(is_number, row.cells))]
        if not self.rows:
            found = f" (row {rows[-1].number} is {rows[-1].cells[:4]})" if rows else ""
            raise FileFormatError(
                f"no row holds numbers{found}. Samples are plain numbers, one sample in a row; "
                "pass separator= if the cells were not told apart."
            )
        later = self.rows[len(self.rows) // 2 :][-20:]
        self.width = Counter(len(row.cells) for row in later).most_common(1)[0][0]
        counts = Counter(j for row in later for j, cell in enumerate(row.cells) if is_number(cell))
        most = max(counts.values())
        self.numeric = sorted(j for j, count in counts.items() if 2 * count > most)
        self.left = min(j for row in later for j, cell in enumerate(row.cells) if cell)
        # Numbers above a row of names are metadata, unless they make up a whole sample.
        whole = next((row for row in self.rows if self._is_whole(row)), self.rows[0])
        headings = [r.number for r in rows if r.number < whole.number and seeks_header and self.is_heading(r)]
        top = [row for row in rows if row.number < whole.number and len(row.cells) == self.width]
        self._full_headers = [row.number for row in top if self.is_names(row) and not row.spaced_text]
        below = [row for row in self.rows if row.number > max(headings, default=0)]
        self.first = next((row for row in below if self._is_sample(row)), below[0])

    def is_gap(self, cell: str) -> bool:
        return is_missing(cell) or cell in self.words

    def _is_whole(self, row: Row) -> bool:
        return all(is_number(row.cell(j)) for j in self.numeric)

    def _is_sample(self, row: Row) -> bool:
        return self._is_whole(row) or (
            len(row.cells) > 1 and all(is_number(c) or self.is_gap(c) for c in row.cells)
        )

    def is_filled(self, row: Row) -> bool:
        return 2 * sum(bool(row.cell(j)) for j in self.numeric) > len(self.numeric)

    def is_heading(self, row: Row) -> bool:
        """Whether the row has a word of its own for each of several columns."""
        cells = {row.cell(j) for j in self.numeric}
        return len(cells) == len(self.numeric) > 1 and self.is_names(row) and self.is_text(row)

    def is_title(self, row: Row) -> bool:
        """Whether a row that the user gave as the header cannot name the columns."""
        is_metadata = len(row.cells) != self.width and 2 * sum(map(is_number, row.cells)) > len(row.cells)
        return (is_metadata and (len(row.cells) < self.width or bool(row.spaced_text))) or len(
            row.cells
        ) == 1 < len(self.numeric)

    def is_formats(self, row: Row) -> bool:
        """Whether the row gives each column's width and type, such as 10d, as in the USGS's RDB files."""
        cells = {j: cell for j, cell in enumerate(row.cells) if cell}
        is_coded = len(cells) > 1 and all(re.fullmatch(r"\d+[sdnSDN]", cell) for cell in cells.values())
        return is_coded and not all(is_quantity(cell) and j in self.numeric for j, cell in cells.items())

    def fitted(self, row: Row) -> Row:
        """The row split into as many cells as a sample has, if some custom explains the difference."""
        if len(row.cells) == self.width:
            return row
        if text := row.spaced_text.strip().lstrip("%").strip():
            for cells in (re.split(r"\s{2,}|\t", text), re.split(r"\s+(?![\s(\[])", text), text.split()):
                if len(cells) == self.width:
                    return row._replace(cells=cells)
        # R writes no heading above its row names. Below a full header, such a row lacks its last value.
        is_short = len(row.cells) == self.width - 1 and all(row.cells) and not row.is_comment
        if is_short and not is_date(row.cells[0]) and row.number - 1 not in self._full_headers:
            starts = [sample.cell(0) for sample in self.rows if sample.number >= self.first.number]
            first_cell = re.match(r"\s*\S*", self.first.spaced_text)
            is_indented = first_cell and row.spaced_text[: first_cell.end()].isspace()
            if 0 not in self.numeric or is_indented or starts == [str(n + 1) for n in range(len(starts))]:
                return row._replace(cells=["", *row.cells])
        return row

    def is_text(self, row: Row) -> bool:
        """Whether the row cannot be a sample, not even one with mistakes."""
        cells = [row.cell(j) for j in self.numeric]
        if any(cells) and all(map(self.is_gap, cells)):
            return False
        is_dated = is_date(row.cell(self.left)) and len(row.cells) > 1
        return not is_dated and not any(map(is_quantity, cells)) and not any(map(is_number, cells))

    def is_names(self, row: Row) -> bool:
        if row.spaced_text and len(row.cells) != self.width:
            return False
        # pandas writes no heading above its index.
        named = [j for j in self.numeric if j != self.left] or self.numeric
        cells = [row.cell(j) for j in self.numeric]
        if all(map(self.is_gap, cells)) or any(map(is_number, cells)):
            return False
        return all(map(row.cell, named)) and (len(cells) > 1 or not is_quantity(cells[0]))

    def is_units(self, row: Row) -> bool:
        cells = [row.cell(j) for j in self.numeric if row.cell(j)]
        if len(cells) > 1 and set(cells) == {"-"}:
            return True  # All are dimensionless.
        if all(self.is_gap(cell) or is_number(cell) for cell in cells):
            return False
        if all(map(is_unit, cells)):
            return True
        # No list of units is complete.
        is_plain = self.shows_units(row) and not any(map(is_number, cells))
        return is_plain and 2 * sum(map(is_unit, cells)) > len(cells)

    def shows_units(self, row: Row) -> bool:
        cells = [row.cell(j) for j in self.numeric if row.cell(j)]
        units = list(filter(is_surely_unit, cells))
        # Among other words, "mm", "in" and "Pa" are names.
        is_plain = any(not re.fullmatch("[A-Za-z][a-z]", unit) for unit in units)
        return is_plain or (len(units) > 1 and all(map(is_unit, cells)))


def _find_header(above: list[Row], body: _Body) -> Row | None:
    # Units lie right below their names, whatever else is near, and even if either is a comment.
    for upper, row in pairwise(above):
        if body.shows_units(row) and body.is_units(row) and body.is_text(row):
            is_last = not any(body.is_names(r) for r in above if r.number > row.number + 1)
            if is_last and body.is_names(upper):
                return upper
    plain = [row for row in above if not row.is_comment]
    candidates = [row for row in plain if body.is_names(row)]
    if candidates:
        return _unless_units(_choose_header(candidates, plain, body), above, body)
    if numbered := _numbered_header(body) or (plain and _partly_numbered(plain[-1], body) and plain[-1]):
        return numbered
    if (
        plain
        and len(plain[-1].cells) > 1
        and plain[-1].number == body.first.number - 1
        and body.is_text(plain[-1])
    ):
        # Names are lacking or left over, which the caller reports.
        return plain[-1] if sum(map(bool, plain[-1].cells)) > 1 else None
    # numpy.savetxt and many solvers put the names in a comment.
    top = list(dropwhile(lambda row: not (row.is_comment or body.is_text(row)), reversed(above)))[::-1]
    comments = [row for row in top[-2:] if row.is_comment and len(row.cells) == body.width]
    comments = [row for row in comments if body.is_names(row) and not re.search("[:=]", "".join(row.cells))]
    if len(comments) == 2 and body.is_units(comments[1]):
        return comments[0]
    return _unless_units(comments[-1], above, body) if comments and comments[-1] is top[-1] else None


def _choose_header(candidates: list[Row], plain: list[Row], body: _Body) -> Row:
    last = candidates[-1]
    if len(candidates) == 1:
        return last
    upper = candidates[-2]
    filled = [cell for cell in upper.cells if cell]
    are_groups = len(set(filled)) < len(filled)
    if body.is_units(last) and not are_groups and upper.number + 1 == last.number:
        return upper
    is_apart = upper.number + 1 < last.number and len(body.numeric) + len(filled) <= 4
    between = (row for row in plain if upper.number < row.number < last.number)
    heads_metadata = body.is_heading(last) and any(not body.is_text(row) for row in between)
    if body.is_text(last) and (are_groups or is_apart or heads_metadata or filled[0].endswith(":")):
        return last
    column = body.numeric[-1]
    raise FileFormatError(
        f"column {column + 1} could be named {upper.cell(column)!r} (row {upper.number}) or "
        f"{last.cell(column)!r} (row {last.number}). Pass header={upper.number} or header={last.number}, "
        f"or correct row {last.number} if it is a sample."
    )


def _unless_units(names: Row, above: list[Row], body: _Body) -> Row:
    """Refuse names that hold units, if the row above has enough words to be the true ones."""
    upper = next((row for row in above if row.number == names.number - 1), None)
    units = [cell for cell in names.cells if is_unit(cell)]
    # One unit among other words may be a name, but "m/s" never is.
    are_many = 2 * len(units) >= len(body.numeric) or re.search("/|°|deg", "".join(units))
    has_room = upper and len(upper.cells) >= len(names.cells) > 1 and body.is_text(upper)
    if upper and has_room and are_many and body.shows_units(names):
        raise FileFormatError(
            f"row {names.number}, {names.cells[:5]}, could hold names or units. Pass header={names.number} "
            f"if they are names, or header={upper.number} with names= if not."
        )
    return names


def _partly_numbered(row: Row, body: _Body) -> bool:
    """Whether the row is a header such as Year,Month,1,2,3, rather than a sample with mistakes."""
    cells = [row.cell(j) for j in body.numeric]
    positions = [j for j in body.numeric if row.cell(j).isdecimal()]
    words = [c for c in cells if not (is_quantity(c) or is_number(c) or body.is_gap(c))]
    if not words or not positions or len(set(words)) + len(positions) < len(cells):
        return False
    below = [other for other in body.rows if other.number > row.number][:20]
    counts_up = len(positions) > 1 and _counts_up([int(row.cell(j)) for j in positions])
    stands_out = not any(all(other.cell(j).isdecimal() for other in below) for j in positions)
    return (len(words) > 1) + counts_up + stands_out > 1


def _counts_up(numbers: list[int]) -> bool:
    return numbers == list(range(numbers[0], numbers[0] + len(numbers)))


def _numbered_header(body: _Body) -> Row | None:
    """The first row of numbers, if they name the columns, as pandas does by default."""
    first = body.first
    beside_index = not first.cell(body.left)
    positions = [j for j in body.numeric if not (beside_index and j == body.left)]
    cells = [first.cell(j) for j in positions]
    later = [row for row in body.rows if row.number > first.number]
    if not later or not cells or not all(cell.isascii() and cell.isdigit() for cell in cells):
        return None
    if first.cell(body.left)[:1].isalpha() and all(is_date(row.cell(body.left)) for row in later):
        return first
    below = [row.cell(j) for row in later for j in positions]
    numbers = [int(cell) for cell in cells]
    counts_up = _counts_up(numbers)
    stands_out = 10 * sum(cell.lstrip("-").isdigit() for cell in below) <= len(below)
    if counts_up and numbers[0] == 0:
        if beside_index or (stands_out and len(numbers) > 1):
            return first
        doubtful = stands_out or len(numbers) > 2
    else:
        ascends = len(numbers) > 2 and len(body.rows) > 5 and numbers == sorted(set(numbers))
        doubtful = stands_out and (ascends or (counts_up and len(numbers) > 1))
    if doubtful:
        raise FileFormatError(
            f"row {first.number}, from column {positions[0] + 1}: {cells[:5]} could be names or a sample. "
            f"Pass header={first.number} for names, or header=False."
        )
    return None
