"""Finds the coefficients of a linear Pyomo expression, in one pass up its nodes and one pass down."""

from __future__ import annotations

from enum import Enum
from typing import Any, NamedTuple

from pyomo.common.numeric_types import native_numeric_types, native_types
from pyomo.core import expr as operations
from pyomo.core.base.var import VarData

from pyomo_sborm.modeling.walking import is_operation


class LinearForm(NamedTuple):
    variables: list[Any]
    coefficients: list[float]
    constant: float


class UndefinedConstant(Exception):
    """A part without variables that has no real value."""

    def __init__(self, node: Any) -> None:
        self.node = node


class _Kind(Enum):
    LINEAR = 1
    NONLINEAR = 2


# A node's state is its kind, its value if it is constant, or an UndefinedConstant.
_Terms = list[tuple[Any, float]]


def plain_form(expression: Any) -> LinearForm | None:
    """A quicker way for the commonest row: a sum of numbers times distinct free variables."""
    sums = [(1.0, expression)]
    if type(expression) is operations.SumExpression and expression.nargs() == 2:  # as `x == a sum` gives
        sums = [
            (-1.0, part.args[0]) if type(part) is operations.NegationExpression else (1.0, part)
            for part in expression.args
        ]
    variables, coefficients, constant = [], [], 0.0
    for sign, part in sums:
        is_sum = type(part) is operations.LinearExpression
        if not is_sum and (len(sums) == 1 or not isinstance(part, VarData)):
            return None
        for term in part.args if is_sum else [part]:
            if type(term) in native_numeric_types:
                constant += sign * term
                continue
            factor, variable = term.args if type(term) is operations.MonomialTermExpression else (1.0, term)
            if type(factor) not in native_numeric_types or not variable.is_variable_type() or variable.fixed:
                return None
            variables.append(variable)
            coefficients.append(sign * float(factor))
    is_distinct = len(set(map(id, variables))) == len(variables)
    return LinearForm(variables, coefficients, constant) if is_distinct else None


def linear_form(nodes: list[Any]) -> LinearForm | None:
    """Of the expression whose `distinct_nodes` are given, or None if it is nonlinear."""
    if (form := plain_form(nodes[-1])) is not None:
        return form
    states: dict[int, Any] = {}
    variables: list[Any] = []
    linear_operations: list[tuple[Any, _Terms]] = []
    for node in nodes:
        if type(node) in native_types:
            state = node
        elif is_operation(node):
            state = _operation_state(node, [states[id(arg)] for arg in node.args])
            if type(state) is list:
                linear_operations.append((node, state))
                state = _Kind.LINEAR
        elif not hasattr(node, "is_variable_type"):
            state = _Kind.NONLINEAR  # for the compiler to name
        elif node.is_variable_type() and not node.fixed:
            variables.append(node)
            state = _Kind.LINEAR
        else:
            state = node(exception=False)
            if state is None:
                state = UndefinedConstant(node)
        states[id(node)] = state

    root = nodes[-1]
    if states[id(root)] is _Kind.NONLINEAR:
        return None
    if states[id(root)] is not _Kind.LINEAR:
        return LinearForm([], [], _real(root, states[id(root)]))
    weights, constant = {id(root): 1.0}, 0.0
    for node, terms in reversed(linear_operations):
        if (weight := weights.get(id(node))) is not None:
            for arg, factor in terms:
                if (state := states[id(arg)]) is _Kind.LINEAR:
                    weights[id(arg)] = weights.get(id(arg), 0.0) + weight * factor
                else:
                    constant += weight * factor * _real(arg, state)
    variables = [variable for variable in variables if id(variable) in weights]
    return LinearForm(variables, [weights[id(variable)] for variable in variables], constant)


def _operation_state(node: Any, states: list[Any]) -> Any:
    """For a linear operation, its arguments with their factors."""
    args = node.args
    if isinstance(node, operations.Expr_ifExpression) and not isinstance(states[0], _Kind):
        if isinstance(states[0], UndefinedConstant):
            return states[0]
        taken = 1 if states[0] else 2
        return [(args[taken], 1.0)] if states[taken] is _Kind.LINEAR else states[taken]
    varying = [state for state in states if type(state) is _Kind]
    if not varying:
        return _constant_state(node, states)
    if _Kind.NONLINEAR in varying:
        return _Kind.NONLINEAR
    try:
        return _terms(node, args, states, len(varying)) or _Kind.NONLINEAR
    except UndefinedConstant as undefined:
        return undefined  # harmless in a branch that is not taken


def _terms(node: Any, args: Any, states: list[Any], varying_count: int) -> _Terms | None:
    if isinstance(node, operations.ProductExpression) and varying_count == 1:
        varying = 0 if states[0] is _Kind.LINEAR else 1
        return [(args[varying], _real(args[1 - varying], states[1 - varying]))]
    if isinstance(node, operations.SumExpression) or node.is_named_expression_type():
        return [(arg, 1.0) for arg in args]
    if isinstance(node, operations.NegationExpression):
        return [(args[0], -1.0)]
    if isinstance(node, operations.DivisionExpression) and states[1] is not _Kind.LINEAR:
        divisor = _real(args[1], states[1])
        return [(args[0], 1 / divisor)] if divisor else None
    if isinstance(node, operations.PowExpression) and states[1] == 1:
        return [(args[0], 1.0)]
    return None


def _constant_state(node: Any, states: list[Any]) -> Any:
    for state in states:
        if isinstance(state, UndefinedConstant):
            return state
    try:
        value = node._apply_operation(states)
    except (TypeError, ValueError, ArithmeticError):
        return UndefinedConstant(node)
    return UndefinedConstant(node) if isinstance(value, complex) else value


def _real(node: Any, state: Any) -> float:
    if isinstance(state, UndefinedConstant):
        raise state
    try:
        return float(state)
    except (TypeError, ValueError):
        raise UndefinedConstant(node) from None
