"""Tell a file's format from its content, since extensions often lie."""

from __future__ import annotations

import gzip
import importlib
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Literal

from pyomo_sborm.errors import FileFormatError, ModelingError, SbormError

Kind = Literal["text", "xml", "xlsx", "parquet", "npy", "npz", "mat"]

_GZIP = b"\x1f\x8b"
_ZIP = b"PK\x03\x04"
_SIGNATURES: dict[bytes, Kind] = {
    b"\x93NUMPY": "npy",
    b"PAR1\x15": "parquet",
    **dict.fromkeys((b"MATLAB 5.0 MAT", b"MATLAB 7.0 MAT", b"MATLAB 7.3 MAT"), "mat"),
}
_REFUSED = {
    b"\xd0\xcf\x11\xe0": "an .xls or password-protected workbook. Save it as .xlsx without a password",
    b"\x89HDF": "an HDF5 file that MATLAB did not write. Save the table as Parquet, .npy or .mat",
    b"ARROW1": "a Feather file. Save the table as Parquet",
    **dict.fromkeys(
        (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"),
        "a pickle, and loading one can run code. Save the table as Parquet or .npy",
    ),
}


def file_kind(path: Path) -> Kind:
    with path.open("rb") as file:
        start = file.read(512)
    if start.startswith(_GZIP):
        with damage_reported("gzip file"), gzip.open(path) as unpacked:
            start = unpacked.read(512)
        if start.startswith((*_SIGNATURES, _ZIP)):
            raise FileFormatError("only text and XML are read from gzip files. Unpack this one.")
    if not start:
        raise FileFormatError("the file is empty. Export it again.")
    for signature, kind in _SIGNATURES.items():
        if start.startswith(signature):
            return kind
    for signature, description in _REFUSED.items():
        if start.startswith(signature):
            raise FileFormatError(f"this is {description}.")
    if start.startswith(_ZIP):
        return _archive_kind(path)
    if path.suffix.lower() == ".parquet":
        return "parquet"
    # Version 4 has no signature, and "save -ascii" writes text under the same extension.
    if path.suffix.lower() == ".mat" and b"\0" in start:
        return "mat"
    text = start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xfe\xff \t\r\n")
    is_markup = text.lower().startswith((b"<?xml", b"<!", b"<report", b"<opsa-mef", b"<html", b"<table"))
    return "xml" if is_markup else "text"


def unpacked_bytes(path: Path) -> bytes:
    data = path.read_bytes()
    with errors_naming(path), damage_reported("gzip file"):
        return gzip.decompress(data) if data.startswith(_GZIP) else data


def _archive_kind(path: Path) -> Kind:
    with damage_reported("workbook or archive"), zipfile.ZipFile(path) as archive:
        members = archive.namelist()
    if all(member.endswith(".npy") for member in members):
        return "npz"
    if "xl/workbook.xml" in members:
        return "xlsx"
    raise FileFormatError("this archive is neither .xlsx nor .npz. Unpack it, or save it as .xlsx or CSV.")


def refuse_unused_options(kind: Kind, usable: set[str], **options: object) -> None:
    for name, value in options.items():
        if value is not None and name not in usable:
            raise ModelingError(f"{name}= has no meaning for {kind} files. Leave it out.")


def import_reader(module: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"Reading {purpose} needs {module.partition('.')[0]}. "
            f"Install this package's 'files' extra, or run: pip install {module.partition('.')[0]}"
        ) from error


@contextmanager
def damage_reported(description: str) -> Iterator[None]:
    """Report whatever a format's library raises on a broken file, which may be of any class."""
    try:
        yield
    except (SbormError, ImportError, MemoryError):
        raise
    except Exception as error:
        raise FileFormatError(f"this is not a readable {description} ({error}). Save it again.") from error


@contextmanager
def errors_naming(path: Path) -> Iterator[None]:
    """Put the file's name in front of the messages raised inside."""
    try:
        yield
    except SbormError as error:
        if not str(error).startswith((f"{path}:", f"{path},")):
            error.args = (f"{path}: {error}",)
        raise
