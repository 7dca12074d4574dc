"""Tells how far long work has come, and how long it will take."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

Item = TypeVar("Item")

_SECONDS_BEFORE_BAR = 1.0
_SECONDS_BEFORE_NOTE = 5.0
_MOST_SECONDS_BETWEEN_NOTES = 600.0


def with_bar(items: Iterable[Item], length: int, label: str) -> Iterable[Item]:
    """Show a progress bar if this takes a while and there is a terminal to show it on."""
    if length < 2 or sys.stderr is None or not sys.stderr.isatty():
        return items
    from tqdm import tqdm

    return tqdm(items, desc=label, total=length, delay=_SECONDS_BEFORE_BAR, leave=False)


def with_notes(items: Iterable[Item], length: int, label: str, note: Callable[[str], None]) -> Iterator[Item]:
    """Write lines for a log, at intervals that double."""
    began, due = time.perf_counter(), _SECONDS_BEFORE_NOTE
    for done, item in enumerate(items, 1):
        if done < length and (elapsed := time.perf_counter() - began) >= due:
            note(f"{label}: {done / length:.1%} done, about {duration(elapsed * (length / done - 1))} left")
            due = elapsed + min(elapsed, _MOST_SECONDS_BETWEEN_NOTES)
        yield item


def duration(seconds: float) -> str:
    for unit, length in (("years", 365 * 86400), ("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:.0f} s"
