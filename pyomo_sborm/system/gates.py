"""Failure events as gates over limit-state names.

Nothing here recurses, so a chain of gates may be arbitrarily deep.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, KeysView, ValuesView
from numbers import Integral
from typing import Any

from pyomo_sborm.errors import ModelingError
from pyomo_sborm.system.cut_sets import minimal_cut_sets

_REPR_ITEMS = 8
_REPR_DEPTH = 3


class Gate:
    """An event that occurs when at least `threshold` of its `items` do.

    Its limit state is the `threshold`-th largest of the items' limit states. Build one with
    `any_of`, `all_of` or `at_least`. Gates are immutable and may be shared.

    Attributes:
        threshold: How many items must fail.
        items: Limit-state names and other gates.

    Examples:
        >>> import pyomo_sborm as sborm
        >>> gate = sborm.any_of("pipe", sborm.all_of("pump", "spare"))
        >>> gate.threshold, gate.items
        (1, ('pipe', all_of('pump', 'spare')))
    """

    __slots__ = ("items", "threshold")

    def __init__(self, threshold: int, items: tuple[Hashable, ...]) -> None:
        self.threshold = threshold
        self.items = items

    def bottom_up(self) -> list[Gate]:
        """Every gate under this one, once, each after the gates it uses.

        Examples:
            >>> import pyomo_sborm as sborm
            >>> gate = sborm.any_of("pipe", sborm.all_of("pump", "spare"))
            >>> gate.bottom_up()
            [all_of('pump', 'spare'), any_of('pipe', all_of('pump', 'spare'))]
        """
        order: list[Gate] = []
        seen = {self}
        stack = [(self, iter(self.items))]
        while stack:
            gate, items = stack[-1]
            for item in items:
                if isinstance(item, Gate) and item not in seen:
                    seen.add(item)
                    stack.append((item, iter(item.items)))
                    break
            else:
                order.append(gate)
                stack.pop()
        return order

    def names(self) -> list[Hashable]:
        """The limit-state names under this gate, once each.

        Examples:
            >>> import pyomo_sborm as sborm
            >>> gate = sborm.any_of("pipe", sborm.all_of("pump", "spare"))
            >>> sorted(gate.names())
            ['pipe', 'pump', 'spare']
        """
        items = (item for gate in self.bottom_up() for item in gate.items)
        return list(dict.fromkeys(item for item in items if not isinstance(item, Gate)))

    def minimal_cut_sets(
        self, max_order: int | None = None, *, max_count: int = 1_000_000
    ) -> list[tuple[Hashable, ...]]:
        """The smallest sets of limit states whose joint failure triggers this gate, shortest first.

        Args:
            max_order: Leave out the sets with more members than this.
            max_count: More sets than this are refused.

        Examples:
            >>> import pyomo_sborm as sborm
            >>> gate = sborm.any_of("pipe", sborm.all_of("pump", "spare"))
            >>> gate.minimal_cut_sets()
            [('pipe',), ('pump', 'spare')]
            >>> gate.minimal_cut_sets(max_order=1)
            [('pipe',)]
        """
        return minimal_cut_sets(self, max_order, max_count)

    def __bool__(self) -> bool:
        raise ModelingError("A gate has no truth value. Combine gates with any_of and all_of, not or/and.")

    def __deepcopy__(self, memo: dict[int, Any]) -> Gate:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        gates = self.bottom_up()
        position = {gate: i for i, gate in enumerate(gates)}
        rows = [
            (g.threshold, [(True, position[i]) if isinstance(i, Gate) else (False, i) for i in g.items])
            for g in gates
        ]
        return _from_rows, (rows,)

    def __repr__(self) -> str:
        return self._describe(_REPR_DEPTH)

    def _describe(self, depth: int) -> str:
        if not self.items:
            return "never" if self.threshold else "always"
        shown = self.items[:_REPR_ITEMS] if depth else ()
        parts = [item._describe(depth - 1) if isinstance(item, Gate) else repr(item) for item in shown]
        if len(shown) < len(self.items):
            parts.append(f"... {len(self.items)} items")
        if self.threshold == 1:
            return f"any_of({', '.join(parts)})"
        if self.threshold == len(self.items):
            return f"all_of({', '.join(parts)})"
        return f"at_least({self.threshold}, {', '.join(parts)})"


ALWAYS = Gate(0, ())
NEVER = Gate(1, ())


def _from_rows(rows: list[tuple[int, list[tuple[bool, Any]]]]) -> Gate:
    gates: list[Gate] = []
    for threshold, items in rows:
        gates.append(Gate(threshold, tuple(gates[item] if is_gate else item for is_gate, item in items)))
    return gates[-1]


def any_of(*items: Hashable | Iterable[Hashable]) -> Gate:
    """The event that any item fails: a series system. Its limit state is the largest of theirs.

    Args:
        *items: Limit-state names or gates, one by one or in a list.

    Examples:
        >>> import pyomo_sborm as sborm
        >>> sborm.any_of("a", "b").minimal_cut_sets()
        [('a',), ('b',)]
    """
    return Gate(1, _checked_items("any_of", items))


def all_of(*items: Hashable | Iterable[Hashable]) -> Gate:
    """The event that all items fail: a parallel system. Its limit state is the least of theirs.

    Args:
        *items: Limit-state names or gates, one by one or in a list.

    Examples:
        >>> import pyomo_sborm as sborm
        >>> sborm.all_of(["a", "b"]).minimal_cut_sets()
        [('a', 'b')]
    """
    checked = _checked_items("all_of", items)
    return Gate(len(checked), checked)


def at_least(k: int, *items: Hashable | Iterable[Hashable]) -> Gate:
    """The event that `k` or more items fail. Its limit state is the `k`-th largest of theirs.

    Args:
        k: How many must fail.
        *items: Limit-state names or gates, one by one or in a list.

    Examples:
        >>> import pyomo_sborm as sborm
        >>> sborm.at_least(2, "a", "b", "c").minimal_cut_sets()
        [('a', 'b'), ('a', 'c'), ('b', 'c')]
    """
    checked = _checked_items("at_least", items)
    if isinstance(k, bool) or not isinstance(k, Integral) or not 1 <= k <= len(checked):
        raise ModelingError(
            f"at_least: k is {k!r}. It must be a whole number from 1 to the number of items, {len(checked)}."
        )
    return Gate(int(k), checked)


def _checked_items(caller: str, items: tuple[Any, ...]) -> tuple[Hashable, ...]:
    # A tuple is a name, as in a Pyomo index; other collections stand for their members.
    if len(items) == 1 and isinstance(
        items[0], (list, set, frozenset, range, Iterator, KeysView, ValuesView)
    ):
        items = tuple(items[0])
    if not items:
        raise ModelingError(f"{caller}: the gate is empty. Give it at least one limit-state name or gate.")
    for item in items:
        if not isinstance(item, Hashable):
            raise ModelingError(
                f"{caller}: a {type(item).__name__} cannot be an item. Items are gates or the names "
                "(keys) of limit states; unpack a collection with *."
            )
    return items
