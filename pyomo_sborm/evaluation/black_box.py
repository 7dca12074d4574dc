"""What a black box is: a user's function, and the form of its arguments and results."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, Literal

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

    def __deepcopy__(self, memo: dict[int, Any]) -> Signature:
        return self
