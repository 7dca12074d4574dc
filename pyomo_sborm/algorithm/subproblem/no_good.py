"""Rules one assignment of the integer variables out of a subproblem."""

from __future__ import annotations

import numpy as np

from pyomo_sborm.algorithm.masters.master import Rows, Writer
from pyomo_sborm.arrays import Floats, Ints

# A range is the big-M of its flags, and a wider one would let a whole step through a solver's tolerance.
_WIDEST_RANGE = 1e6


def rule_out(writer: Writer, columns: Ints, values: Floats, lower: Floats, upper: Floats) -> bool:
    """Require that some integer differ from its value here. False if their ranges are too wide."""
    if ((values < lower) | (values > upper)).any():
        return True
    if (upper - lower > _WIDEST_RANGE).any():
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
