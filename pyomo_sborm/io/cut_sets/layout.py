"""Tell the cut-sets of a table from its title, header, numbering and probabilities."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Literal

from pyomo_sborm.errors import FileFormatError
from pyomo_sborm.io.formats.cells import Row
from pyomo_sborm.io.formats.number_spelling import is_missing, is_number, parse_number

Columns = Sequence[str | int] | slice | None
Role = Literal["member", "label", "order", "probability", "unknown"]

CUT_SET = r"(?:min(?:imal|\.)?[ _-]?)?cut[ _-]?sets?"
_HEADINGS: dict[Role, str] = {
    "label": rf"|#|n[or°º]\.?|num(ber)?|id|index|rank|row|label|unnamed: 0"
    r"|description|comments?|notes?|remarks?"
    rf"|({CUT_SET}|mcs|cs|set)[ _]?(#|n[or]\.?|num(ber)?|id|name|label|index)",
    "order": rf"({CUT_SET}[ _])?(order|size|length|cardinality)",
    "probability": rf"({CUT_SET}[ _])?(prob(ability|\.)?|freq(uency|\.)?|prob\.?/freq\.?|unavailability"
    r"|importance|contribution|percent(age)?|(total |cumulative )?%( ?total)?)",
    "member": rf"({CUT_SET}|mcs|(basic[ _]?)?events?|components?|members?|elements?|limit[ _-]?states?"
    r"|(failure[ _])?modes?|items?|inputs?|col(umn)?|unnamed:|first|second|third|fourth)[ _#]*\d*",
}
# These head a column only beside other headings; elsewhere they are likely names.
_WEAK_HEADINGS: dict[str, Role] = {
    "p": "probability",
    "pf": "probability",
    "q": "probability",
    "name": "label",
}
_IDENTIFIER = re.compile(r"(?i)(?!rank|desc|comment|note|remark|unnamed).+")
_LIST = re.compile(r"[,;*&]|^[{(\[]|\d \d")
_ROWS_COMPARED = 1000
_ROWS_ABOVE_A_HEADER = 20
_NO_CUT_SETS = "there are no cut-sets. Write one in each row, or correct header=."


def member_cells(rows: list[Row], header: int | None, columns: Columns) -> list[Row]:
    """The rows that are cut-sets, cut down to the cells that name their members."""
    if header is None:
        names = _find_header(rows)
    else:
        names = next((row for row in rows if row.number == header), None)
    body = [row for row in rows if row.number > (names.number if names else header or 0)]
    if header is None:
        body = [row for row in body if not is_caption(row)]
    if not body:
        raise FileFormatError(_NO_CUT_SETS)
    if names is None and header is None:
        _refuse_doubtful_top(body)
        if len(body) > 1 and _is_incidence(body[1:], body[0]):
            names, body = body[0], body[1:]
    if names:
        body = [row for row in body if row.cells != names.cells and not set(row.cells) <= {"-", ""}]
        if not body:
            raise FileFormatError(_NO_CUT_SETS)
    if columns is not None:
        return _chosen(body, names, columns)
    if names is None:
        return _without_numbering(body)
    if _is_incidence(body, names):
        return [_marked(row, names) for row in body]
    if all(_role(cell) == "unknown" for cell in names.cells):
        return _without_numbering(body)
    return _grouped(_under_header(body, names), body, names)


def is_caption(row: Row) -> bool:
    """Whether the row only speaks of cut-sets, as in "Cut sets of order 2:"."""
    text = " ".join(row.cells).strip()
    if len([cell for cell in row.cells if cell]) > 1 and not row.spaced_text:
        return False
    if re.fullmatch(r"(?i)order \d+:", text):
        return True
    if "cut" not in text.lower():
        return False
    speaks = re.search(rf"(?i)(?<![\w-]){CUT_SET}(?![\w-])(?! ?#?\d)", text)
    return bool(speaks) and not re.search(r"[:=]\s*\S|[{\[]", text)


def _role(heading: str) -> Role:
    heading = re.sub(r"(?<=\w)\s+[(\[].*[)\]]$", "", heading).rstrip(":")
    return next((r for r, words in _HEADINGS.items() if re.fullmatch(words, heading, re.I)), "unknown")


def _roles(names: Row) -> list[Role]:
    roles = [_WEAK_HEADINGS.get(cell.lower()) or _role(cell) for cell in names.cells]
    if "member" not in roles:
        roles = ["member" if role == "unknown" else role for role in roles]
    members = [j for j, role in enumerate(roles) if role == "member"]
    numbered = [j for j in members if names.cells[j][-1:].isdigit()]
    for j, cell in enumerate(names.cells):
        # In "Cut set, Event 1, Event 2" the first column numbers the rows.
        if (
            j in members
            and len(members) > 1
            and j not in numbered
            and re.fullmatch(f"(?i){CUT_SET}|mcs", cell)
        ):
            roles[j] = "label"
        elif not cell and j and roles[j - 1] == "member":
            roles[j] = "member"
    return roles


def is_header(cells: list[str]) -> bool:
    """Whether these cells read like the headings of a table of cut-sets."""
    filled = [cell for cell in cells if cell]
    known = [cell for cell in filled if _role(cell) != "unknown"]
    if not cells[0] and len(filled) > 1 and cells[1:] == [str(n) for n in range(len(filled))]:
        return True  # As pandas writes it.
    if any(map(is_number, filled)):
        return False
    known += [cell for cell in filled if known and cell.lower() in _WEAK_HEADINGS]
    if cells[0] and _role(cells[0]) == "label" and len(cells) > 2 and _counts_up(cells[1:]):
        return True  # "id, e1, e2"
    return (
        _is_certain(known) or len(known) == len(filled) or (len(known) > 1 and 2 * len(known) > len(filled))
    )


def _counts_up(cells: list[str]) -> bool:
    """Whether the cells are numbered from 0 or 1, behind a shared prefix or none."""
    stem = cells[0][:-1]
    return any(all(cell == f"{stem}{n}" for n, cell in enumerate(cells, start)) for start in (0, 1))


def _is_certain(headings: list[str]) -> bool:
    return any(re.fullmatch(rf"(?i){CUT_SET}|prob(ability.*|\.)?", heading) for heading in headings)


def _follows_gap(rows: list[Row], index: int) -> bool:
    return index > 0 and rows[index].number - rows[index - 1].number > 1


def _find_header(rows: list[Row]) -> Row | None:
    top = rows[:_ROWS_ABOVE_A_HEADER]
    for index, row in enumerate(top):
        if not is_header(row.cells):
            continue
        if index + 1 < len(top) and top[index + 1].cells != row.cells and _is_heading(top[index + 1], rows):
            continue  # A title, or groups above the headings.
        below = {cell for other in rows[index + 1 :] if other.cells != row.cells for cell in other.cells} - {
            ""
        }
        if not _is_heading(row, rows):
            return None
        is_beyond_doubt = len(row.cells) > 1 and (_is_certain(row.cells) or _follows_gap(rows, index))
        for other in rows[:index]:
            if below.issuperset(filter(None, other.cells)) or not (is_beyond_doubt or _is_prose(other)):
                raise FileFormatError(
                    f"row {row.number} reads like a header, yet row {other.number} above it like a cut-set. "
                    f"Pass header={row.number} to start below it, or header=False to read every row."
                )
        return row
    return None


def _is_heading(row: Row, rows: list[Row]) -> bool:
    """False for "Event 1, Event 2" where events really have such names."""
    if not is_header(row.cells):
        return False
    stems = {cell.rstrip("0123456789") for cell in row.cells if not cell.isdigit()} - {""}
    stems = {stem for stem in stems if not re.match(rf"(?i){CUT_SET}|mcs", stem)}
    others = "\n".join(cell for other in rows if other.cells != row.cells for cell in other.cells)
    return not any(
        re.search(rf"(?m)(?<!\w){re.escape(stem)}\d|^{re.escape(stem)}$", others) for stem in stems
    )


def _is_prose(row: Row) -> bool:
    text = " ".join(row.cells).strip()
    return ":" in text or is_caption(row) or bool(re.search(r"[^\W\d]{2} [^\W\d]{2}", text))


def _refuse_doubtful_top(rows: list[Row]) -> None:
    """Refuse rows at the top that are unlike the rest: dropping a true cut-set would be unsafe."""
    for count in range(1, min(len(rows), _ROWS_ABOVE_A_HEADER)):
        top, rest = rows[:count], rows[count : count + _ROWS_COMPARED]
        if _stands_out(top, rest) and not _is_incidence(rest, top[-1]):
            raise FileFormatError(
                f"row {top[0].number}, column 1: {' '.join(top[0].cells).strip()!r} could be a heading or a "
                f"cut-set. Pass header={rest[0].number - 1} to start below it, or header=False to keep it."
            )


def _stands_out(top: list[Row], rest: list[Row]) -> bool:
    above = {cell for row in top for cell in row.cells} - {""}
    below = {cell for row in rest for cell in row.cells}
    if above & below:
        return False
    if rest[0].number > top[-1].number + 1 and all(map(_is_prose, top)) and len(top) <= len(rest):
        return True  # A title, set off by an empty row.
    if all(re.match(r"[^\W\d]", "".join(row.cells)) for row in top):
        only_numbers = all(re.fullmatch(r"[\d\s.,;{}()\[\]]*", cell) for cell in below)
        numbering = [row.cells[0] for row in rest]
        is_numbered = len(rest) > 1 and numbering[0].isdigit() and _counts_up(numbering)
        return only_numbers or (is_numbered and len(top[-1].cells) > 1)
    default_headings = [str(n) for n in range(max(2, *(len(row.cells) for row in rest)))]
    return len(top) == 1 and top[0].cells == default_headings and not any(map(str.isdigit, below))


def _is_incidence(body: list[Row], names: Row) -> bool:
    """Whether the headings are the names, and the cells only mark which belong to a row."""
    named = [j for j, cell in enumerate(names.cells) if _names_a_part(cell)]
    marks = {row.cell(j).lower() for row in body for j in named}
    fits = all(len(row.cells) <= len(names.cells) for row in body)
    is_matrix = (
        len(named) > 1
        and fits
        and any(marks <= pair for pair in ({"0", "1", ""}, {"x", ""}, {"true", "false"}))
    )
    return is_matrix and not marks & {names.cells[j].lower() for j in named if not names.cells[j].isdigit()}


def _marked(row: Row, names: Row) -> Row:
    marked = [
        name if row.cell(j).lower() in ("1", "x", "true") and _names_a_part(name) else ""
        for j, name in enumerate(names.cells)
    ]
    return row._replace(cells=marked)


def _names_a_part(heading: str) -> bool:
    return _role(heading) in ("member", "unknown") and not re.fullmatch(f"(?i){CUT_SET}|mcs", heading)


def _keep(row: Row, positions: Sequence[int]) -> Row:
    # Emptied rather than removed, so that messages can still name the column.
    return row._replace(cells=[cell if j in positions else "" for j, cell in enumerate(row.cells)])


def _chosen(body: list[Row], names: Row | None, columns: Sequence[str | int] | slice) -> list[Row]:
    if isinstance(columns, slice):
        return [_keep(row, range(len(row.cells))[columns]) for row in body]
    headings = names.cells if names else []
    width = max(len(headings), *(len(row.cells) for row in body))
    positions: list[int] = []
    for column in columns:
        matches = [j for j in range(width) if column == j or (names and column == names.cell(j))]
        if not matches:
            raise FileFormatError(
                f"there is no column {column!r}. Choose columns= from the headings {headings} (see header=) "
                f"or the positions 0 to {width - 1}."
            )
        positions += matches
    return [_keep(row, positions) for row in body]


def _without_numbering(body: list[Row]) -> list[Row]:
    firsts = [row.cell(0) for row in body]
    if all(re.fullmatch(rf"(?i)({CUT_SET}|mcs)[ _-]?#?\d+:?|#\d+", cell) for cell in firsts):
        return [_keep(row, range(1, len(row.cells))) for row in body]
    stem = firsts[0][:-1]
    if len(body) < 2 or not _counts_up(firsts):
        return body
    others = [cell for row in body for cell in row.cells[1:] if cell]
    stands_apart = not any(re.fullmatch(rf"{re.escape(stem)}\d+", cell) for cell in others)
    # Numbers among numbers give themselves away only by repeating a member.
    repeats = any(row.cell(0) in row.cells[1:] for row in body)
    if all(len(row.cells) > 1 for row in body) and (stands_apart or repeats):
        raise FileFormatError(
            f"row {body[0].number}, column 1: {firsts[:3]} could number the cut-sets or belong to them. "
            "Pass columns=slice(1, None) to skip the column, or columns=slice(None) to keep it."
        )
    return body


def is_probability(cell: str) -> bool:
    value = parse_number(cell, ".") or parse_number(cell, ",")
    return value is not None and 0 < value < 1


def _under_header(body: list[Row], names: Row) -> list[Row]:
    roles = _roles(names)
    if "unknown" in roles or "member" not in roles:
        column = roles.index("unknown") if "unknown" in roles else 0
        raise FileFormatError(
            f"row {names.number}, column {column + 1}: {names.cells[column]!r} may or may not head members "
            f"of the cut-sets. List the headings that do, from {names.cells}, with columns=."
        )
    last = max(j for j, role in enumerate(roles) if role == "member")
    after = roles[last + 1 :]
    kept = []
    for row in body:
        # A ragged row moves the columns behind the members.
        ends_early = after[-1:] == ["probability"] and is_probability(row.cells[-1])
        is_ragged = len(row.cells) > len(roles) or ends_early or row.spaced_text
        count = len(row.cells) - len(roles) + 1 if is_ragged else 1
        if len(row.cells) > len(roles) and "label" in after:
            raise FileFormatError(
                f"row {row.number}, column {len(roles) + 1} has no heading. Add one, or pass columns=."
            )
        in_row = roles[: max(0, last + min(count, 0))] + [roles[last]] * count + after
        for j, role in enumerate(in_row):
            if role in ("order", "probability") and not (is_missing(row.cell(j)) or is_number(row.cell(j))):
                raise FileFormatError(
                    f"row {row.number}, column {j + 1}: {row.cell(j)!r} lies in the place of the {role}. "
                    "Complete the row, or pass columns=."
                )
        kept.append(_keep(row, [j for j, role in enumerate(in_row) if role == "member"]))
    return kept


def _grouped(members: list[Row], body: list[Row], names: Row) -> list[Row]:
    """Join the rows of a long table, which has one member in a row and repeats or omits the label."""
    roles = _roles(names)
    labels = [j for j, role in enumerate(roles) if role == "label" and _IDENTIFIER.fullmatch(names.cells[j])]
    cells = [[cell for cell in row.cells if cell] for row in members]
    if not labels or any(len(filled) > 1 or _LIST.search("".join(filled)) for filled in cells):
        return members
    column = labels[-1]
    groups: dict[str, Row] = {}
    label = ""
    for row, filled, following in zip(body, cells, [*body[1:], body[-1]]):
        previous, label = label, row.cell(column) or label
        # In 1, blank, 3 the blank is a forgotten number.
        skips = label.isdecimal() and following.cell(column) == str(int(label) + 2) and not row.cell(column)
        if not label or skips or (label in groups and label != previous):
            raise FileFormatError(
                f"row {row.number}, column {column + 1} may start a cut-set or continue one. Number and sort "
                "the rows, or pass the members' columns= to read one cut-set in each row."
            )
        groups.setdefault(label, Row(row.number, [])).cells.extend(filled)
    return members if len(groups) == len(body) else list(groups.values())
