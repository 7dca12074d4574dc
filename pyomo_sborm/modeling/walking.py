"""Walks Pyomo expressions in time proportional to their distinct nodes.

Pyomo's own walkers visit a shared node once for each path to it, which takes forever on a recurrence.
Some of them also keep their state in a global, which a second thread or Ctrl-C corrupts.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

from pyomo.common.numeric_types import native_types
from pyomo.core.expr import (
    DivisionExpression,
    MonomialTermExpression,
    NegationExpression,
    ProductExpression,
    SumExpression,
)
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.core.pyomoobject import PyomoObject


def is_operation(node: Any) -> bool:
    return (
        type(node) not in native_types and hasattr(node, "is_expression_type") and node.is_expression_type()
    )


def distinct_nodes(*expressions: Any) -> list[Any]:
    """Every node once, from left to right, and each operation after its arguments."""
    nodes: list[Any] = []
    seen: set[int] = set()
    path = [(None, iter(expressions))]
    while path:
        for node in path[-1][1]:
            if id(node) not in seen:
                seen.add(id(node))
                if type(node) is MonomialTermExpression and type(node.args[0]) in native_types:
                    for leaf in node.args:  # the commonest operation, spared the round trip
                        if id(leaf) not in seen:
                            seen.add(id(leaf))
                            nodes.append(leaf)
                elif is_operation(node):
                    path.append((node, iter(node.args)))
                    break
                nodes.append(node)
        else:
            nodes.append(path.pop()[0])
    return nodes[:-1]


def current_value(expression: Any) -> Any:
    values: dict[int, Any] = {}
    for node in distinct_nodes(expression):
        if is_operation(node):
            values[id(node)] = node._apply_operation([values[id(arg)] for arg in node.args])
        else:
            values[id(node)] = node() if isinstance(node, PyomoObject) else node
    return values[id(expression)]


def holders(nodes: list[Any], kind: type | tuple[type, ...]) -> set[int]:
    """The ids of those `distinct_nodes` that are of this kind, or have one beneath them."""
    found: set[int] = set()
    for node in nodes:
        if isinstance(node, kind) or (is_operation(node) and any(id(arg) in found for arg in node.args)):
            found.add(id(node))
    return found


def rebuilt(node: Any, args: list[Any]) -> Any:
    """The same operation on other arguments."""
    if node.is_named_expression_type():
        return args[0]
    if isinstance(node, SumExpression):
        return SumExpression(args)  # a LinearExpression's terms may no longer be monomials
    if isinstance(node, MonomialTermExpression):
        return args[0] * args[1]
    return node.create_node_with_local_data(tuple(args))


def replacing(expression: Any, kind: type, replacement: Callable[[Any], Any]) -> Any:
    """The expression with each operation of this kind replaced, the inner ones first."""
    nodes = distinct_nodes(expression)
    changed, copies = holders(nodes, kind), {id(node): node for node in nodes}
    for node in nodes:
        if id(node) in changed:
            copy = rebuilt(node, [copies[id(arg)] for arg in node.args])
            copies[id(node)] = replacement(copy) if isinstance(node, kind) else copy
    return copies[id(expression)]


def substituted(expressions: list[Any], leaves: Mapping[int, Any], named: Callable[[Any], Any]) -> list[Any]:
    """Copies with other leaves, by id. Shared parts are `named`, so that writers write them once.

    Writers know no maximum or minimum, so those are spelled with `abs`.
    """
    nodes = distinct_nodes(*expressions)
    uses = Counter(id(arg) for node in nodes if is_operation(node) for arg in node.args)
    copies: dict[int, Any] = {}
    for node in nodes:
        if not is_operation(node):
            copies[id(node)] = leaves.get(id(node), node)
            continue
        args = [copies[id(arg)] for arg in node.args]
        if all(type(arg) in native_types for arg in args):
            copies[id(node)] = node._apply_operation(args)
            continue
        if isinstance(node, (MaxExpression, MinExpression)):
            copy = _with_abs(args, 1 if isinstance(node, MaxExpression) else -1, named)
        else:
            copy = rebuilt(node, args)
        is_shared = uses[id(node)] > 1 and node.is_numeric_type() and node.is_potentially_variable()
        copies[id(node)] = named(copy) if is_shared else copy
    return [copies[id(expression)] for expression in expressions]


def _with_abs(args: list[Any], sign: int, named: Callable[[Any], Any]) -> Any:
    """max(a, b) = (a + b + |a - b|) / 2, and the minimum has the other `sign`."""
    if len(args) == 1:
        return named(args[0]) if is_operation(args[0]) else args[0]
    a, b = _with_abs(args[::2], sign, named), _with_abs(args[1::2], sign, named)
    return named((a + b + sign * abs(a - b)) / 2)


def addends_of(node: Any, holders: set[int]) -> list[tuple[Any, Any]] | None:
    """If the operation is linear in the `holders`, given by their ids: each argument with its factor."""
    if not is_operation(node):
        return None
    if isinstance(node, SumExpression) or node.is_named_expression_type():
        return [(arg, 1.0) for arg in node.args]
    if isinstance(node, NegationExpression):
        return [(node.args[0], -1.0)]
    if isinstance(node, ProductExpression):
        for factor, other in (node.args, node.args[::-1]):
            if id(factor) not in holders:
                return [(other, factor)]
    if isinstance(node, DivisionExpression) and id(node.args[1]) not in holders:
        return [(node.args[0], DivisionExpression((1.0, node.args[1])))]
    return None
