"""Reads the `limit_states` argument of a reliability constraint."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
from pyomo.core.base.indexed_component import normalize_index
from pyomo.core.pyomoobject import PyomoObject

from pyomo_sborm.errors import ModelingError
from pyomo_sborm.modeling.reliability_block import is_number


def limit_state_table(given: Any, owner: str) -> dict[Hashable, Any]:
    if isinstance(given, (list, tuple)) or (isinstance(given, np.ndarray) and given.dtype == object):
        given = dict(enumerate(given))
    elif isinstance(given, PyomoObject) and not (given.is_component_type() and given.is_indexed()):
        given = {"g": given}
    if not hasattr(given, "items") or not len(given):
        raise ModelingError(
            f"'{owner}': limit_states must be a non-empty mapping of names to expressions, or an indexed "
            f"Expression, not {given!r}."
        )
    table = {}
    for name, expression in given.items():
        is_pyomo = isinstance(expression, PyomoObject)
        if not (
            expression.is_numeric_type() and not expression.is_indexed()
            if is_pyomo
            else is_number(expression)
        ):
            raise ModelingError(
                f"'{owner}': limit state {name!r} is a {type(expression).__name__}. Write it as one numeric "
                "expression that is above zero on failure: demand - capacity, not demand <= capacity."
            )
        if (key := normalize_index(name)) in table:
            raise ModelingError(f"'{owner}': two limit states have the Pyomo index {key!r}. Rename one.")
        table[key] = expression if is_pyomo else float(expression)
    return table
