"""Turns a limit state with `abs`, max or min of random terms into a gate over its smooth pieces.

For a constant c > 0,  r + c max(a, b) = max(r + c a, r + c b),  which fails if any piece does. A minimum, or
a negative c, gives a gate that fails if all pieces do.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from itertools import count

from pyomo_sborm.evaluation.programs.graph import MIXED, ONE, Graph
from pyomo_sborm.system.gates import Gate

# A sum of k kinks has 2^k pieces, and every sweep computes them all.
_MOST_SPLITS = 31


class _TooManyPieces(Exception):
    pass


def split(graph: Graph, node: int) -> Gate | int:
    """A gate whose items are nodes and gates, or the node itself if it has no such kink or too many."""
    try:
        return _split(graph, node, count())
    except _TooManyPieces:
        return node


def _split(graph: Graph, node: int, splits: Iterator[int]) -> Gate | int:
    entries = graph.entries(node) if graph.nodes[node].op == "linear" else [(node, ONE)]
    for term, coefficient in entries:
        op, args, _ = graph.nodes[term]
        if (
            op in ("abs", "max", "min")
            and graph.depends[term] == MIXED
            and (factor := graph.value(coefficient))
        ):
            if next(splits) == _MOST_SPLITS:
                raise _TooManyPieces
            rest = [graph.multiply(weight, other) for other, weight in entries if other != term]
            sides = (args[0], graph.negate(args[0])) if op == "abs" else args
            pieces = (graph.add([*rest, graph.multiply(coefficient, side)]) for side in sides)
            return Gate(
                1 if (op == "min") == (factor < 0) else 2, tuple(_split(graph, p, splits) for p in pieces)
            )
    return node


def substituted(top: Gate, items: Mapping[Hashable, Hashable]) -> Gate:
    """The gate with each name replaced by its item, which is a name or a gate."""
    new: dict[Hashable, Hashable] = dict(items)
    for gate in top.bottom_up():
        new[gate] = result = Gate(gate.threshold, tuple(new[item] for item in gate.items))
    return result
