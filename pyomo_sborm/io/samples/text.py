"""Samples from delimited text: find the separator, then read in bulk where that is safe."""

from __future__ import annotations

import re
from itertools import islice

import pandas as pd

from pyomo_sborm.errors import FileFormatError
from pyomo_sborm.io.formats.cells import (
    SPACE,
    WHOLE_LINE,
    Line,
    declared_separator,
    lines_of,
    rows_of,
    split_cells,
    without_quoted,
)
from pyomo_sborm.io.formats.decoding import read_text
from pyomo_sborm.io.formats.number_spelling import is_number
from pyomo_sborm.io.samples.bulk import read_in_bulk
from pyomo_sborm.io.samples.frame import SampleOptions
from pyomo_sborm.io.samples.sections import choose_section, with_footer
from pyomo_sborm.io.samples.table import HEAD_ROWS, SampleTable
from pyomo_sborm.io.samples.weather import is_weather, read_weather

# An empty row, and below it one that has a word or starts with a letter.
_BREAK = re.compile(r"\n[ \t,;|]*\n(?=[^\w\n]*[^\W\d_]|.*?[^\W\d_]{3})")


def read_text_samples(options: SampleOptions) -> pd.DataFrame:
    text = read_text(options.path, options.encoding)
    if text.startswith("# Created by Octave") and text.count("\n# name: ") > 1:
        raise FileFormatError("this is Octave's text format, with several variables. Use save -v7 instead.")
    declared = options.separator or declared_separator(text)
    head = _head(text, options)
    separator = declared or _find_separator(head, options)
    if options.header is None and options.table is None and is_weather(rows_of(head[:20], separator)):
        return read_weather(rows_of(lines_of(text), separator), options, separator)
    paragraphs = _paragraphs(text)
    if len(paragraphs) == 1 and options.table is None:
        return _read_table(text, head, separator, options)
    tops = (rows_of(islice(lines_of(part, first), HEAD_ROWS), separator) for first, part in paragraphs)
    section = choose_section(tops, options.table, options.header, int)
    inside = [(first, part) for first, part in paragraphs if section.first <= first < section.end]
    text = "\n" * (inside[0][0] - 1) + "".join(part for _, part in inside)  # Keeps the rows' numbers.
    head = _head(text, options)
    frame = _read_table(text, head, declared or _find_separator(head, options), options)
    footer = (part for first, part in paragraphs if first >= section.footer)
    return with_footer(frame, [line.text.strip(" \t,;") for part in footer for line in lines_of(part)])


def _head(text: str, options: SampleOptions) -> list[Line]:
    return list(islice(lines_of(text), HEAD_ROWS + (options.header or 0)))


def _paragraphs(text: str) -> list[tuple[int, str]]:
    """The parts of the text that may each start a table or a footer, with the numbers of their first rows."""
    paragraphs, number, start, seen, quotes = [], 1, 0, 0, 0
    for match in _BREAK.finditer(text):
        quotes += text.count('"', seen, match.end())
        seen = match.end()
        if quotes % 2 == 0:
            paragraphs.append((number, text[start:seen]))
            number, start = number + text.count("\n", start, seen), seen
    return [*paragraphs, (number, text[start:])]


def _read_table(text: str, head: list[Line], separator: str, options: SampleOptions) -> pd.DataFrame:
    rows = rows_of(head, separator)
    table = SampleTable(rows, options, separator)
    if len(head) < HEAD_ROWS:
        return table.read(rows)
    frame = read_in_bulk(text, head, table, table.sample_rows(rows), separator)
    return table.read(rows_of(lines_of(text), separator)) if frame is None else frame


def _find_separator(head: list[Line], options: SampleOptions) -> str:
    below_title = (line for line in head if line.number >= (options.header or 0))
    lines = [line for line in below_title if not line.is_comment and re.search(r"\w", line.text)]
    if lines and not lines[-1].text.startswith("#"):  # Then "#1. Wind" is a note, not a label.
        lines = [line for line in lines if not re.match(r"#\d", line.text)]
    with_digits = [line for line in lines if re.search(r"(?<![^\W\d])\d", line.text)]
    wordless = [line for line in with_digits if not re.search(r"[^\W\deE]", line.text)]
    # In a short file, a title or header with digits could outvote the samples.
    samples = wordless if wordless[-1:] == with_digits[-1:] else with_digits
    later = [without_quoted(line.text) for line in samples[len(samples) // 2 :][-20:]]
    for separator in ";\t|":
        if 2 * sum(separator in text.strip(" ") for text in later) > len(later):
            # Tabs may only pad cells that commas or spaces separate.
            cells = [cell for text in later for cell in split_cells(text, separator)]
            if separator != "\t" or not any(cell.endswith(",") or _is_spaced(cell) for cell in cells):
                return separator
    if later and all(is_number(text.strip()) for text in later):
        return _separator_inside_numbers(lines, options)
    if 2 * sum("," in text for text in later) > len(later):
        has_decimal_commas = all(_is_spaced(text) and not re.search(r",\s|\s,|,\S*,", text) for text in later)
        return SPACE if has_decimal_commas else ","
    if any(len(cells := split_cells(text, SPACE)) > 1 and any(map(is_number, cells)) for text in later):
        return SPACE
    return "," if any("," in text for text in later) else WHOLE_LINE


def _is_spaced(text: str) -> bool:
    words = split_cells(text, SPACE)
    return len(words) > 1 and all(map(is_number, words)) and not is_number(text.strip())


def _separator_inside_numbers(lines: list[Line], options: SampleOptions) -> str:
    """Settle whether rows such as 12,5 or 1 250 are one number or two."""
    numbers = [line for line in lines if is_number(line.text.strip())]
    texts = [line.text.strip() for line in numbers]
    inner = next((mark for mark in (SPACE, ",") if any(mark in text for text in texts)), None)
    above = [line for line in lines if line.number < numbers[0].number]
    heading = split_cells(above[-1].text, inner) if inner and above else []
    in_every_row = inner is not None and all(inner in text for text in texts)
    if inner is None or (inner == SPACE and not in_every_row and len(heading) != 2):
        return WHOLE_LINE
    if inner == "," and options.decimal == ",":
        return WHOLE_LINE
    if len(heading) > 1 and (inner == "," or in_every_row):
        return inner
    if not in_every_row or (heading and above[-1].number + 1 == numbers[0].number):
        return WHOLE_LINE
    if options.names is not None:
        return WHOLE_LINE if len(options.names) == 1 else inner
    if inner == "," and options.decimal == ".":
        return inner
    raise FileFormatError(
        f"row {numbers[0].number}, column 1: {texts[0]!r} could be one number or two, like every row. "
        f"Pass separator={inner!r} for several columns, or separator=';' for one."
    )
