"""Which way an operation moves with each of its arguments."""

from __future__ import annotations

from typing import Any

from pyomo.core import expr as operations
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from pyomo_sborm.modeling.optimum import Optimum
from pyomo_sborm.modeling.random_vector import RandomEntry
from pyomo_sborm.modeling.statistic import Statistic
from pyomo_sborm.modeling.walking import current_value, distinct_nodes, is_operation

_INCREASING = {"exp", "log", "log10", "sqrt", "atan", "sinh", "tanh", "asinh"}


def is_free(node: Any) -> bool:
    return hasattr(node, "is_variable_type") and node.is_variable_type() and not node.fixed


def constant_value(expression: Any) -> float | None:
    """None if it is not a constant, or has no value: the compiler says why."""
    if any(
        is_free(node) or isinstance(node, (RandomEntry, Statistic, Optimum))
        for node in distinct_nodes(expression)
    ):
        return None
    try:
        return float(current_value(expression))
    except (TypeError, ValueError, ArithmeticError):
        return None


def sign_of(factor: Any) -> int:
    """1 if it is never negative, -1 if it is never positive, and 0 if that is not plain to see."""
    if (value := constant_value(factor)) is not None:
        return 1 if value >= 0 else -1
    if is_free(factor):
        lower, upper = factor.bounds
        return 1 if lower is not None and lower >= 0 else -1 if upper is not None and upper <= 0 else 0
    if not is_operation(factor):
        return 0
    if isinstance(factor, (operations.ProductExpression, operations.DivisionExpression)):
        return sign_of(factor.args[0]) * sign_of(factor.args[1])
    if isinstance(factor, operations.NegationExpression):
        return -sign_of(factor.args[0])
    return sign_of(factor.args[0]) if factor.is_named_expression_type() else 0


def slope_sign(node: Any, position: int) -> int:
    """1 if the operation never falls as this argument rises, -1 if it never rises, and otherwise 0."""
    if node.is_named_expression_type() or isinstance(
        node, (operations.SumExpression, MaxExpression, MinExpression, Statistic)
    ):
        return 1
    if isinstance(node, operations.NegationExpression):
        return -1
    if isinstance(node, operations.ProductExpression):
        return sign_of(node.args[1 - position])
    if isinstance(node, operations.DivisionExpression):
        return 0 if position else sign_of(node.args[1])
    if isinstance(node, operations.PowExpression) and not position:
        # A fractional power is defined for no negative base.
        exponent = constant_value(node.args[1])
        return int(exponent is not None and exponent > 0 and exponent % 2 != 0)
    if isinstance(node, operations.Expr_ifExpression):
        return int(position > 0)
    return int(isinstance(node, operations.UnaryFunctionExpression) and node.getname() in _INCREASING)
