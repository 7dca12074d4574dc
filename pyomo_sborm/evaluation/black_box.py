"""What a black box is: a user's function, and the form of its arguments and results."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, Literal

from pyomo_sborm.evaluation.runs.ledger import Ledger

#: How a group of arguments reaches the function: alone, as an array, or as a dict with these keys.
Layout = Literal["single", "array"] | tuple[Hashable, ...]


@dataclass(frozen=True, eq=False)
class Signature:
    """A user's function and the form of its arguments and results. `outputs` is None for one result."""

    name: str
    function: Callable[..., Any]
    gradient: Callable[..., Any] | None
    variables: Layout
    variable_count: int
    random: Layout
    outputs: tuple[Hashable, ...] | None
    #: The user's difference step for each variable.
    steps: tuple[float, ...] | None = None
    #: False for a function of one sample.
    vectorized: bool = True
    #: Of a box with a budget or a record.
    ledger: Ledger | None = None

    @property
    def has_budget(self) -> bool:
        """Then a surrogate stands in for the function."""
        return self.ledger is not None and self.ledger.budget is not None

    @property
    def output_count(self) -> int:
        return 1 if self.outputs is None else len(self.outputs)

    def __deepcopy__(self, memo: dict[int, Any]) -> Signature:
        return self
