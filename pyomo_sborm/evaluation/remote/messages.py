"""What travels between a solve and its workers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

#: A picklable function of a test for whether the solve has ended, and so no longer waits for it.
Work = Callable[[Callable[[], bool]], Any]

#: The file that is in a solve's folder for as long as the solve lasts.
MARKER = "running"


class Piece(NamedTuple):
    """Some columns, or with None the weights, of one segment of the samples with this key."""

    key: int
    start: int
    stop: int
    columns: tuple[int, ...] | None


class Description(NamedTuple):
    """Stands for samples in a pickle."""

    key: int
    size: int
    width: int
    block: int
    self_normalized: bool
    independent: bool
    in_memory: bool
    is_weighted: bool
    reads_files: bool


class Recipe(NamedTuple):
    """Pickled samples. Their arrays are given, or lie at these (offset, length) spans of a file."""

    stream: bytes
    arrays: list[bytes]
    spans: list[tuple[int, int]]


@dataclass(frozen=True)
class Call:
    """Pickled work that refers to the objects with these `keys` and reads the samples in `scope`."""

    #: The solve's temporary folder, which also tells solves apart.
    folder: str
    #: Keeps executors that cache by argument from answering a repeated call as before.
    number: int
    work: bytes
    keys: list[int]
    scope: tuple[int, int] | None
    enclosed: dict[int | Piece, Any]
    #: How many bytes of samples that are too large for the solve's own memory a worker may keep.
    allowance: int


class Missing(NamedTuple):
    """The reply of a worker that cannot do the work yet."""

    wanted: list[int | Piece]
    sees_folder: bool


class Failure(NamedTuple):
    """The reply when the work raised an error."""

    error: bytes
    traceback: str
