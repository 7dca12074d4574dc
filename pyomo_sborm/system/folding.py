"""Builds gates with their constant items folded away."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence

from pyomo_sborm.system.gates import ALWAYS, NEVER, Gate


def folded(threshold: int, items: Sequence[Hashable]) -> Hashable:
    """The event that `threshold` of `items` occur: ALWAYS, NEVER, one of the items or a new gate."""
    varying = []
    for item in items:
        if not isinstance(item, Gate) or item.items:
            varying.append(item)
        elif item.threshold == 0:
            threshold -= 1
    if threshold <= 0:
        return ALWAYS
    if threshold > len(varying):
        return NEVER
    if threshold in (1, len(varying)):
        varying = list(dict.fromkeys(varying))
        threshold = min(threshold, len(varying))
    return varying[0] if len(varying) == 1 else Gate(threshold, tuple(varying))


def folded_any(items: Iterable[Hashable]) -> Hashable:
    return folded(1, tuple(items))


def folded_all(items: Iterable[Hashable]) -> Hashable:
    listed = tuple(items)
    return folded(len(listed), listed)


def as_gate(event: Hashable) -> Gate:
    return event if isinstance(event, Gate) else Gate(1, (event,))
