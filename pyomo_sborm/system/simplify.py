"""Reduces a gate to numbered gates with no constants, repeats or needless nesting."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Mapping

from pyomo_sborm.system.factoring import factor
from pyomo_sborm.system.gates import Gate

TRUE, FALSE = -1, -2

#: Each gate's threshold and children by its node number, children first. Leaves are not listed.
NumberedGates = dict[int, tuple[int, tuple[int, ...]]]


class _Builder:
    def __init__(self, leaf_count: int) -> None:
        self.leaf_count = leaf_count
        self.gates: NumberedGates = {}
        self._known: dict[tuple[int, tuple[int, ...]], int] = {}

    def gate(self, threshold: int, children: list[int]) -> int:
        if children and min(children) < 0:
            threshold -= children.count(TRUE)
            children = [child for child in children if child >= 0]
        if threshold <= 0:
            return TRUE
        if threshold > len(children):
            return FALSE
        if threshold in (1, len(children)):
            children = list(set(children))
            threshold = min(threshold, len(children))
        if len(children) == 1:
            return children[0]
        key = (threshold, tuple(sorted(children)))
        node = self._known.get(key)
        if node is None:
            node = self._known[key] = self.leaf_count + len(self.gates)
            self.gates[node] = key
        return node

    def any_of(self, children: list[int]) -> int:
        return self.gate(1, children)

    def all_of(self, children: list[int]) -> int:
        return self.gate(len(children), children)


def simplify(top: Gate, leaf_of: Mapping[Hashable, int], leaf_count: int) -> tuple[int, NumberedGates]:
    """The node of `top` (a leaf, a gate, TRUE or FALSE) and the gates under it."""
    builder = _Builder(leaf_count)
    node_of: dict[Hashable, int] = dict(leaf_of)
    for gate in top.bottom_up():
        children = [node_of[item] for item in gate.items]
        if gate.threshold == 1 and len(children) > 1:
            children = _with_cut_sets_factored(children, builder)
        node_of[gate] = builder.gate(gate.threshold, children)
    root = node_of[top]
    return root, _flattened(root, builder.gates)


def _with_cut_sets_factored(children: list[int], builder: _Builder) -> list[int]:
    cut_sets: list[tuple[int, ...]] = []
    others = []
    for child in dict.fromkeys(children):
        threshold, members = builder.gates.get(child, (1, (child,)))
        if child >= 0 and threshold == len(members) and members[-1] < builder.leaf_count:
            cut_sets.append(members)
        else:
            others.append(child)
    if len(cut_sets) < 2 or max(map(len, cut_sets)) == 1:
        return children
    return [*others, factor(cut_sets, builder.any_of, builder.all_of)]


def _flattened(root: int, gates: NumberedGates) -> NumberedGates:
    """The gates in use, with each merged into its only parent where both are any_of or all_of."""
    parents = Counter([root])
    for node in reversed(gates):
        if node in parents:
            parents.update(gates[node][1])

    def kind(node: int) -> str:
        threshold, children = gates[node]
        return "any" if threshold == 1 else "all" if threshold == len(children) else "some"

    flat: NumberedGates = {}
    wanted = {root}
    for node in reversed(gates):
        if node not in wanted:
            continue
        threshold, children = gates[node]
        if (own := kind(node)) != "some":
            pending, members = list(children), set()
            while pending:
                child = pending.pop()
                if child in gates and parents[child] == 1 and kind(child) == own:
                    pending.extend(gates[child][1])
                else:
                    members.add(child)
            threshold, children = 1 if own == "any" else len(members), tuple(sorted(members))
        flat[node] = (threshold, children)
        wanted.update(children)
    return dict(reversed(flat.items()))
