"""The expression node of an expectation or a superquantile."""

from __future__ import annotations

from typing import Any

from pyomo.core.expr.numeric_expr import NumericExpression


class Statistic(NumericExpression):
    """Its arguments are a random expression and, for a superquantile, the tail.

    It derives from no operation that Pyomo's writers know, and never counts as fixed. Otherwise they would
    put the means of the random entries in it.
    """

    # Earlier versions of Pyomo have this slot in the base class.
    __slots__ = () if "_args_" in NumericExpression.__slots__ else ("_args_",)
    PRECEDENCE = None

    def __init__(self, args: Any) -> None:
        self._args_ = tuple(args)

    @property
    def args(self) -> tuple[Any, ...]:
        return self._args_

    def nargs(self) -> int:
        return len(self._args_)

    @property
    def is_expectation(self) -> bool:
        return len(self._args_) == 1

    def create_node_with_local_data(self, args: Any, classtype: Any = None) -> Statistic:
        return type(self)(args)

    def getname(self, *args: Any, **kwargs: Any) -> str:
        return "expectation" if self.is_expectation else "superquantile"

    def _to_string(self, values: list[str], verbose: bool, smap: Any) -> str:
        return f"{self.getname()}({', '.join(values)})"

    def _is_fixed(self, values: Any) -> bool:
        return False

    def _compute_polynomial_degree(self, values: Any) -> None:
        return None
