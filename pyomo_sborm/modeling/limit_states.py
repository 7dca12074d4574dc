"""Reads a constraint's `limit_states` argument into expressions that are above zero on failure.

An inequality a <= b states what is safe, and becomes a - b. Whatever holds several limit states gives each
a key that starts with its own name.
"""

from __future__ import annotations

import logging
from collections.abc import Hashable
from typing import Any

import numpy as np
from pyomo.core.base.constraint import Constraint
from pyomo.core.base.indexed_component import normalize_index
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.expr import EqualityExpression, InequalityExpression, RangedExpression, inequality
from pyomo.core.pyomoobject import PyomoObject

from pyomo_sborm.errors import ModelingError
from pyomo_sborm.evaluation.sampling.entry_names import listed
from pyomo_sborm.modeling.failure import failure_event, match_names
from pyomo_sborm.modeling.random_vector import first_random_entry
from pyomo_sborm.modeling.reliability_block import is_number
from pyomo_sborm.modeling.splitting import substituted
from pyomo_sborm.system.gates import Gate

logger = logging.getLogger("pyomo_sborm")

# As for the model's other rows, a bound of this size stands for no bound.
_INFINITY = 1e20
_FORMS = (
    "an inequality that states what is safe, a Constraint, or an expression that is above zero on failure"
)


class LimitStates:
    """The `expressions` by key, the `failure` event, and the `rows` that they take the place of."""

    def __init__(self, given: Any, cut_sets: Any, failure: Any, owner: str) -> None:
        self.expressions: dict[Hashable, Any] = {}
        self._owner = owner
        #: The keys under each name, which is a key itself unless it holds several limit states or none.
        self._members: dict[Hashable, list[Hashable]] = {}
        self._rows: list[tuple[Any, list[Hashable]]] = []
        is_lone = isinstance(given, PyomoObject) and not _is_indexed(given)
        if (items := [("g", given)] if is_lone else _items(given)) is None:
            raise ModelingError(
                f"'{owner}': limit_states must be {_FORMS}, or a non-empty mapping or list of those, "
                f"not {given!r}."
            )
        if isinstance(given, tuple) and _looks_like_range(given):
            raise ModelingError(
                f"'{owner}': limit_states is a tuple, which lists limit states. Write a range as "
                "pyo.inequality(lower, body, upper)."
            )
        for name, item in items:
            self._add(normalize_index(name), item)
        if not self.expressions:
            raise ModelingError(
                f"'{owner}': limit_states must be non-empty. Declare the rows before this constraint, or "
                "return Constraint.Skip from its rule."
            )
        self.failure, used = self._failure_event(cut_sets, failure)
        if unused := [key for key in self.expressions if key not in used]:
            logger.warning(
                "'%s': no cut-set or gate uses these limit states, so they cannot fail the system: %s%s",
                owner,
                listed(unused[:10]),
                f" and {len(unused) - 10} more" if len(unused) > 10 else "",
            )
        # An ordinary row that nothing here uses stays in force.
        self.rows = [
            row
            for row, keys in self._rows
            if not used.isdisjoint(keys) or first_random_entry(row.expr) is not None
        ]

    def _failure_event(self, cut_sets: Any, failure: Any) -> tuple[Gate, set[Hashable]]:
        """The event over single limit states, and the keys that it uses."""
        event = failure_event(cut_sets, failure, list(self.expressions), self._owner)
        matched = match_names(event, list(self._members), self._owner)
        groups = {
            name: Gate(1, tuple(self._members[key]))
            for name, key in matched.items()
            if key not in self.expressions
        }
        if groups:
            event = substituted(event, {name: groups.get(name, name) for name in matched})
        return event, {key for name in matched.values() for key in self._members[name]}

    def _add(self, name: Hashable, item: Any) -> list[Hashable]:
        if name in self._members:
            raise ModelingError(
                f"'{self._owner}': two limit states have the Pyomo index {name!r}. Rename one."
            )
        keys = self._members[name] = []
        if isinstance(item, tuple) and len(item) == 3 and not any(map(_is_statement, item)):
            item = inequality(*item)  # as in a Constraint
        if (parts := _items(item)) is not None and (
            not isinstance(item, tuple) or all(map(_is_statement, item))
        ):
            for index, part in parts:
                keys += self._add(normalize_index((name, index)), part)
            return keys
        if isinstance(item, PyomoObject) and getattr(item, "ctype", None) is Constraint:
            sides = self._sides(name, self._statement_of(name, item))
            self._rows += [(item, keys)] if sides else []
        else:
            sides = self._sides(name, item)
        if len(sides) == 1:
            self.expressions[name] = sides[0]
            keys.append(name)
        else:
            for label, side in zip(("lower", "upper"), sides):
                keys += self._add(normalize_index((name, label)), side)
        return keys

    def _statement_of(self, name: Hashable, row: Any) -> Any:
        if not row.parent_component().is_constructed():
            raise self._refusal(name, "is a Constraint that is not constructed. Add it to the model first.")
        return row.expr if row is not row.parent_component() or len(row) else Constraint.Skip

    def _sides(self, name: Hashable, item: Any) -> list[Any]:
        """None, one, or those of a range's lower and upper bound."""
        if item is Constraint.Skip or item is Constraint.Feasible:
            return []
        if isinstance(item, (InequalityExpression, RangedExpression)) and not _is_pinned(item):
            if np.any(item.strict):
                raise self._refusal(
                    name, "is a strict inequality. The boundary counts as safe: use <= or >=."
                )
            return [low - high for low, high in zip(item.args, item.args[1:]) if not _always_holds(low, high)]
        if isinstance(item, (EqualityExpression, RangedExpression)):
            raise self._refusal(
                name,
                "is an equality, which cannot hold on all samples. Give an inequality or a range, and keep "
                "equalities among design variables as ordinary constraints.",
            )
        if is_number(item):
            return [float(item)]
        if isinstance(item, PyomoObject) and item.is_numeric_type():
            return [item]
        if isinstance(item, (bool, np.bool_)):
            raise self._refusal(
                name, f"is the bool {item}: it has no variable and no random entry. Leave it out."
            )
        raise self._refusal(name, f"is a {type(item).__name__}. Give {_FORMS}.")

    def _refusal(self, name: Hashable, reason: str) -> ModelingError:
        return ModelingError(f"'{self._owner}': limit state {name!r} {reason}")


def _is_indexed(item: Any) -> bool:
    return item.is_component_type() and item.is_indexed()


def _items(given: Any) -> list[tuple[Any, Any]] | None:
    """The named parts of a collection, or None for anything else."""
    if isinstance(given, IndexedComponent_slice):
        return list(given.wildcard_items())
    if isinstance(given, PyomoObject):
        return list(given.items()) if _is_indexed(given) else None
    if isinstance(given, (list, tuple)) or (isinstance(given, np.ndarray) and given.dtype == object):
        return list(enumerate(given))
    return list(given.items()) if hasattr(given, "items") else None


def _is_statement(item: Any) -> bool:
    return isinstance(item, PyomoObject) and not item.is_numeric_type()


def _looks_like_range(given: tuple[Any, ...]) -> bool:
    """As a list of limit states, it would be invalid or always fail."""
    ends = given[::2] if len(given) == 3 else ()
    is_bounded = all(end is None or is_number(end) for end in ends)
    return is_bounded and any(end is None or end > 0 for end in ends)


def _is_pinned(item: Any) -> bool:
    low, high = item.args[0], item.args[-1]
    return len(item.args) == 3 and (low is high or (is_number(low) and is_number(high) and low == high))


def _always_holds(low: Any, high: Any) -> bool:
    return (is_number(low) and low <= -_INFINITY) or (is_number(high) and high >= _INFINITY)
