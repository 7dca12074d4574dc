"""Factors a flat list of cut-sets into shared gates. Min and max distribute, so this is exact."""

from __future__ import annotations

import random
from collections import defaultdict
from collections.abc import Callable, Iterable

# Finding the sets that contain others takes quadratic time; leaving them in changes no value.
_MOST_SETS_TO_MINIMIZE = 50_000

_Trie = dict[int, "_Trie"]
_Join = Callable[[list[int]], int]


def factor(cut_sets: Iterable[tuple[int, ...]], any_of: _Join, all_of: _Join) -> int:
    """Build the union of the distinct `cut_sets` through the two gate makers, and return its node.

    The sets go into a prefix tree. Members that lead to equal subtrees share one `any_of`, and
    equal subtrees become one node, provided that the makers return equal nodes for equal gates.
    """
    sets = list(cut_sets)
    if len(sets) <= _MOST_SETS_TO_MINIMIZE:
        sets = _minimal(sets)
    rank = _member_ranks(sets).__getitem__

    root: _Trie = {}
    for members in sorted(sets, key=len):
        branch = root
        for member in sorted(members, key=rank):
            known = branch.get(member)
            if known is None:
                known = branch[member] = {}
            elif not known:  # a shorter cut-set ends here
                break
            branch = known

    branches = [root]
    for branch in branches:
        branches.extend(rest for rest in branch.values() if rest)
    node_of: dict[int, int] = {}
    built: dict[tuple[tuple[int, int | None], ...], int] = {}
    for branch in reversed(branches):
        shape = tuple([(member, node_of.get(id(rest))) for member, rest in branch.items()])
        if shape not in built:
            leading_to = defaultdict(list)
            for member, rest_node in shape:
                leading_to[rest_node].append(member)
            built[shape] = any_of(
                [
                    any_of(firsts) if rest_node is None else all_of([any_of(firsts), rest_node])
                    for rest_node, firsts in leading_to.items()
                ]
            )
        node_of[id(branch)] = built[shape]
    return node_of[id(root)]


def _minimal(sets: list[tuple[int, ...]]) -> list[tuple[int, ...]]:
    flags: dict[int, bytearray] = defaultdict(lambda: bytearray(len(sets) // 8 + 1))
    for position, members in enumerate(sets):
        byte, bit = position >> 3, 1 << (position & 7)
        for member in members:
            flags[member][byte] |= bit
    holding = {member: int.from_bytes(bits, "little") for member, bits in flags.items()}
    longest = max(map(len, sets))
    redundant = 0
    for position, members in enumerate(sets):
        if len(members) < longest:
            supersets = holding[members[0]]
            for member in members[1:]:
                supersets &= holding[member]
            redundant |= supersets ^ (1 << position)
    if not redundant:
        return sets
    return [members for position, members in enumerate(sets) if not redundant >> position & 1]


def _member_ranks(sets: list[tuple[int, ...]]) -> dict[int, int]:
    """Frequent members first, and side by side those that can stand in for each other."""
    generator = random.Random(0)
    tag: dict[int, int] = defaultdict(lambda: generator.getrandbits(28))
    count: dict[int, int] = defaultdict(int)
    company: dict[int, int] = defaultdict(int)
    for members in sets:
        total = sum(map(tag.__getitem__, members))
        for member in members:
            others = total - tag[member]
            count[member] += 1
            company[member] += others * others
    ordered = sorted(count, key=lambda member: (-count[member], company[member], member))
    return {member: rank for rank, member in enumerate(ordered)}
