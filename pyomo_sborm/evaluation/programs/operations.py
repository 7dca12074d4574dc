"""The elementwise operations of array programs."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np


def _choose(condition: Any, then: Any, otherwise: Any) -> Any:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, then, otherwise))


def _comparison(test: np.ufunc) -> Callable[[Any, Any], Any]:
    # NumPy compares NaN as false, which would hide it behind the other branch.
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, test(a, b))


def _times_log(a: Any, b: Any) -> Any:
    return np.where(a == 0, 0.0, a * np.log(b))


UNARY: dict[str, Callable[..., Any]] = {
    "abs": np.abs,
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "asinh": np.arcsinh,
    "acosh": np.arccosh,
    "atanh": np.arctanh,
    "ceil": np.ceil,
    "floor": np.floor,
}

OPERATIONS: dict[str, Callable[..., Any]] = UNARY | {
    "sign": np.sign,
    "add": np.add,
    "multiply": np.multiply,
    "divide": np.divide,
    "power": np.power,
    "times_log": _times_log,
    "max": np.maximum,
    "min": np.minimum,
    "<": _comparison(np.less),
    "<=": _comparison(np.less_equal),
    "==": _comparison(np.equal),
    "!=": _comparison(np.not_equal),
    "if": _choose,
}

#: Operations whose derivative is zero wherever it exists.
STEPWISE = frozenset({"ceil", "floor", "sign", "<", "<=", "==", "!="})

#: Operations whose derivative can jump. A black box may hide any of them.
KINKED = frozenset({"abs", "if", "max", "min", "box", "recourse"})

#: Operations that are monotone, on a domain that is one interval.
MONOTONE = frozenset(UNARY) - {"abs", "sin", "cos", "tan", "cosh"}
