"""Counts the work of a solve, on whichever thread or worker it is done."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

_current: ContextVar[Counter[str] | None] = ContextVar("tally", default=None)


@contextmanager
def tallying() -> Iterator[Counter[str]]:
    """Collect the counts made inside, which an enclosing tally does not see."""
    counts: Counter[str] = Counter()
    token = _current.set(counts)
    try:
        yield counts
    finally:
        _current.reset(token)


def count(amounts: Mapping[str, int]) -> None:
    counts = _current.get()
    if counts is not None:
        counts.update(amounts)
