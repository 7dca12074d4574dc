"""Lists the minimal cut-sets of a gate. They are counted before any is written out."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from decimal import Decimal
from numbers import Integral
from typing import Any, Protocol

from pyomo_sborm.errors import ModelingError
from pyomo_sborm.system.zbdd import EMPTY_SET, NO_SETS, UNLIMITED, OutOfSteps, Zbdd

# A million steps take a few seconds. Large inputs, and callers who ask for more sets, get more.
_BASE_STEPS = 1_000_000
_STEPS_PER_ITEM = 20
_NOT_NEEDED = "Solving does not need the list: give the gate itself as failure=."


class ThresholdGate(Protocol):
    """Occurs when `threshold` of its `items` do. An item is a gate of the same type, or a name."""

    threshold: int
    items: tuple[Any, ...]

    def __hash__(self) -> int: ...

    def bottom_up(self) -> list[Any]: ...

    def names(self) -> list[Hashable]: ...


def minimal_cut_sets(
    gate: ThresholdGate, max_order: int | None, max_count: int
) -> list[tuple[Hashable, ...]]:
    """The minimal cut-sets of `gate` with at most `max_order` members, shortest first.

    Names are sorted where they can be compared, and otherwise keep the order of `gate.names()`.
    """
    order = UNLIMITED if max_order is None else _checked_limit("max_order", max_order)
    max_count = _checked_limit("max_count", max_count)
    gates = gate.bottom_up()
    variables = _names_from_the_top(gate)
    max_steps = max(_BASE_STEPS, max_count) + _STEPS_PER_ITEM * sum(len(g.items) for g in gates)
    diagram = Zbdd(order, max_steps)
    family_of = {name: diagram.single(variable) for variable, name in enumerate(variables)}
    try:
        for g in gates:
            family_of[g] = _at_least(diagram, g.threshold, [family_of[item] for item in g.items])
    except OutOfSteps:
        raise ModelingError(
            f"minimal_cut_sets: the cut-sets of these {len(variables):,} limit states are too intricate "
            f"to count within the limit of {max_steps:,} steps. Give a "
            f"{'small' if max_order is None else 'smaller'} max_order, or a max_count above that limit, "
            f"which raises it. {_NOT_NEEDED}"
        ) from None

    family = family_of[gate]
    count = diagram.count(family)
    if count > max_count:
        shown = f"{count:,}" if count < 10**15 else f"about {Decimal(count):.1e}"
        raise ModelingError(
            f"minimal_cut_sets: there are {shown} minimal cut-sets, of {diagram.shortest[family]} to "
            f"{diagram.longest[family]} members, and max_count is {max_count:,}. Keep only the short "
            f"ones with max_order, or raise max_count. {_NOT_NEEDED}"
        )

    names = _sorted_if_possible(gate.names())
    rank_of = {name: rank for rank, name in enumerate(names)}
    ranks = [rank_of[name] for name in variables]
    rows = sorted(tuple(sorted(map(ranks.__getitem__, members))) for members in diagram.sets(family))
    return [tuple(map(names.__getitem__, row)) for row in sorted(rows, key=len)]


def _checked_limit(name: str, value: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < 1:
        raise ModelingError(f"minimal_cut_sets: {name} is {value!r}. It must be an integer, 1 or more.")
    return int(value)


def _names_from_the_top(top: ThresholdGate) -> list[Hashable]:
    """Depth first keeps related names together; a gate's own come first, so a chain costs linear time."""
    names: dict[Hashable, None] = {}
    seen = set()
    pending = [top]
    while pending:
        gate = pending.pop()
        if gate not in seen:
            seen.add(gate)
            names.update((item, None) for item in gate.items if not isinstance(item, type(top)))
            pending.extend(item for item in reversed(gate.items) if isinstance(item, type(top)))
    return list(names)


def _at_least(diagram: Zbdd, threshold: int, families: list[int]) -> int:
    if not families:
        return NO_SETS if threshold else EMPTY_SET
    families.sort(key=diagram.first_variable, reverse=True)
    if threshold == 1:
        return _in_pairs(diagram.either, families)
    if threshold == len(families):
        return _in_pairs(diagram.both, families)
    reaching = [EMPTY_SET] + [NO_SETS] * threshold
    for used, family in enumerate(families, 1):
        fewest_useful = max(1, threshold - (len(families) - used))
        for k in range(min(used, threshold), fewest_useful - 1, -1):
            reaching[k] = diagram.either(reaching[k], diagram.both(family, reaching[k - 1]))
    return reaching[threshold]


def _in_pairs(combine: Callable[[int, int], int], families: list[int]) -> int:
    while len(families) > 1:
        unpaired = families[-1:] if len(families) % 2 else []
        families = [*map(combine, families[::2], families[1::2]), *unpaired]
    return families[0]


def _sorted_if_possible(names: list[Any]) -> list[Hashable]:
    try:
        return sorted(names)
    except TypeError:
        return names
