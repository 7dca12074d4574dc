"""Columns of numbers that stay in a memory-mapped file."""

from __future__ import annotations

import hashlib
import mmap
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pyomo_sborm.arrays import Floats
from pyomo_sborm.errors import ModelingError
from pyomo_sborm.evaluation.sampling.samples import Shared

_PROBES = 32
_BYTES_PER_PROBE = 1024


class MappedFile(Shared):
    """A file that is mapped anew for each read, so that the pages read do not stay resident."""

    _checked_stamp: tuple[int, int, int] | None

    def __init__(self, path: str) -> None:
        self.path = path
        self._fingerprint: bytes | None = None
        vars(self).update(self._start_caches())
        self.open()

    def _start_caches(self) -> dict[str, Any]:
        return {"_checked_stamp": None}

    def open(self) -> mmap.mmap:
        """A mapping that lasts as long as something refers to it."""
        try:
            with open(self.path, "rb") as file:
                status = os.fstat(file.fileno())
                stamp = (status.st_ino, status.st_size, status.st_mtime_ns)
                if stamp != self._checked_stamp:
                    self._check(file, status.st_size)
                    self._checked_stamp = stamp
                return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        except OSError as error:
            raise ModelingError(
                f"The memory-mapped samples in '{self.path}' cannot be read: {error.strerror}. Keep the "
                "file at that path while the model is in use, on every machine that works on it."
            ) from error

    def _check(self, file: Any, length: int) -> None:
        # Content, not the time stamp, decides: a worker may hold a copy of the file.
        digest = hashlib.blake2b(str(length).encode(), digest_size=16)
        for position in np.linspace(0, max(length - _BYTES_PER_PROBE, 0), _PROBES):
            file.seek(int(position))
            digest.update(file.read(_BYTES_PER_PROBE))
        self._fingerprint = self._fingerprint or digest.digest()
        if digest.digest() != self._fingerprint:
            raise ModelingError(
                f"The memory-mapped samples in '{self.path}' have changed since their RandomVector was "
                "built. Restore the file, or build the vector again."
            )


class FileColumn(NamedTuple):
    """Evenly spaced numbers in a file. `offset` and `stride` count bytes."""

    file: MappedFile
    dtype: str
    offset: int
    stride: int


Column = FileColumn | NDArray[Any]


def is_mapped(array: NDArray[Any]) -> bool:
    return _mapping_under(array) is not None


def detached(array: NDArray[Any], files: dict[str, MappedFile]) -> Column:
    """The 1-D array as a place in one of the `files`, which may grow, or else as a private copy."""
    mapping = _mapping_under(array)
    if mapping is None:
        return np.array(array, np.float64)
    path = os.fspath(mapping.filename or "")
    if mapping.mode == "c" or not os.path.isfile(path):
        return array  # only this mapping has the values
    if path not in files:
        if mapping.flags.writeable:
            mapping.flush()
        files[path] = MappedFile(path)
    offset = mapping.offset + array.ctypes.data - mapping.ctypes.data
    column = FileColumn(files[path], array.dtype.str, offset, array.strides[0])
    return column if _holds(column, array) else array


def read_columns(columns: Sequence[Column], start: int, stop: int, out: Floats) -> Floats:
    mappings: dict[MappedFile, mmap.mmap] = {}
    for column, row in zip(columns, out):
        if isinstance(column, FileColumn):
            if column.file not in mappings:
                mappings[column.file] = column.file.open()
            offset = column.offset + start * column.stride
            row[:] = np.ndarray(stop - start, column.dtype, mappings[column.file], offset, (column.stride,))
        else:
            row[:] = column[start:stop]
    return out


def _holds(column: FileColumn, array: NDArray[Any]) -> bool:
    """False if another file has taken the path since the array was mapped."""
    try:
        stored = np.ndarray(len(array), column.dtype, column.file.open(), column.offset, (column.stride,))
    except ValueError:
        return False
    return stored[:16].tobytes() == array[:16].tobytes()


def _mapping_under(array: Any) -> np.memmap | None:
    # Copies of a memmap keep its class, and views keep its offset, so only the root can be trusted.
    while isinstance(array, np.ndarray):
        if isinstance(array, np.memmap) and isinstance(array.base, mmap.mmap):
            return array
        array = array.base
    return None
