"""The cantilever's grid search, under the buffered and under the conventional probability."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo


class GridPoint(NamedTuple):
    design: tuple[float, float]
    cost: float
    buffered_probability: float
    failure_probability: float


def grid_search(m: pyo.ConcreteModel, target: float, points: int) -> dict[str, GridPoint]:
    """The cheapest design that meets `target`, and the cheapest that fails no more often than it does."""
    moments, bars = (np.linspace(*variable.bounds, points).tolist() for variable in (m.moment, m.bar))

    @cache
    def at(moment: float, bar: float) -> GridPoint:
        m.moment.value, m.bar.value = moment, bar
        found = m.safe.evaluate()
        return GridPoint((moment, bar), m.cost(), found.buffered_probability, found.failure_probability)

    def cheapest(is_safe) -> GridPoint:
        # More strength never hurts, so a walk along the edge of the safe designs misses no better one.
        edge, weakest = [], points
        for bar in bars:
            while weakest and is_safe(point := at(moments[weakest - 1], bar)):
                edge.append(point)
                weakest -= 1
        return min(edge, key=lambda point: point.cost)

    buffered = cheapest(lambda point: point.buffered_probability <= target)
    conventional = cheapest(lambda point: point.failure_probability <= buffered.failure_probability)
    return {"buffered": buffered, "conventional": conventional}
