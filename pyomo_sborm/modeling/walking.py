"""Walks Pyomo expressions in time proportional to their distinct nodes.

Pyomo's own walkers visit a shared node once for each path to it, which takes forever on a recurrence.
Some of them also keep their state in a global, which a second thread or Ctrl-C corrupts.
"""

from __future__ import annotations

from typing import Any

from pyomo.common.numeric_types import native_types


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
                if is_operation(node):
                    path.append((node, iter(node.args)))
                    break
                nodes.append(node)
        else:
            nodes.append(path.pop()[0])
    return nodes[:-1]
