"""Rules one assignment of the integer variables out of a subproblem."""

from __future__ import annotations

import numpy as np

from pyomo_sborm.algorithm.masters.master import Rows
from pyomo_sborm.algorithm.subproblem.subproblem import Subproblem
from pyomo_sborm.arrays import Floats, Ints


def rule_out(subproblem: Subproblem, values: Floats) -> Ints:
    """Require that some integer differ from its value here.

    Returns a column whose lower bound, if lowered from 1 to 0, lifts the requirement; or no column,
    if the assignment is out of bounds already or the integers are not bounded.
    """
    writer, columns = subproblem.writer, np.flatnonzero(subproblem.problem.host.integer)
    lower, upper = subproblem.lower[columns], subproblem.upper[columns]
    if ((values < lower) | (values > upper)).any() or not np.isfinite(upper - lower).all():
        return np.empty(0, np.int32)
    signs = (values == lower) * 1.0 - (values == upper)
    inside = (lower < values) & (values < upper)
    switch = writer.add_columns("ruled_out", np.zeros(1), 1.0, np.inf)
    terms, weights = [columns, switch], [signs, -np.ones(1)]
    for sign, room in ((1, values - lower), (-1, upper - values)) if inside.any() else ():
        # With its flag set, an integer must move at least one step in this direction.
        flags = writer.add_columns("differs", np.zeros(inside.sum()), 0.0, 1.0, binary=True)
        table = np.column_stack([np.full(len(flags), sign), -1 - room[inside]])
        rows = Rows.table(np.column_stack([columns[inside], flags]), table)
        writer.add_rows("differs", rows, (sign * values - room)[inside], np.inf)
        terms.append(flags)
        weights.append(np.ones(len(flags)))
    writer.add_rows(
        "ruled_out", Rows.single(np.concatenate(terms), np.concatenate(weights)), signs @ values, np.inf
    )
    return switch
