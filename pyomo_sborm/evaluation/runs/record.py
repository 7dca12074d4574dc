"""The CSV file of a black box's finished runs. docs/surrogates.md describes the format."""

from __future__ import annotations

import codecs
import csv
import io
import math
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, NoReturn

from pyomo_sborm.errors import FileFormatError, ModelingError

FORMAT_VERSION = 1
_OK, _FAILED = "ok", "failed"


class Run(NamedTuple):
    """The variables and then the random entries, and the outputs. `failure` says why those are unusable."""

    inputs: tuple[float, ...]
    outputs: tuple[float, ...]
    seconds: float
    failure: str = ""


@dataclass(frozen=True)
class Record:
    """`inputs` and `outputs` are the names of their columns."""

    path: str
    box: str
    inputs: Sequence[str]
    outputs: Sequence[str]

    @property
    def _header(self) -> list[str]:
        return ["format", "box", *map(one_line, (*self.inputs, *self.outputs)), "seconds", "status"]

    def read(self) -> list[Run]:
        """The file is left as it is, and need not exist."""
        return self._parse(self._content())[0]

    def prepare(self) -> None:
        """Makes the file end in a whole line, so that runs can be appended. It is created if need be."""
        content = self._content()
        whole = self._parse(content)[1]
        try:
            with open(self.path, "ab") as file:
                if whole < len(content):
                    file.truncate(whole)
                if not _text_of(content[:whole]).strip():
                    file.write(_lines([self._header]))
                elif not content[:whole].endswith((b"\n", b"\r")):
                    file.write(b"\n")
        except OSError as error:
            self._refuse_path("written", error)

    def append(self, runs: Iterable[Run]) -> None:
        rows = (
            [
                str(FORMAT_VERSION),
                one_line(self.box),
                *map(repr, (*run.inputs, *run.outputs)),
                f"{run.seconds:.3g}",
                f"{_FAILED}: {one_line(run.failure)}" if run.failure else _OK,
            ]
            for run in runs
        )
        try:
            with open(self.path, "ab") as file:
                file.write(_lines(rows))
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            self._refuse_path("written", error)

    def _content(self) -> bytes:
        try:
            with open(self.path, "rb") as file:
                return file.read()
        except FileNotFoundError:
            return b""
        except OSError as error:
            self._refuse_path("read", error)

    def _parse(self, content: bytes) -> tuple[list[Run], int]:
        """The runs, and the length of the content without a torn last line."""
        if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            self._refuse(1, "it is in UTF-16, so runs cannot be appended. Save it as CSV in UTF-8")
        # After a power failure, what was not yet written may read as zeros.
        lines = content.rstrip(b"\0").splitlines(keepends=True)
        runs, length, has_header = [], 0, False
        for number, line in enumerate(lines, 1):
            is_torn = not line.endswith((b"\n", b"\r"))
            try:
                cells = self._cells(number, line)
                if any(cells) and has_header:
                    runs.append(self._run(number, cells))
                elif any(cells):
                    self._check_header(number, cells)
                    has_header = True
            except FileFormatError:
                # Only the start of a line of ours is dropped, never the last line of some other file.
                ours = _lines([[str(FORMAT_VERSION), one_line(self.box), ""] if has_header else self._header])
                if is_torn and ours[:-1].startswith(line[: len(ours) - 1]):
                    break
                raise
            length += len(line)
        return runs, length

    def _cells(self, number: int, line: bytes) -> list[str]:
        try:
            text = line.decode("utf-8-sig").strip()
            return [cell.strip() for cell in next(csv.reader([text], strict=True, skipinitialspace=True))]
        except UnicodeDecodeError:
            self._refuse(number, "it is not in UTF-8. Save it as CSV in UTF-8, or give another file")
        except csv.Error as error:
            self._refuse(
                number, f"it is not a line of CSV ({error}). Mend or delete it, or give another file"
            )

    def _check_header(self, number: int, cells: list[str]) -> None:
        if cells[:2] != self._header[:2]:
            self._refuse(
                number,
                f"it begins with {','.join(cells)[:40]!r}, and a record with 'format,box,'. Give another "
                "file, or if a spreadsheet has saved this one, save it with commas and the header first",
            )
        if cells != self._header:
            self._refuse(
                number,
                f"it is from another black box, or was edited: its columns are {cells[2:]}, and this "
                f"box has {self._header[2:]}. Give another file",
            )

    def _run(self, number: int, cells: list[str]) -> Run:
        if cells[0] != str(FORMAT_VERSION):
            remedy = "Upgrade pyomo_sborm" if cells[0].isdecimal() else "Mend or delete the line"
            self._refuse(
                number, f"its format is {cells[0]!r}, and this release reads {FORMAT_VERSION}. {remedy}"
            )
        if len(cells) != len(self._header):
            self._refuse(
                number, f"it has {len(cells)} cells, not {len(self._header)}. Mend or delete the line"
            )
        if cells[1] != one_line(self.box):
            self._refuse(
                number,
                f"it is from another black box, '{cells[1]}'. Give another file, or if only the function's "
                f"name has changed, name='{cells[1]}'",
            )
        status, _, reason = cells[-1].partition(":")
        if status not in (_OK, _FAILED):
            self._refuse(number, f"its status {cells[-1]!r} is not '{_OK}' or '{_FAILED}'. Mend or delete it")
        numbers = []
        for position, (name, cell) in enumerate(zip(self._header[2:], cells[2:-1])):
            may_lack = status == _FAILED and 0 <= position - len(self.inputs) < len(self.outputs)
            try:
                numbers.append(float(cell or "nan"))
                if not (may_lack or math.isfinite(numbers[-1])):
                    raise ValueError
            except ValueError:
                self._refuse(
                    number, f"'{name}' is {cell!r}, not a number such as 1.5e3. Mend or delete the line"
                )
        failure = "" if status == _OK else reason.strip() or "no reason is recorded"
        return Run(
            tuple(numbers[: len(self.inputs)]), tuple(numbers[len(self.inputs) : -1]), numbers[-1], failure
        )

    def _refuse(self, line: int, reason: str) -> NoReturn:
        raise FileFormatError(
            f"Black box '{self.box}' cannot use line {line} of record='{self.path}': {reason}."
        ) from None

    def _refuse_path(self, verb: str, error: OSError) -> NoReturn:
        raise ModelingError(
            f"Black box '{self.box}': record='{self.path}' cannot be {verb}: {error.strerror}. Give a file "
            "in a folder that exists and has room, and close it in other programs."
        ) from error


def one_line(text: str) -> str:
    return " ".join(text.replace("\0", " ").encode("utf-8", "replace").decode().split())


def _text_of(content: bytes) -> str:
    return content.decode("utf-8-sig").replace(",", "")


def _lines(rows: Iterable[Sequence[str]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()
