"""`expectation` and `superquantile`."""

from __future__ import annotations

from typing import Any

from pyomo.core.pyomoobject import PyomoObject

from pyomo_sborm.modeling.extremes import checked_operand
from pyomo_sborm.modeling.sampled_statistic import SampledStatistic, checked_tail
from pyomo_sborm.modeling.statistic import Statistic
from pyomo_sborm.modeling.walking import replacing


class StatisticThatOnlySbormSolves(Statistic):
    """Pyomo's writers refuse a node by the name of its class, so the name is the message."""

    __slots__ = ()

    def _apply_operation(self, result: Any) -> float:
        """The figure on the samples. `result` is the one at their means, which is of no use."""
        inner = replacing(self.args[0], Statistic, lambda node: node._apply_operation(None))
        return SampledStatistic(self, inner, str(self.getname())).current_value()


def expectation(expr: Any) -> Any:
    """The mean of a random expression over the samples, for objectives and constraints.

    `pyo.value` gives the figure at the variables' values. Only `SolverFactory("sborm")` solves such a model.

    Args:
        expr: An expression of variables and random entries, as a limit state is.

    Examples:
        >>> import pyomo.environ as pyo
        >>> import pyomo_sborm as sborm
        >>> m = pyo.ConcreteModel()
        >>> m.stock = pyo.Var(bounds=(0, 100))
        >>> m.v = sborm.RandomVector({"demand": [10, 20, 30, 40, 50]})
        >>> shortage = sborm.maximum(0, m.v["demand"] - m.stock)
        >>> m.cost = pyo.Objective(expr=m.stock + 4 * sborm.expectation(shortage))
        >>> results = pyo.SolverFactory("sborm").solve(m)
        >>> round(m.stock.value, 3), round(pyo.value(m.cost), 3)
        (40.0, 48.0)
    """
    return StatisticThatOnlySbormSolves((checked_operand(expr, "expectation"),))


def superquantile(expr: Any, tail: Any) -> Any:
    """The mean of the largest values of a random expression, also called its CVaR.

    It is min over z of z + E[max(0, expr - z)] / tail. It can be minimized, or bounded from above. For the
    mean of the lowest values, write `-superquantile(-expr, tail)`.

    Args:
        expr: An expression of variables and random entries, in which larger is worse.
        tail: The probability of the values that count, above 0 and at most 1: a number or a mutable Param.
            The CVaR at the level 95% has the tail 0.05.

    Examples:
        >>> import pyomo.environ as pyo
        >>> import pyomo_sborm as sborm
        >>> m = pyo.ConcreteModel()
        >>> m.v = sborm.RandomVector({"loss": [10, 20, 30, 40, 50]})
        >>> round(pyo.value(sborm.superquantile(m.v["loss"], 0.4)), 6)
        45.0
    """
    if not isinstance(tail, PyomoObject) or tail.is_indexed() or tail(exception=False) is not None:
        checked_tail(tail, "The tail of a superquantile")
    return StatisticThatOnlySbormSolves((checked_operand(expr, "superquantile"), tail))
