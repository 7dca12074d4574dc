"""Mends two gaps in Pyomo's clones: deep expressions, and single members of an indexed block.

Pyomo copies an expression by recursion. When that overflows it tries again at every level, which never
ends. So each operation is first entered in the memo as an empty object, and is filled in later.
"""

from __future__ import annotations

import copy
import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from pyomo.core.base import Block, Constraint, Expression, Objective
from pyomo.gdp import Disjunct

from pyomo_sborm.modeling.shared_state import calling_pyomo
from pyomo_sborm.modeling.walking import distinct_nodes, is_operation


def empty_copies(expressions: Iterable[Any], memo: dict[Any, Any]) -> list[tuple[Any, Any]]:
    """The operations that were not yet in `memo`, each with its copy."""
    pairs = [
        (node, object.__new__(type(node)))
        for node in distinct_nodes(*expressions)
        if is_operation(node) and not node.is_named_expression_type() and id(node) not in memo
    ]
    memo.update((id(node), empty) for node, empty in pairs)
    return pairs


def cloned(model: Any) -> Any:
    owners = model.component_data_objects((Constraint, Expression, Objective), descend_into=(Block, Disjunct))
    memo: dict[Any, Any] = {}
    pairs = empty_copies([owner.expr for owner in owners], memo)
    with calling_pyomo():
        clone = model.clone(memo)
    for node, empty in pairs:
        empty.__setstate__(copy.deepcopy(node.__getstate__(), memo))
    return clone


@contextmanager
def standing_alone(model: Any) -> Iterator[None]:
    """The clone of `m.block[i]` has no component, on which Pyomo's methods rely. Lend it one."""
    if model is None or model._component is not None:
        yield
        return
    index, owner = model._index, Block([0], name="block")
    owner.construct()
    try:
        owner._data[0], model._index, model._component = model, 0, weakref.ref(owner)
        yield
    finally:
        model._index, model._component = index, None
