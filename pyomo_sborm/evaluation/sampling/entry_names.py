"""The names of a random vector's entries, and how a name finds its column."""

from __future__ import annotations

import difflib
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from pyomo_sborm.errors import ModelingError

_MOST_LISTED = 12


class EntryNames:
    """Distinct names in column order. A whole number and its digits as text find each other."""

    def __init__(self, names: Iterable[Any]) -> None:
        self.names = [as_index(name) for name in names]
        if not self.names:
            raise ModelingError("there are no entries. Give at least one column or distribution.")
        self._columns: dict[Hashable, int] = {}
        for column, name in enumerate(self.names):
            if name is None or name == () or (isinstance(name, float) and np.isnan(name)):
                raise ModelingError(f"{name!r} cannot name an entry. Use a string, a number or a tuple.")
            if self._columns.setdefault(name, column) != column:
                raise ModelingError(f"two entries are named {name!r}. Give each its own name.")
        self._spelled_columns = {_spelled(name): column for column, name in enumerate(self.names)}

    def __len__(self) -> int:
        return len(self.names)

    def find(self, name: Any) -> int | None:
        name = as_index(name)
        if not isinstance(name, Hashable):
            return None
        return self._columns.get(name, self._spelled_columns.get(_spelled(name)))

    def column(self, name: Any, role: str) -> int:
        """The column of a name that the argument `role` mentions."""
        if (column := self.find(name)) is None:
            raise ModelingError(f"{role} names {name!r}, which is not an entry. {self.advice(name)}")
        return column

    def advice(self, unknown: Any) -> str:
        by_text = {str(name).lower(): name for name in self.names}
        close = difflib.get_close_matches(str(unknown).lower(), by_text, n=1)
        guess = f"Did you mean {by_text[close[0]]!r}? " if close else ""
        return f"{guess}The entries are {listed(self.names)}."


def listed(names: list[Any]) -> str:
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(map(repr, names[:_MOST_LISTED])) + more


def as_index(name: Any) -> Any:
    """The name as Pyomo keeps an index: plain Python values, and tuples flat with two or more parts."""
    if isinstance(name, tuple):
        parts = [p for part in map(as_index, name) for p in (part if isinstance(part, tuple) else (part,))]
        return parts[0] if len(parts) == 1 else tuple(parts)
    return name.item() if isinstance(name, (np.number, np.str_, np.bool_)) else name


def _spelled(name: Any) -> Any:
    if isinstance(name, tuple):
        return tuple(map(_spelled, name))
    return str(name) if isinstance(name, int) else name
