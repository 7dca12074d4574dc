"""Families of minimal sets as a zero-suppressed binary decision diagram.

A family is a node number. Node (variable, high, low) holds the sets of `low`, and those of `high`
with the variable added. No set in a family contains another.

The operations are recursive by nature. They are generators that yield the calls they would make,
and `_run` keeps the stack, so depth is no concern and the work can be counted.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Generator, Iterator
from typing import Any

NO_SETS, EMPTY_SET = 0, 1
UNLIMITED = sys.maxsize

_Call = tuple[Any, ...]  # a generator function, then its arguments
_Steps = Generator["int | _Call", int, int]


class OutOfSteps(Exception):
    """The diagram has used up the work it was allowed."""


class Zbdd:
    """Families of sets of whole numbers, without the sets of more than `max_order` members."""

    def __init__(self, max_order: int, max_steps: int) -> None:
        self._max_order = max_order
        self._steps_left = max_steps
        self._nodes = [(UNLIMITED, NO_SETS, NO_SETS)] * 2
        self._number_of: dict[tuple[int, int, int], int] = {}
        self._results: dict[_Call, int] = {}
        self.shortest = [UNLIMITED, 0]
        self.longest = [-1, 0]

    def single(self, variable: int) -> int:
        return self._node(variable, EMPTY_SET, NO_SETS)

    def first_variable(self, family: int) -> int:
        return self._nodes[family][0]

    def either(self, f: int, g: int) -> int:
        """The minimal sets that contain a set of `f` or a set of `g`."""
        return self._run(self._either(f, g))

    def both(self, f: int, g: int) -> int:
        """The minimal sets that contain a set of `f` and a set of `g`."""
        return self._run(self._both(f, g, self._max_order))

    def count(self, family: int) -> int:
        counts = [0, 1]
        for _, high, low in self._nodes[2 : family + 1]:
            counts.append(counts[high] + counts[low])
        return counts[family]

    def sets(self, family: int) -> Iterator[list[int]]:
        members: list[int] = []
        pending = [(family, 0)] if family != NO_SETS else []
        while pending:
            node, size = pending.pop()
            del members[size:]
            while node != EMPTY_SET:
                variable, node, low = self._nodes[node]
                if low != NO_SETS:
                    pending.append((low, len(members)))
                members.append(variable)
            yield members.copy()

    def _node(self, variable: int, high: int, low: int) -> int:
        if high == NO_SETS:
            return low
        node = (variable, high, low)
        number = self._number_of.setdefault(node, len(self._nodes))
        if number == len(self._nodes):
            self._nodes.append(node)
            self.shortest.append(min(self.shortest[high] + 1, self.shortest[low]))
            self.longest.append(max(self.longest[high] + 1, self.longest[low]))
        return number

    def _run(self, request: int | _Call) -> int:
        results = self._results
        stack: list[tuple[_Call, Callable[[Any], int | _Call]]] = []
        while True:
            if isinstance(request, int):
                answer: int | None = request
            elif (answer := results.get(request)) is None:
                self._steps_left -= 1
                if self._steps_left < 0:
                    raise OutOfSteps
                stack.append((request, request[0](self, *request[1:]).send))
            if not stack:
                assert answer is not None
                return answer
            try:
                request = stack[-1][1](answer)
            except StopIteration as finished:
                request = results[stack.pop()[0]] = finished.value

    # Each operation is a pair: the first answers the trivial cases, or else names the call to make.

    def _either(self, f: int, g: int) -> int | _Call:
        if f > g:
            f, g = g, f
        if f in (NO_SETS, g):
            return g
        return EMPTY_SET if f == EMPTY_SET else (Zbdd._either_steps, f, g)

    def _either_steps(self, f: int, g: int) -> _Steps:
        variable, f_high, f_low, g_high, g_low = self._split(f, g)
        low = yield self._either(f_low, g_low)
        f_high = yield self._without(f_high, g_low)
        g_high = yield self._without(g_high, f_low)
        return self._node(variable, (yield self._either(f_high, g_high)), low)

    def _both(self, f: int, g: int, order: int) -> int | _Call:
        if f > g:
            f, g = g, f
        if self.shortest[f] > order or self.shortest[g] > order or f == NO_SETS:
            return NO_SETS
        if f in (EMPTY_SET, g) and self.longest[g] <= order:
            return g
        # Every limit that cannot bind shares one cached result.
        return Zbdd._both_steps, f, g, min(order, self.longest[f] + self.longest[g])

    def _both_steps(self, f: int, g: int, order: int) -> _Steps:
        variable, f_high, f_low, g_high, g_low = self._split(f, g)
        low = yield self._both(f_low, g_low, order)
        if f_high != NO_SETS and g_high != NO_SETS:
            f_high = yield self._either(f_high, f_low)
            g_high = yield self._either(g_high, g_low)
        high = yield self._both(f_high or f_low, g_high or g_low, order - 1)
        return self._node(variable, (yield self._without(high, low)), low)

    def _without(self, f: int, g: int) -> int | _Call:
        """The sets of `f` that contain no set of `g`."""
        if self.shortest[g] > self.longest[f]:
            return f
        return NO_SETS if g in (EMPTY_SET, f) else (Zbdd._without_steps, f, g)

    def _without_steps(self, f: int, g: int) -> _Steps:
        variable, f_high, f_low, g_high, g_low = self._split(f, g)
        low = yield self._without(f_low, g_low)
        if f_high == NO_SETS:
            return low
        high = yield self._without(f_high, g_high)
        return self._node(variable, (yield self._without(high, g_low)), low)

    def _split(self, f: int, g: int) -> tuple[int, int, int, int, int]:
        """The first variable of either family, and each family's sets with and without it."""
        f_variable, f_high, f_low = self._nodes[f]
        g_variable, g_high, g_low = self._nodes[g]
        if f_variable < g_variable:
            return f_variable, f_high, f_low, NO_SETS, g
        if g_variable < f_variable:
            return g_variable, NO_SETS, f, g_high, g_low
        return f_variable, f_high, f_low, g_high, g_low
