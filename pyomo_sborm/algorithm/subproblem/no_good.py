"""Rules one assignment of the integer variables out of a subproblem."""

from __future__ import annotations

import numpy as np

from pyomo_sborm.algorithm.masters.master import Rows
from pyomo_sborm.algorithm.subproblem.subproblem import Subproblem
from pyomo_sborm.arrays import Floats


def rule_out(subproblem: Subproblem, values: Floats) -> bool:
    """Require that some integer differ from its value here. False if the integers lack bounds for that."""
    writer, columns = subproblem.writer, np.flatnonzero(subproblem.local.problem.host.integer)
    lower, upper = subproblem.lower[columns], subproblem.upper[columns]
    if not np.isfinite(upper - lower).all():
        return False
    signs = (values == lower) * 1.0 - (values == upper)
    inside = (lower < values) & (values < upper)
    terms, weights = [columns], [signs]
    for sign, room in ((1, values - lower), (-1, upper - values)) if inside.any() else ():
        # With its flag set, an integer must move at least one step in this direction.
        flags = writer.add_columns("differs", np.zeros(inside.sum()), 0.0, 1.0, binary=True)
        table = np.column_stack([np.full(len(flags), sign), -1 - room[inside]])
        rows = Rows.table(np.column_stack([columns[inside], flags]), table)
        writer.add_rows("differs", rows, (sign * values - room)[inside], np.inf)
        terms.append(flags)
        weights.append(np.ones(len(flags)))
    writer.add_rows(
        "ruled_out", Rows.single(np.concatenate(terms), np.concatenate(weights)), 1 + signs @ values, np.inf
    )
    return True
