"""Turns a limit state with `abs`, max or min of random terms into a gate over its smooth pieces.

For a constant c > 0,  r + c max(a, b) = max(r + c a, r + c b),  which fails if any piece does. A minimum, or
a negative c, gives a gate that fails if all pieces do.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping

from pyomo_sborm.evaluation.programs.graph import MIXED, ONE, Graph
from pyomo_sborm.system.gates import Gate

# A sum of k kinks has 2^k pieces, and every sweep computes them all.
_MOST_SPLITS = 31
# The split recurses, so kinks nested deeper than this are left whole.
_DEEPEST = 100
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
    entries = graph.entries(node) if graph.nodes[node].op == "linear" else [(node, ONE)]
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


def substituted(top: Gate, items: Mapping[Hashable, Hashable]) -> Gate:
    """The gate with each name replaced by its item, which is a name or a gate."""
    new: dict[Hashable, Hashable] = dict(items)
    for gate in top.bottom_up():
        new[gate] = result = Gate(gate.threshold, tuple(new[item] for item in gate.items))
    return result
