"""The one place where a file's bytes become text."""

from __future__ import annotations

import codecs
import re
import warnings
from pathlib import Path

from pyomo_sborm.errors import FileFormatError, ModelingError
from pyomo_sborm.io.formats.file_kind import unpacked_bytes

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_SYMBOLS = "°µ²³±·§©®€£‰\xa0\xd7\u2013\u2014\u2018\u2019\u201c\u201d"
_LETTER = "[À-ÖØ-öø-ÿŒœŠšŽž]"
# In Western text, accents come in ones and twos. Other scripts, misread, give long runs and odd signs.
_NOT_WESTERN = re.compile(
    f"{_LETTER}{{3}}|(?<![A-Za-z]){_LETTER}{{2}}(?![A-Za-z])|(?!{_LETTER})[^\0-\x7f{_SYMBOLS}]"
)


def read_text(path: Path, encoding: str | None) -> str:
    """The file's text, with every kind of line end turned into a newline."""
    text = _decode(path, unpacked_bytes(path), encoding)
    if "\r" in text:
        # Two carriage returns are what Python's csv module writes to a text-mode file on Windows.
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    text = text.rstrip("\0\x1a").replace("\ufeff", "")
    if "\0" in text:
        raise FileFormatError(
            f"{_place(text, text.index(chr(0)))} holds a NUL character, so this is not plain text. "
            "Save it as CSV, or pass encoding= if it is UTF-16 or UTF-32."
        )
    return text


def _decode(path: Path, data: bytes, encoding: str | None) -> str:
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    known = marked or encoding or _unmarked_utf16(data)
    try:
        return data.decode(known or "utf-8")
    except LookupError:
        raise ModelingError(f"encoding={encoding!r} is unknown. Use a name such as 'cp1252'.") from None
    except UnicodeDecodeError as error:
        before = data[: error.start].decode(known or "utf-8", "replace")
        problem = f"{_place(before, len(before))} is not {known or 'UTF-8'}"
    # Valid UTF-8 beside the invalid bytes means mixed encodings, or one of East Asia.
    if known is None and b"\0" not in data and data.decode("utf-8", "ignore").isascii():
        text = data.decode("cp1252", "replace")
        if not _NOT_WESTERN.search(text):
            _warn_of_code_page(path, text)
            return text
    raise FileFormatError(
        f"{problem} text. Save the file as UTF-8, or pass its encoding=, such as 'cp1250', 'cp1251' or 'gbk'."
    )


def _unmarked_utf16(data: bytes) -> str | None:
    start = data[:400]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _warn_of_code_page(path: Path, text: str) -> None:
    # Digits and unit signs hardly differ between code pages; only letters can come out wrong.
    if letter := re.search(_LETTER, text):
        warnings.warn(
            f"{path} is not UTF-8 and was read as Windows-1252, which gives {letter[0]!r} at "
            f"{_place(text, letter.start())}. Pass encoding='cp1252' to confirm, or another code page.",
            UnicodeWarning,
            stacklevel=2,
        )


def _place(text: str, position: int) -> str:
    row = text.count("\n", 0, position) + 1
    character = position - text.rfind("\n", 0, position)
    return f"row {row}, character {character}"
