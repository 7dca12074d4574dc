"""Safe parsing of an XML file, gzipped or not, whatever encoding it was saved in."""

from __future__ import annotations

import codecs
import os
import re
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError
from xml.parsers.expat import ErrorString

from defusedxml import DefusedXmlException, ElementTree

from pyomo_sborm.errors import FileFormatError
from pyomo_sborm.io.formats.file_kind import unpacked_bytes

# UTF-32 comes first, because its marks begin with those of UTF-16.
_ENCODING_BY_FIRST_BYTES = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    b"<\0\0\0": "utf-32-le",
    b"\0\0\0<": "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    b"<\0": "utf-16-le",
    b"\0<": "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_DECLARED_ENCODING = re.compile(rb"""\s*<\?xml\s[^>]*?encoding\s*=\s*["']([\w.-]+)["']""")
_SPACE_BEFORE_DECLARATION = re.compile(r"\A(\s+)(<\?xml\s[^>]*\?>)")


def parse_xml(path: str | os.PathLike[str]) -> Element:
    """The root element of an XML file. Malformed XML and entities raise `FileFormatError`."""
    text = _decode(unpacked_bytes(Path(path)), path).lstrip("\ufeff")
    if not text.strip():
        raise FileFormatError(f"{path}: the file is empty. An XML document was expected.")
    # The parser wants the declaration first; swapping keeps the line numbers.
    text = _SPACE_BEFORE_DECLARATION.sub(r"\2\1", text)
    try:
        return ElementTree.fromstring(text)
    except ParseError as error:
        line, column = error.position
        raise FileFormatError(
            f"{path}, line {line}, column {column + 1}: malformed XML, {ErrorString(error.code)}. "
            "Correct the file there, or export it again."
        ) from None
    except DefusedXmlException:
        raise FileFormatError(
            f"{path}: the file declares an XML entity. Entity expansion and external entities are refused, "
            "as they can exhaust memory or read other files. Remove <!ENTITY ...> and write the text out."
        ) from None


def _decode(data: bytes, path: str | os.PathLike[str]) -> str:
    encoding = _encoding_of(data)
    try:
        return data.decode(encoding)
    except LookupError:
        raise FileFormatError(
            f"{path}, line 1: the declared encoding {encoding!r} is unknown. Save the file as UTF-8."
        ) from None
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise FileFormatError(
            f"{path}, line {line}: byte 0x{data[error.start]:02x} is not valid {encoding}. Save the file as "
            'UTF-8, or declare its encoding, as in <?xml version="1.0" encoding="windows-1252"?>.'
        ) from None


def _encoding_of(data: bytes) -> str:
    # Editors re-encode a file without touching its declaration, so the bytes outrank it.
    for first_bytes, encoding in _ENCODING_BY_FIRST_BYTES.items():
        if data.startswith(first_bytes):
            return encoding
    declaration = _DECLARED_ENCODING.match(data)
    if declaration is None or declaration[1].lower().startswith(b"utf"):
        return "utf-8"
    return declaration[1].decode("ascii")
