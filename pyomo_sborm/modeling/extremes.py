"""`maximum` and `minimum`, which Python's `max` and `min` cannot be for Pyomo expressions."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression, NPV_MaxExpression, NPV_MinExpression
from pyomo.core.pyomoobject import PyomoObject

from pyomo_sborm.errors import ModelingError


def maximum(*items: Any) -> Any:
    """The largest of the items, as a Pyomo expression for limit states, objectives and constraints.

    Args:
        *items: Numbers and expressions, or one list, generator, mapping or indexed component of them.

    Examples:
        >>> import pyomo.environ as pyo
        >>> import pyomo_sborm as sborm
        >>> m = pyo.ConcreteModel()
        >>> m.x = pyo.Var(bounds=(0, 10))
        >>> m.cost = pyo.Objective(expr=sborm.maximum(m.x, 6 - 2 * m.x))
        >>> results = pyo.SolverFactory("sborm").solve(m)
        >>> round(m.x.value, 4)
        2.0
    """
    return _extreme(items, "maximum", MaxExpression, NPV_MaxExpression)


def minimum(*items: Any) -> Any:
    """The least of the items, as a Pyomo expression for limit states, objectives and constraints.

    Args:
        *items: Numbers and expressions, or one list, generator, mapping or indexed component of them.

    Examples:
        >>> import pyomo.environ as pyo
        >>> import pyomo_sborm as sborm
        >>> m = pyo.ConcreteModel()
        >>> m.x = pyo.Var([1, 2], initialize={1: 4.0, 2: 3.0})
        >>> pyo.value(sborm.minimum(m.x))
        3.0
    """
    return _extreme(items, "minimum", MinExpression, NPV_MinExpression)


def checked_operand(item: Any, caller: str) -> Any:
    """One finite number, or one numeric Pyomo expression."""
    if isinstance(item, PyomoObject):
        if item.is_numeric_type() and not item.is_indexed():
            return item
    elif isinstance(item, Real) and not isinstance(item, bool):
        if math.isfinite(item):
            return float(item)
        raise ModelingError(f"{caller} was given {item}. Give finite numbers, and check the data.")
    raise ModelingError(
        f"{caller} was given a {type(item).__name__}, where it takes one number or numeric expression. "
        "Index a component, and put arrays of samples in a RandomVector."
    )


def _extreme(items: Iterable[Any], caller: str, kind: Any, kind_without_variables: Any) -> Any:
    first, *others = items or [()]
    if not others and isinstance(first, (Mapping, IndexedComponent)):
        items = first.values()
    elif not others and isinstance(first, Iterable) and not isinstance(first, (str, PyomoObject)):
        items = first
    args = tuple(checked_operand(item, caller) for item in items)
    if not args:
        raise ModelingError(f"{caller} was given no items. Give at least one.")
    if len(args) == 1:
        return args[0]
    expressions = [arg for arg in args if not isinstance(arg, float)]
    node = (kind if any(arg.is_potentially_variable() for arg in expressions) else kind_without_variables)(
        args
    )
    return node if expressions else node()
