"""The expression node of a recourse block's optimum."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from pyomo.core.base import Block, Constraint, Objective, Var
from pyomo.core.expr.numeric_expr import NumericExpression

from pyomo_sborm.errors import ModelingError
from pyomo_sborm.modeling.walking import distinct_nodes


class Optimum(NumericExpression):
    """It has no arguments: the block is read when the model is, so rows may be added after it is used."""

    __slots__ = ("block",)
    PRECEDENCE = None

    def __init__(self, block: Any) -> None:
        self.block = block
        if "_args_" in NumericExpression.__slots__:  # as in earlier versions of Pyomo
            setattr(self, "_args_", ())  # noqa: B010

    @property
    def args(self) -> tuple[Any, ...]:
        return ()

    def nargs(self) -> int:
        return 0

    def create_node_with_local_data(self, args: Any, classtype: Any = None) -> Optimum:
        return self

    def getname(self, *args: Any, **kwargs: Any) -> str:
        return f"{self.block.name}.optimum"

    def _to_string(self, values: list[str], verbose: bool, smap: Any) -> str:
        return self.getname()

    def _is_fixed(self, values: Any) -> bool:
        return False

    def _compute_polynomial_degree(self, values: Any) -> None:
        return None


def recourse_of(component: Any) -> Any:
    """The recourse block that a component is in, or None."""
    block = component.parent_block()
    while block is not None and not getattr(type(block), "is_recourse", False):
        block = block.parent_block()
    return block


def members(block: Any, *ctypes: Any) -> Iterator[Any]:
    """The active ones, at any depth. The block itself need not be: as an Expression's, its value stands."""
    for ctype in ctypes:
        for component in block.component_map(ctype, active=True).values():
            yield from (member for member in component.values() if getattr(member, "active", True))
    for component in block.component_map(Block, active=True).values():
        for inner in component.values():
            yield from members(inner, *ctypes) if inner.active else ()


def own_variables(block: Any) -> list[Any]:
    """In the order of their declaration. A Reference to design variables does not make them the block's."""
    return [variable for variable in block.component_data_objects(Var) if recourse_of(variable) is block]


def refuse_recourse_variable(variable: Any, owner: str) -> None:
    if (block := recourse_of(variable)) is not None:
        raise ModelingError(
            f"{owner} uses '{variable.name}', a variable of the Recourse '{block.name}', which has another "
            f"value on each sample. Outside that block use {block.name}.optimum, or move the variable out "
            "of it to make it part of the design."
        )


def nodes_with_inputs(expression: Any) -> list[Any]:
    """The distinct nodes, and those that its optima are computed from, but for their blocks' variables."""
    nodes = distinct_nodes(expression)
    for block in {id(node.block): node.block for node in nodes if isinstance(node, Optimum)}.values():
        owners = members(block, Constraint, Objective)
        inside = distinct_nodes(*(owner.expr for owner in owners))
        own = set(map(id, own_variables(block)))
        bounds = (bound for node in inside if id(node) in own for bound in (node._lb, node._ub))
        nodes += [node for node in inside + distinct_nodes(*bounds) if id(node) not in own]
    return nodes
