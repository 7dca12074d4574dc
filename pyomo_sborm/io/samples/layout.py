"""Find the title, header, units and first sample among the top rows of a table."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass

from pyomo_sborm.errors import FileFormatError
from pyomo_sborm.io.formats.cells import Row
from pyomo_sborm.io.formats.number_spelling import is_missing, is_number, is_quantity, is_unit


@dataclass
class Layout:
    header: Row | None
    units: Row | None
    #: The number of the first row that can hold a sample.
    first_row: int
    notes: list[str]


def find_layout(rows: list[Row], header: int | None) -> Layout:
    """The layout of the table that starts with `rows`, where `header` is the user's option."""
    body = _Body([row for row in rows if not row.is_comment and row.number > (header or 0)])
    above = [body.fitted(row) for row in rows if row.number < body.first.number]
    if header is None:
        names = _find_header(above, body)
    else:
        names = next((row for row in above if row.number == header), None)
        if names and len(names.cells) == 1 < len(body.numeric):
            names = None  # A title.
    start = names.number if names else header or 0
    units, first_row = None, max(body.first.number, start + 1)
    for row in above:
        if row.number <= start:
            continue
        if names and not units and body.is_units(row):
            units = row
        elif not row.is_comment and (not body.is_text(row) or (names and header is None)):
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

    def __init__(self, rows: list[Row]) -> None:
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
        self.numeric = sorted(j for j, count in counts.items() if 2 * count > max(counts.values()))
        self.left = min(j for row in later for j, cell in enumerate(row.cells) if cell)
        self.first = next((row for row in self.rows if self._is_sample(row)), self.rows[0])

    def _is_sample(self, row: Row) -> bool:
        if all(is_number(row.cell(j)) for j in self.numeric):
            return True
        return len(row.cells) > 1 and all(is_number(cell) or is_missing(cell) for cell in row.cells)

    def fitted(self, row: Row) -> Row:
        """The row split into as many cells as a sample has, if some custom explains the difference."""
        if len(row.cells) == self.width:
            return row
        if text := row.spaced_text.strip().lstrip("%").strip():
            for cells in (re.split(r"\s{2,}|\t", text), re.split(r"\s+(?![\s(\[])", text), text.split()):
                if len(cells) == self.width:
                    return row._replace(cells=cells)
        # R writes no heading above its row names.
        if len(row.cells) == self.width - 1 and all(row.cells) and not row.is_comment:
            starts = [sample.cell(0) for sample in self.rows if sample.number >= self.first.number]
            if 0 not in self.numeric or starts == [str(n + 1) for n in range(len(starts))]:
                return row._replace(cells=["", *row.cells])
        return row

    def is_text(self, row: Row) -> bool:
        """Whether the row cannot be a sample, not even one with mistakes."""
        cells = [row.cell(j) for j in self.numeric]
        if any(cells) and all(map(is_missing, cells)):
            return False
        is_dated = re.match(r"\d+[-/.:]\d", row.cell(self.left)) and len(row.cells) > 1
        return not is_dated and not any(map(is_quantity, cells)) and not any(map(is_number, cells))

    def is_names(self, row: Row) -> bool:
        if row.spaced_text and len(row.cells) != self.width:
            return False
        # pandas writes no heading above its index.
        named = [j for j in self.numeric if j != self.left] or self.numeric
        cells = [row.cell(j) for j in self.numeric]
        if all(map(is_missing, cells)) or any(map(is_number, cells)):
            return False
        return all(map(row.cell, named)) and (len(cells) > 1 or not is_quantity(cells[0]))

    def is_units(self, row: Row) -> bool:
        cells = [row.cell(j) for j in self.numeric if row.cell(j)]
        if len(cells) > 1 and set(cells) == {"-"}:
            return True  # All are dimensionless.
        if all(is_missing(cell) or is_number(cell) for cell in cells):
            return False
        return all(map(is_unit, cells))


def _find_header(above: list[Row], body: _Body) -> Row | None:
    plain = [row for row in above if not row.is_comment]
    candidates = [row for row in plain if body.is_names(row)]
    if candidates:
        return _choose_header(candidates, body)
    if numbered := _numbered_header(body):
        return numbered
    if plain and len(plain[-1].cells) > 1 and plain[-1].number == body.first.number - 1:
        # Names are lacking or left over, which the caller reports.
        return plain[-1] if body.is_text(plain[-1]) and sum(map(bool, plain[-1].cells)) > 1 else None
    # numpy.savetxt and many solvers put the names in a comment.
    comments = [row for row in above[-2:] if row.is_comment and len(row.cells) == body.width]
    comments = [row for row in comments if body.is_names(row) and not re.search("[:=]", "".join(row.cells))]
    if len(comments) == 2 and body.is_units(comments[1]):
        return comments[0]
    return comments[-1] if comments and comments[-1] is above[-1] else None


def _choose_header(candidates: list[Row], body: _Body) -> Row:
    last = candidates[-1]
    if len(candidates) == 1:
        return last
    upper = candidates[-2]
    filled = [cell for cell in upper.cells if cell]
    are_groups = len(set(filled)) < len(filled)
    if body.is_units(last) and not are_groups and upper.number + 1 == last.number:
        return upper
    is_apart = upper.number + 1 < last.number and len(body.numeric) + len(filled) <= 4
    if body.is_text(last) and (are_groups or is_apart or filled[0].endswith(":")):
        return last
    column = body.numeric[-1]
    raise FileFormatError(
        f"column {column + 1} could be named {upper.cell(column)!r} (row {upper.number}) or "
        f"{last.cell(column)!r} (row {last.number}). Pass the row of the names, as in header={upper.number}, "
        f"or correct row {last.number} if it is a sample."
    )


def _numbered_header(body: _Body) -> Row | None:
    """The first row of numbers, if they name the columns as pandas does by default."""
    first = body.first
    beside_index = not first.cell(body.left)
    positions = [j for j in body.numeric if not (beside_index and j == body.left)]
    cells = [first.cell(j) for j in positions]
    below = [row.cell(j) for row in body.rows if row.number > first.number for j in positions]
    if not below or not all(cell.isascii() and cell.isdigit() for cell in cells):
        return None
    numbers = [int(cell) for cell in cells]
    counts_up = numbers == list(range(numbers[0], numbers[0] + len(numbers)))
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
