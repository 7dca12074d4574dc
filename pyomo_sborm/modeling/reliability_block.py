"""What the compiler and the solver read of a reliability constraint."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any

from pyomo.core.base.block import BlockData
from pyomo.core.pyomoobject import PyomoObject

from pyomo_sborm.errors import ModelingError
from pyomo_sborm.modeling.cloning import empty_copies
from pyomo_sborm.modeling.random_vector import first_random_entry
from pyomo_sborm.system.gates import Gate

#: Of pickled constraints.
FORMAT_VERSION = 1


class ReliabilityBlock(BlockData):
    """A block with a failure event, and the Expressions `limit_states` and `target`."""

    failure: Gate
    #: Whether the target bounds the buffered failure probability, or else the conventional one.
    is_buffered = True
    _is_skipped = False
    _format_version: int | None = None  # set once it is built
    #: The values of the limit states' variables when a solve last ended.
    _optimized_at: list[tuple[Any, float]]
    #: The adaptive samples of the last solve, and of the last other design that was evaluated.
    _fitted_samples: Any = None
    _latest_samples: Any = None

    def __setstate__(self, state: Any) -> None:
        super().__setstate__(state)
        if (self._format_version or 0) > FORMAT_VERSION:
            raise ModelingError(
                f"This reliability constraint was pickled in format {self._format_version}, and this "
                f"pyomo_sborm reads formats up to {FORMAT_VERSION}. Upgrade pyomo_sborm to load it."
            )

    def _create_objects_for_deepcopy(self, memo: dict[Any, Any], component_list: list[Any]) -> Any:
        """Pyomo fills in the listed copies one by one, so limit states of any depth can be cloned."""
        if self._format_version is not None:
            component_list += empty_copies(self.limit_states.values(), memo)
        return super()._create_objects_for_deepcopy(memo, component_list)

    def _check_built(self) -> None:
        if not self.parent_component().is_constructed():
            raise ModelingError(
                f"'{self.name}' is not constructed. Add it to a ConcreteModel, or call create_instance()."
            )
        if self._is_skipped:
            raise ModelingError(f"'{self.name}' was skipped by its rule, so it has no limit states.")
        if self._format_version is None:
            raise ModelingError(
                f"'{self.name}' could not be built, as an earlier error said. Declare it again, or remove "
                "it with del_component."
            )

    def _holds_optimized_design(self) -> bool:
        # Up to rounding by the user, which does not make the samples independent of the design.
        return bool(self._optimized_at) and all(
            variable.value is not None and math.isclose(variable.value, value, rel_tol=1e-3, abs_tol=1e-12)
            for variable, value in self._optimized_at
        )


def active_constraints(block: BlockData) -> list[ReliabilityBlock]:
    blocks = block.block_data_objects(active=True)
    return [b for b in blocks if isinstance(b, ReliabilityBlock) and not b._is_skipped]


def checked_probability(given: Any, subject: str) -> float:
    """The current value of a number, Param or expression of them that must lie inside (0, 1)."""
    value = given
    if isinstance(given, PyomoObject) and not given.is_indexed():
        if not given.is_fixed():
            raise ModelingError(f"{subject} contains a variable. Use a number or a mutable Param.")
        if first_random_entry(given) is not None:
            raise ModelingError(f"{subject} contains a random entry. Use a number or a mutable Param.")
        value = given(exception=False)
    if not is_number(value) or not 0 < value < 1:
        raise ModelingError(f"{subject} is {value}. It must be one probability strictly between 0 and 1.")
    return float(value)


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)
