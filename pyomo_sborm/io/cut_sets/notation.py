"""The ways to write a cut-set: A B, A;B, {A, B}, ('A', 'B'), A*B, or 3: A and B."""

from __future__ import annotations

import re
from collections.abc import Iterable

from pyomo_sborm.errors import FileFormatError
from pyomo_sborm.io.formats.cells import SPACE, StoredNumber, split_cells, trimmed, without_quoted

_CLOSING = {"{": "}", "(": ")", "[": "]"}
_LABEL = re.compile(r"\s*(?:\d+[.)]\s+|[\w #-]+(?::\s+|\s*=\s*|:(?=[{(\[]))|#?\d+:(?!\d+\b))(?=\S)")
_AND = re.compile(r"\s*(?:&&?|[*·∧∩\xd7])\s*|\s+(?:AND|and|\.)\s+")
_OR = re.compile(r"\s+(?:[+\u2228\u222a]|OR|or)\s+")
_CODE = re.compile(r"\S*[\d_]\S*|[A-Z][A-Z.-]*|\w")
_MATLAB_ROWS = re.compile(r"[\d ,]+(?:;[\d ,]+)+")
_TOKEN = re.compile(r""""[^"]*"|(?<!\w)'[^']*'|.""", re.DOTALL)


def without_labels(texts: list[str]) -> list[str]:
    """The texts less a leading "3:", "3." or "C3 =". A note such as "Members: 5" keeps its label."""
    labels = [_label(text) for text in texts]
    numbered = [bool(re.search(r"\d", label)) for label in labels]
    all_named = all(labels) and not any(numbered)
    return [
        text[len(label) :] if is_numbered or all_named or text[len(label) :][:1] in _CLOSING else text
        for text, label, is_numbered in zip(texts, labels, numbered)
    ]


def _label(text: str) -> str:
    match = _LABEL.match(text)
    # Followed by a table's separator or by another of its kind, it is part of a name.
    return match[0] if match and not re.search(r"^[,;|]|[:=]", text[match.end() :]) else ""


def is_bracketed(text: str) -> bool:
    """Whether `text` consists of groups in brackets, with only punctuation between them."""
    return text.lstrip()[:1] in _CLOSING and _groups(text) is not None


def _groups(text: str) -> list[str] | None:
    groups: list[str] = []
    expected: list[str] = []
    start = 0
    for token in _TOKEN.finditer(text):
        if token[0] in _CLOSING:
            start = start if expected else token.end()
            expected.append(_CLOSING[token[0]])
        elif token[0] in _CLOSING.values():
            if not expected or expected.pop() != token[0]:
                return None
            if not expected:
                groups.append(text[start : token.start()])
        elif not expected and token[0] not in ",;.+ \t\n":
            return None
    return None if expected else groups


def find_separator(texts: Iterable[str]) -> str | None:
    """The punctuation between cells, ignoring what is quoted, bracketed or only pads a line."""
    bare = [
        re.sub(r"\{[^{}]*\}|\([^()]*\)|\[[^\[\]]*\]", "b", without_quoted(text)).strip(" ") for text in texts
    ]
    counts = {mark: sum(mark in text for text in bare) for mark in "\t;|,"}
    # MATLAB ends a row with a semicolon, and tabs may indent or follow commas.
    for mark, between in ((";", r";\s*\S"), ("\t", r"[^,;\s] *\t+ *\S")):
        if not any(re.search(between, text) for text in bare):
            counts[mark] = 0
    best = max(counts, key=counts.__getitem__)
    return best if counts[best] else None


def split_outside_brackets(text: str, separator: str) -> list[str]:
    """The cells of a row, where a separator inside brackets, as in g[1,2], belongs to its cell."""
    if not any(map(text.__contains__, _CLOSING)):
        return split_cells(text, separator)
    cells: list[str] = []
    depth = 0
    for cell in split_cells(text, separator):
        if depth > 0:
            cells[-1] += separator + cell
        else:
            cells.append(cell)
        depth = max(0, depth + sum(map(cell.count, "{([")) - sum(map(cell.count, "})]")))
    return cells


def expand(
    texts: dict[int, str], separator: str | None, spaces_separate: bool
) -> list[tuple[int, list[str]]]:
    """The cut-sets written in one text for each row. `spaces_separate` is the custom of the format."""
    unlabelled = zip(texts, without_labels(list(texts.values())))
    pieces = [(row, piece) for row, text in unlabelled for piece in _pieces(row, text)]
    written = [piece for _, piece in pieces]
    if separator is None:
        separator = find_separator(written)
    if separator is None and any(map(_AND.search, written)):
        return [(row, [_unquoted(trimmed(name)) for name in _AND.split(piece)]) for row, piece in pieces]
    if separator is None:
        separator = SPACE
        quotes_spaces = any('"' in piece for piece in written)
        for row, piece in pieces:
            words = [] if spaces_separate or quotes_spaces or _is_quoted(piece) else piece.split()
            if len(words) > 1 and not all(map(_CODE.fullmatch, words)):
                raise FileFormatError(
                    f"row {row}: {piece!r} could be one name or {len(words)}. Pass separator=' ' if spaces "
                    "separate the names, or separator=',' if they do not."
                )
    return [(row, _names(piece, separator)) for row, piece in pieces]


def _is_quoted(text: str) -> bool:
    return len(text) > 1 and text[0] == text[-1] and text[0] in "'\"" and text[0] not in text[1:-1]


def _unquoted(name: str) -> str:
    return name[1:-1] if _is_quoted(name) else name


def _names(piece: str, separator: str) -> list[str]:
    if _is_quoted(piece):
        return [trimmed(piece[1:-1])]
    double_quoted = re.sub(r"""(?<![^,; \t])'([^'"]*)'(?![^,; \t])""", r'"\1"', piece)
    return [name for name in split_outside_brackets(double_quoted, separator) if name]


def _pieces(row: int, text: str) -> list[str]:
    """The text of each cut-set in `text`, which may list several, without its brackets."""
    if isinstance(text, StoredNumber):
        return [text]
    pieces = []
    pending = [text]
    while pending:
        piece = pending.pop().strip().rstrip(",;").strip()
        if is_bracketed(piece):
            pending += reversed(_groups(piece) or [])
        elif len(terms := _OR.split(piece)) > 1 and not re.search(r"""["'({\[]""", piece):
            pending += reversed(terms)
        elif _MATLAB_ROWS.fullmatch(piece) and re.search(r"\d[ ,]+\d", piece):
            pending += reversed(piece.split(";"))
        elif not piece:
            raise FileFormatError(f"row {row} holds an empty cut-set, which would always fail. Delete it.")
        else:
            pieces.append(piece)
    return pieces
