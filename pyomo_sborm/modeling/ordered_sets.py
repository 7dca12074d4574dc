"""Writes special ordered sets with binaries that belong to no model.

In a set of level k, only k members in a row may be nonzero. Each such window w has a binary z[w]. With
s[i] the sum of z[w] over the windows that hold member i, and L[i] <= x[i] <= U[i] on the host's linear rows,

    sum over w of z[w] = 1,    L[i] s[i] <= x[i] <= U[i] s[i].
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from pyomo.core.base import Binary, SOSConstraint
from scipy import sparse

from pyomo_sborm.arrays import Floats
from pyomo_sborm.errors import ModelingError
from pyomo_sborm.modeling.compiler import AuxiliaryVariable, Unknowns, value_of

# Each pass carries bounds across one more row.
_MOST_PASSES = 10

#: Columns, their coefficients, and the lower and upper bound.
Row = tuple[list[int], list[float], float, float]


class OrderedSet:
    """`unknowns` gains its members and its binaries."""

    def __init__(self, component: Any, unknowns: Unknowns) -> None:
        self._component, self._level = component, component.level
        items = sorted(component.get_items(), key=lambda item: item[1])
        self._members = [member for member, _ in items]
        if self._level > 1 and len({weight for _, weight in items}) < len(items):
            raise ModelingError(
                f"The SOSConstraint '{component.name}' has equal weights, which leave the order of its "
                "members open. Give each a weight of its own."
            )
        self._columns = [None if member.fixed else unknowns.position(member) for member in self._members]
        sizes = np.abs([member.value or 0.0 for member in self._members])
        first = np.convolve(sizes, np.ones(self._level), "valid").argmax()  # the start's own window
        self.windows = []
        for window in range(len(items) - self._level + 1):
            binary = AuxiliaryVariable(name=f"window {window} of {component.name}", domain=Binary)
            binary.construct()
            binary.set_value(int(window == first))
            self.windows.append(unknowns.position(binary))

    def places(self) -> Iterator[tuple[int | None, list[int]]]:
        """Each member's column, unless it is fixed, and the windows that hold it."""
        for i, column in enumerate(self._columns):
            yield column, self.windows[max(0, i - self._level + 1) : i + 1]

    def rows(self, lower: Floats, upper: Floats) -> Iterator[Row]:
        """Given bounds on all the unknowns."""
        label = f"The SOSConstraint '{self._component.name}'"
        yield self.windows, [1.0] * len(self.windows), 1.0, 1.0
        for member, (column, windows) in zip(self._members, self.places()):
            if column is None:
                if value_of(member, label):
                    yield windows, [1.0] * len(windows), 1.0, 1.0
                continue
            for sign, side, bound in ((1.0, "upper", upper[column]), (-1.0, "lower", -lower[column])):
                if bound == math.inf:
                    raise ModelingError(
                        f"{label} needs a finite {side} bound on '{member.name}', and its linear rows "
                        "imply none. Give it the tightest bound that you know."
                    )
                if bound > 0:
                    yield [column, *windows], [sign, *[-float(bound)] * len(windows)], -math.inf, 0.0


def ordered_sets(model: Any, unknowns: Unknowns) -> list[OrderedSet]:
    """The active ones that restrict anything."""
    components = model.component_data_objects(SOSConstraint, active=True)
    return [OrderedSet(each, unknowns) for each in components if each.num_variables() > each.level]


def implied_bounds(
    matrix: sparse.csr_array, row_lower: Floats, row_upper: Floats, lower: Floats, upper: Floats
) -> tuple[Floats, Floats]:
    """Tighter bounds: in a row a x <= b, no term exceeds b less the least that the others can be."""
    both = sparse.coo_array(sparse.vstack([matrix, -matrix]))
    limits = np.concatenate([row_upper, -row_lower])
    rows, columns, entries = (part[np.isfinite(limits[both.row])] for part in (both.row, both.col, both.data))
    lower, upper, rises = lower.copy(), upper.copy(), entries > 0
    for _ in range(_MOST_PASSES):
        least = entries * np.where(rises, lower[columns], upper[columns])
        is_open = np.isinf(least)
        least[is_open] = 0
        others = np.bincount(rows, least, len(limits))[rows] - least
        rounding = 1e-14 * np.bincount(rows, np.abs(least), len(limits))[rows]
        is_known = np.bincount(rows, is_open, len(limits))[rows] == is_open
        bounds = (limits[rows] - others + rounding) / entries
        former = np.concatenate([lower, upper])
        np.minimum.at(upper, columns[is_known & rises], bounds[is_known & rises])
        np.maximum.at(lower, columns[is_known & ~rises], bounds[is_known & ~rises])
        if (lower > upper).any() or (former == np.concatenate([lower, upper])).all():
            break
    return lower, upper
