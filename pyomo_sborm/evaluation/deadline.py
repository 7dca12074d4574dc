"""Lets long evaluations see the time limit, on whichever thread or worker they run."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import NoReturn

import numpy as np

from pyomo_sborm.arrays import Floats

# A function of unknown speed gets so few samples first. Batches then grow fast, as each call has a cost.
_FIRST_BATCH, _BATCH_GROWTH = 4, 16


@dataclass(frozen=True)
class Deadline:
    """`expire` is called once `seconds_left` gives zero."""

    seconds_left: Callable[[], float]
    expire: Callable[[], NoReturn]
    #: For each function: its largest batch so far, and the seconds that this took.
    paces: dict[Hashable, tuple[int, float]] = field(default_factory=dict)


_current: ContextVar[Deadline | None] = ContextVar("deadline", default=None)


@contextmanager
def keeping(deadline: Deadline) -> Iterator[None]:
    token = _current.set(deadline)
    try:
        yield
    finally:
        _current.reset(token)


def seconds_left() -> float:
    deadline = _current.get()
    return math.inf if deadline is None else deadline.seconds_left()


def check_deadline() -> None:
    deadline = _current.get()
    if deadline is not None and deadline.seconds_left() <= 0:
        deadline.expire()


def in_batches(key: Hashable, function: Callable[[Floats], Floats], table: Floats) -> Floats:
    """`function(table)`, in calls on as many of its columns as there is time for.

    The batches depend on the clock only where a call is expected to outlast the deadline.
    """
    check_deadline()
    deadline = _current.get()
    if deadline is None or deadline.seconds_left() == math.inf or not table.shape[1]:
        return function(table)
    parts, done = [], 0
    while done < table.shape[1]:
        check_deadline()
        largest, seconds = deadline.paces.get(key, (0, 0.0))
        fitting = largest * deadline.seconds_left() / seconds if seconds else math.inf
        size = min(int(max(_FIRST_BATCH, min(_BATCH_GROWTH * largest, fitting))), table.shape[1] - done)
        began = time.perf_counter()
        parts.append(function(table[:, done : done + size]))
        if size >= largest:
            deadline.paces[key] = size, time.perf_counter() - began
        done += size
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
