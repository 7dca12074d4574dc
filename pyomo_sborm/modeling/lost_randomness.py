"""Finds, at a solve, randomness that the model states and its limit states do not get."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from pyomo.core.base import Constraint, Param
from pyomo.core.pyomoobject import PyomoObject

from pyomo_sborm.modeling.compiled import CompiledConstraint
from pyomo_sborm.modeling.frozen_entries import frozen_message
from pyomo_sborm.modeling.random_vector import RandomVector, first_random_entry
from pyomo_sborm.modeling.reliability_block import is_number
from pyomo_sborm.modeling.walking import distinct_nodes


def lost_randomness(model: Any, constraints: Sequence[CompiledConstraint]) -> Iterator[str]:
    """A message for each finding."""
    # Where house events decide a system, it has one limit state that is not among its own.
    certain = [
        f"'{each.function.name}'"
        for each in constraints
        if not each.vectors and each.function.limit_states[0] in each.component.limit_states
    ]
    if certain:
        yield (
            f"{certain[0]}{f' and {len(certain) - 1} more' if certain[1:] else ''}: no limit state has a "
            "random entry, so the target has no effect. Write them with entries of a RandomVector, not with "
            "their values, or use an ordinary Constraint."
        )
    vectors = [each for each in model.component_objects(Param, active=True) if isinstance(each, RandomVector)]
    for vector in vectors:
        yield from _changed_parameters(vector)
        yield from _fixed_starts(vector)
    yield from _evaluated_bounds(model, constraints)


def _changed_parameters(vector: RandomVector) -> Iterator[str]:
    for parameter, read in vector._parameter_readings:
        if (now := parameter(exception=False)) != read:
            yield (
                f"RandomVector '{vector.name}' read '{parameter}' as {read:g} when it was built, and ignores "
                f"its new value {now}. Scale or shift an entry by the Param in the limit state, or declare "
                "the vector and its constraints again."
            )
            return


def _fixed_starts(vector: RandomVector) -> Iterator[str]:
    for name in sorted(vector._starts):
        if (component := vector.model().find_component(name)) is None or not hasattr(component, "fix"):
            continue
        entry_at = {entry.value: entry for entry in vector.values()}
        for variable in component.values():
            if variable.fixed and variable.value in entry_at:
                subject = f"Variable '{variable.name}' is fixed at"
                yield frozen_message(subject, entry_at[variable.value], "the entry itself")
                break


def _evaluated_bounds(model: Any, constraints: Sequence[CompiledConstraint]) -> Iterator[str]:
    """A row that was turned into a limit state by hand, as in body - value(row.upper)."""
    used: set[int] | None = None
    for row, bound, entry in _random_bounds_of_inactive_rows(model):
        if used is None:
            expressions = (one for each in constraints for one in each.component.limit_states.values())
            nodes = distinct_nodes(*expressions)
            used, sizes = set(map(id, nodes)), {abs(node) for node in nodes if is_number(node)} - {0, 1}
        if id(entry) not in used and (value := bound(exception=False)) is not None and abs(value) in sizes:
            yield (
                f"A limit state has the number {value:g}, which is the bound of '{row.name}' at the mean of "
                f"the random entry '{entry.name}', and none has that entry. Give the Constraint itself to "
                "limit_states."
            )
            return


def _random_bounds_of_inactive_rows(model: Any) -> Iterator[tuple[Any, Any, Any]]:
    for block in model.block_data_objects(active=True):
        for component in block.component_map(Constraint).values():
            for row in component.values():
                # `expr` would expand a templated row.
                for side in () if row.active else getattr(getattr(row, "_expr", None), "args", ()):
                    is_bound = isinstance(side, PyomoObject) and not side.is_potentially_variable()
                    if is_bound and (entry := first_random_entry(side)) is not None:
                        yield row, side, entry
