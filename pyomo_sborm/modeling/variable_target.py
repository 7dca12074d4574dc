"""Reads a target that is a variable."""

from __future__ import annotations

from typing import Any

from pyomo.core.pyomoobject import PyomoObject

from pyomo_sborm.errors import ModelingError


def target_variable(target: Any, owner: str) -> Any:
    """The unfixed variable that a target is, or None if it has none."""
    while isinstance(target, PyomoObject) and target.is_named_expression_type():
        target = target.expr
    if not isinstance(target, PyomoObject) or target.is_indexed() or target.is_fixed():
        return None
    if not target.is_variable_type():
        raise ModelingError(
            f"The target of '{owner}' is an expression that contains a variable. Give one Var, and tie it "
            "to the expression with a Constraint."
        )
    lower, upper = target.bounds
    if lower is None or upper is None or not 0 < lower <= upper < 1 or not target.is_continuous():
        raise ModelingError(
            f"The target of '{owner}' is the variable '{target.name}', with the bounds ({lower}, {upper}). "
            "Make it continuous, with bounds strictly between 0 and 1, such as (1e-4, 0.1)."
        )
    return target


def refuse_variable_target(constraint: Any, caller: str) -> None:
    if (variable := target_variable(constraint.target, constraint.name)) is not None:
        raise ModelingError(
            f"The target of '{constraint.name}' is the variable '{variable.name}', which {caller} does not "
            "take. Fix the variable, or solve with SolverFactory('sborm') and its defaults."
        )
