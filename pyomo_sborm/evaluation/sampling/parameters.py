"""Reads Pyomo Params that are given as a distribution's parameters. It knows them by their methods."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pyomo_sborm.errors import ModelingError

#: Components or expressions, each with the value that was read.
Readings = list[tuple[Any, float]]


def number_of(given: Any, subject: str, readings: Readings) -> Any:
    """The value of a Param or an expression of Params, which is added to `readings`. Others pass through."""
    if not hasattr(given, "is_potentially_variable"):
        return given
    if given.is_indexed():
        raise ModelingError(f"{subject} is the indexed component '{given}'. Give one of its members.")
    pending, seen = [given], set()
    while pending:
        if id(node := pending.pop()) in seen or not hasattr(node, "is_expression_type"):
            continue
        seen.add(id(node))
        if node.is_variable_type() or getattr(node, "is_random", False):
            raise ModelingError(
                f"{subject} depends on the {'variable' if node.is_variable_type() else 'random entry'} "
                f"'{node}', but a distribution is fixed. Scale or shift a fixed one in the limit state: "
                "mean * m.v['factor'] with a factor of mean 1, or mean + m.v['deviation']."
            )
        if node.is_component_type() and not node.is_constructed():
            raise ModelingError(
                f"{subject} uses '{node}', which is not constructed. Give the RandomVector a rule: "
                "RandomVector(lambda m: {...})."
            )
        pending += node.args if node.is_expression_type() else ()
    if (number := given(exception=False)) is None:
        raise ModelingError(f"{subject} is '{given}', which has no value. Give it one first.")
    readings.append((given, number))
    return number


def noting(distribution: Any, readings: Readings) -> Any:
    """Leaves the readings for `with_numbers` to find."""
    if readings:
        distribution._sborm_readings = readings
    return distribution


def with_numbers(source: Any, readings: Readings) -> Any:
    """A vector's source, with numbers in place of the Params in its frozen SciPy distributions."""
    if isinstance(source, Mapping):
        return {name: _refrozen(item, name, readings) for name, item in source.items()}
    if isinstance(source, (list, tuple)) and source and _is_frozen(source[0]):
        return [_refrozen(item, name, readings) for name, item in enumerate(source)]
    return _refrozen(source, 0, readings)


def _is_frozen(item: Any) -> bool:
    return type(item).__module__.startswith("scipy.") and hasattr(item, "kwds")


def _refrozen(item: Any, name: Any, readings: Readings) -> Any:
    if not _is_frozen(item):
        return item
    readings += getattr(item, "_sborm_readings", [])
    before, subject = len(readings), f"a parameter of the distribution of {name!r}"
    args = [number_of(arg, subject, readings) for arg in item.args]
    keywords = {role: number_of(arg, subject, readings) for role, arg in item.kwds.items()}
    return item.dist(*args, **keywords) if len(readings) > before else item
