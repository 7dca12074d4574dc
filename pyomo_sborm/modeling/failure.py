"""Checks a constraint's failure event, and matches the names in it to its limit states."""

from __future__ import annotations

import difflib
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

from pyomo.core.base.indexed_component import IndexedComponent, normalize_index

from pyomo_sborm.errors import ModelingError
from pyomo_sborm.system.gates import Gate
from pyomo_sborm.system.network import UndirectedEdge

_WHOLE_NUMBER = re.compile(r"[+-]?\d+")


def failure_event(cut_sets: Any, failure: Any, keys: Sequence[Hashable], owner: str) -> Gate:
    """The gate that the arguments of a constraint describe."""
    if cut_sets is not None and failure is not None:
        raise ModelingError(f"'{owner}' has both cut_sets and failure. Give one of them.")
    if isinstance(cut_sets, Gate) or isinstance(failure, Gate):
        return cut_sets if failure is None else failure
    if failure is not None:
        raise ModelingError(
            f"'{owner}': failure must be a gate from any_of, all_of or at_least, not a "
            f"{type(failure).__name__}. A list of cut-sets goes to cut_sets=."
        )
    if cut_sets is None:
        return Gate(1, tuple(keys))
    if isinstance(cut_sets, str) or not isinstance(cut_sets, Iterable):
        raise ModelingError(f"'{owner}': cut_sets must be a list of tuples of limit-state names.")
    is_named = isinstance(cut_sets, Mapping) or (
        isinstance(cut_sets, IndexedComponent) and cut_sets.is_indexed()
    )
    listed = cut_sets.values() if is_named else cut_sets  # type: ignore[attr-defined]
    gates = [_cut_set(members, position, owner) for position, members in enumerate(listed)]
    if not gates:
        raise ModelingError(f"'{owner}': cut_sets is empty. Leave it out for a series system.")
    return Gate(1, tuple(gates))


def _cut_set(members: Any, position: int, owner: str) -> Gate:
    if isinstance(members, Gate):
        return members
    if isinstance(members, str) or not isinstance(members, Iterable):
        raise ModelingError(
            f"'{owner}': cut-set {position} (counting from 0) is the bare name {members!r}. Write each "
            f"cut-set as a tuple, such as ({members!r},)."
        )
    items = tuple(members)
    if not items:
        raise ModelingError(
            f"'{owner}': cut-set {position} (counting from 0) is empty, so the system would always fail. "
            "Remove it or name its limit states."
        )
    try:
        hash(items)
    except TypeError:
        raise ModelingError(
            f"'{owner}': cut-set {position} (counting from 0) holds something other than names: {members!r}."
        ) from None
    return Gate(len(items), items)


def match_names(failure: Gate, keys: Sequence[Hashable], owner: str) -> dict[Hashable, Hashable]:
    """The limit-state key for each name in `failure`.

    Text read from a file finds a numeric key, and an undirected edge finds its key either way round.
    """
    exact = {key: key for key in keys}
    spelled: dict[Hashable, Hashable] | None = None
    matched = {}
    for name in failure.names():
        if name in exact:
            matched[name] = exact[name]
            continue
        spelled = _by_spelling(keys) if spelled is None else spelled
        for form in [name, name.reversed()] if isinstance(name, UndirectedEdge) else [name]:
            if (index := _as_index(form)) in exact:
                matched[name] = exact[index]
                break
            if (spelling := _spelling(form)) in spelled:
                matched[name] = spelled[spelling]
                break
        else:
            raise ModelingError(_unknown(name, keys, owner))
    return matched


def _as_index(name: Hashable) -> Hashable:
    return normalize_index(tuple(name)) if isinstance(name, tuple) else name


def _spelling(name: Hashable) -> Hashable:
    if isinstance(name := _as_index(name), tuple):
        return tuple(map(_spelling, name))
    return int(name) if isinstance(name, str) and _WHOLE_NUMBER.fullmatch(name) else name


def _by_spelling(keys: Sequence[Hashable]) -> dict[Hashable, Hashable]:
    by_spelling: dict[Hashable, list[Hashable]] = {}
    for key in keys:
        by_spelling.setdefault(_spelling(key), []).append(key)
    return {spelling: alike[0] for spelling, alike in by_spelling.items() if len(alike) == 1}


def _unknown(name: Hashable, keys: Sequence[Hashable], owner: str) -> str:
    close = difflib.get_close_matches(repr(name), [repr(key) for key in keys], n=1)
    known = ", ".join(map(repr, keys[:10])) + (", ..." if len(keys) > 10 else "")
    return (
        f"'{owner}': a cut-set or gate names the unknown limit state {name!r}. "
        + (f"Did you mean {close[0]}? " if close else "")
        + f"Use the keys of limit_states ({known}), or add it there."
    )
