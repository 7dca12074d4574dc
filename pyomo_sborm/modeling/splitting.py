"""Turns a limit state with `abs`, max or min of random terms into a gate over its smooth pieces.

For a constant c > 0,  r + c max(a, b) = max(r + c a, r + c b),  which fails if any piece does. A minimum, or
a negative c, gives a gate that fails if all pieces do.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping

from pyomo_sborm.evaluation.programs.graph import MIXED, ONE, SAMPLE, Graph
from pyomo_sborm.system.gates import Gate

# A sum of k kinks has 2^k pieces, and every sweep computes them all.
_MOST_SPLITS = 31
# The split recurses, so kinks nested deeper than this are left whole.
_DEEPEST = 100
# A factor follows every path, and shared parts double the paths at each level.
_DEEPEST_FACTOR = 8
_KINKS = ("abs", "max", "min")


class _TooManyPieces(Exception):
    pass


def split(graph: Graph, node: int) -> Gate | int:
    """A gate whose items are nodes and gates, or the node itself if it has no such kink or too many."""
    # One maximum of k items has only k pieces, which cost no more than it does.
    kinks = sum(graph.nodes[below].op in _KINKS for below in graph.under([node]))
    try:
        return _split(graph, node, iter(range(max(_MOST_SPLITS, kinks))), 0)
    except _TooManyPieces:
        return node


def _split(graph: Graph, node: int, splits: Iterator[int], depth: int) -> Gate | int:
    entries = _entries(graph, node)
    for term, coefficient in entries:
        op, args, _ = graph.nodes[term]
        if op in _KINKS and graph.depends[term] == MIXED and (factor := graph.value(coefficient)):
            if next(splits, None) is None or depth == _DEEPEST:
                raise _TooManyPieces
            rest = [graph.multiply(weight, other) for other, weight in entries if other != term]
            sides = (args[0], graph.negate(args[0])) if op == "abs" else args
            pieces = (graph.add([*rest, graph.multiply(coefficient, side)]) for side in sides)
            return Gate(
                1 if (op == "min") == (factor < 0) else 2,
                tuple(_split(graph, p, splits, depth + 1) for p in pieces),
            )
    return node


def with_factors_inside(graph: Graph, node: int, sign_of: Callable[[int], int]) -> int:
    """Turns each addend s max(a, b) into max(s a, s b), where the random factor s is never negative.

    `sign_of` gives 1 for such a node, -1 for one that is never positive, and otherwise 0.
    """
    addends = []
    for term, coefficient in _entries(graph, node):
        op, args, _ = graph.nodes[term]
        if op == "multiply":
            factor, other = sorted(args, key=graph.depends.__getitem__)
            has_kink = any(graph.nodes[each].op in _KINKS for each, _ in _entries(graph, other))
            if (
                has_kink
                and graph.depends[factor] == SAMPLE != graph.depends[other]
                and (sign := sign_of(factor))
            ):
                flip = graph.constant(sign)
                term = graph.multiply(flip, _times(graph, graph.multiply(flip, factor), other, 0))
        addends.append(graph.multiply(coefficient, term))
    return graph.add(addends)


def _times(graph: Graph, factor: int, node: int, depth: int) -> int:
    op, args, _ = graph.nodes[node]
    if graph.depends[node] != MIXED or op not in (*_KINKS, "linear") or depth == _DEEPEST_FACTOR:
        return graph.multiply(factor, node)
    if op == "linear":
        return graph.add(
            [graph.multiply(c, _times(graph, factor, t, depth + 1)) for t, c in graph.entries(node)]
        )
    return graph.apply(op, *(_times(graph, factor, arg, depth + 1) for arg in args))


def _entries(graph: Graph, node: int) -> list[tuple[int, int]]:
    return graph.entries(node) if graph.nodes[node].op == "linear" else [(node, ONE)]


def substituted(top: Gate, items: Mapping[Hashable, Hashable]) -> Gate:
    """The gate with each name replaced by its item, which is a name or a gate."""
    new: dict[Hashable, Hashable] = dict(items)
    for gate in top.bottom_up():
        new[gate] = result = Gate(gate.threshold, tuple(new[item] for item in gate.items))
    return result
