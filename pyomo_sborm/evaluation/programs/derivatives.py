"""Exact, sparse derivatives of graph nodes with respect to the design, as further nodes."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any

from pyomo_sborm.evaluation.programs.graph import DESIGN, MIXED, ONE, Graph
from pyomo_sborm.evaluation.programs.operations import STEPWISE

#: The derivative's node for each variable that has one.
Gradient = dict[int, int]


def _plus_square(g: Graph, offset: float, sign: float, a: int) -> int:
    return g.add([g.constant(offset), g.multiply(g.constant(sign), g.multiply(a, a))])


def _over_root(g: Graph, numerator: float, a: int) -> int:
    return g.divide(g.constant(numerator), g.apply("sqrt", a))


# Each rule takes the graph, the argument a and the result y.
_UNARY_SLOPES: dict[str, Callable[[Graph, int, int], int]] = {
    "abs": lambda g, a, y: g.apply("sign", a),
    "exp": lambda g, a, y: y,
    "log": lambda g, a, y: g.divide(ONE, a),
    "log10": lambda g, a, y: g.divide(g.constant(1 / math.log(10)), a),
    "sqrt": lambda g, a, y: _over_root(g, 0.5, a),
    "sin": lambda g, a, y: g.apply("cos", a),
    "cos": lambda g, a, y: g.negate(g.apply("sin", a)),
    "tan": lambda g, a, y: _plus_square(g, 1, 1, y),
    "asin": lambda g, a, y: _over_root(g, 1, _plus_square(g, 1, -1, a)),
    "acos": lambda g, a, y: _over_root(g, -1, _plus_square(g, 1, -1, a)),
    "atan": lambda g, a, y: g.divide(ONE, _plus_square(g, 1, 1, a)),
    "sinh": lambda g, a, y: g.apply("cosh", a),
    "cosh": lambda g, a, y: g.apply("sinh", a),
    "tanh": lambda g, a, y: _plus_square(g, 1, -1, y),
    "asinh": lambda g, a, y: _over_root(g, 1, _plus_square(g, 1, 1, a)),
    "acosh": lambda g, a, y: _over_root(g, 1, _plus_square(g, -1, 1, a)),
    "atanh": lambda g, a, y: g.divide(ONE, _plus_square(g, 1, -1, a)),
}


def gradients(graph: Graph, roots: Sequence[int]) -> list[Gradient]:
    """The gradient of each root, by forward accumulation. The slopes of a user's function count as
    constant."""
    known: dict[int, Gradient] = {}
    for node in graph.under(roots):
        op, args, detail = graph.nodes[node]
        if not graph.depends[node] & DESIGN or op in STEPWISE or _is_constant_slope(op, detail):
            known[node] = {}
        elif op == "variable":
            known[node] = {detail: ONE}
        elif op in ("if", "max", "min"):
            known[node] = _of_the_chosen_branch(graph, node, known)
        else:
            parts: dict[int, list[int]] = {}
            for position, arg in enumerate(args):
                if known[arg]:
                    partial = _partial(graph, node, position)
                    for variable, derivative in known[arg].items():
                        parts.setdefault(variable, []).append(graph.multiply(partial, derivative))
            known[node] = {
                v: graph.add(addends) if len(addends) > 1 else addends[0] for v, addends in parts.items()
            }
    return [known[root] for root in roots]


def _is_constant_slope(op: str, detail: Any) -> bool:
    """Only a surrogate has second derivatives."""
    return op == "recourse_slope" or (op == "box_slope" and not detail[0].signature.has_budget)


def _of_the_chosen_branch(graph: Graph, node: int, known: dict[int, Gradient]) -> Gradient:
    op, args, _ = graph.nodes[node]
    condition = args[0] if op == "if" else graph.apply("<=", *(args if op == "min" else args[::-1]))
    then, otherwise, zero = known[args[-2]], known[args[-1]], graph.constant(0.0)
    return {
        v: graph.apply("if", condition, then.get(v, zero), otherwise.get(v, zero)) for v in then | otherwise
    }


def _partial(graph: Graph, node: int, position: int) -> int:
    op, args, detail = graph.nodes[node]
    if op in ("linear", "multiply"):
        return args[position ^ 1]
    if op == "add":
        return ONE
    if op in ("box", "box_slope"):
        return graph.node("box_slope", args, (*detail, position))
    if op == "recourse":
        return graph.node("recourse_slope", args, (detail, position), MIXED)
    if op in _UNARY_SLOPES:
        return _UNARY_SLOPES[op](graph, args[0], node)
    a, b = args
    if op == "divide":
        return graph.negate(graph.divide(node, b)) if position else graph.divide(ONE, b)
    if op == "times_log":
        return graph.divide(a, b) if position else graph.apply("log", b)
    if position:
        return graph.apply("times_log", node, a)
    return graph.multiply(b, graph.power(a, graph.add([b, graph.constant(-1.0)])))


def nonlinear_variables(graph: Graph, roots: Sequence[int]) -> set[int]:
    """The variables in which some root is not affine, for fixed samples."""
    nonlinear: set[int] = set()
    depends = graph.depends
    for node in reversed(graph.under(roots)):
        if not depends[node] & DESIGN:
            continue
        op, args, _ = graph.nodes[node]
        varies = [depends[arg] & DESIGN for arg in args]
        if node in nonlinear:
            nonlinear.update(args)
        elif op in ("linear", "multiply"):
            nonlinear.update(compress(args[::2], varies[1::2]), compress(args[1::2], varies[::2]))
        elif not (op == "add" or (op == "divide" and not varies[1]) or (op == "if" and not varies[0])):
            nonlinear.update(args)
    return {graph.nodes[node].detail for node in nonlinear if graph.nodes[node].op == "variable"}
