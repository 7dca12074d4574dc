"""Carries the simplex basis of a large host from one subproblem to the next.

HiGHS drops its basis when a binding row is deleted, and would solve the whole host again.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy import sparse

from pyomo_sborm.arrays import Floats, Ints
from pyomo_sborm.modeling.host import Host

# Of an added row, whose terms are of order one or more.
_TIGHT = 1e-5


class HostBasis(NamedTuple):
    """The statuses of the host's own columns and rows, which do not depend on the scales, and the
    solution."""

    columns: list[Any]
    rows: list[Any]
    x: Floats

    @classmethod
    def of(cls, highs: Any, host: Host, scales: Floats) -> HostBasis | None:
        basis, solution, count = highs.getBasis(), highs.getSolution(), len(host.lower)
        if not (basis.valid and solution.value_valid and highs.getNumRow()):
            return None
        x = np.array(solution.col_value[:count]) * scales[:count]
        return cls(basis.col_status[:count], basis.row_status[: len(host.row_lower)], x)

    def restore(self, highs: Any, scales: Floats) -> None:
        """The added rows that are tight at the solution take the place of those that were binding."""
        added = np.arange(len(self.rows), highs.getNumRow(), dtype=np.int32)
        values = np.append(self.x, np.zeros(len(scales) - len(self.x))) / scales
        basis, status = highspy.HighsBasis(), highspy.HighsBasisStatus
        basis.col_status = self.columns + [status.kNonbasic] * (len(scales) - len(self.columns))
        is_tight = np.abs(_slacks(highs, added, values)) < _TIGHT if len(added) else np.empty(0, bool)
        basis.row_status = self.rows + [status.kUpper if tight else status.kBasic for tight in is_tight]
        basis.alien = True  # too many or too few may be basic, which HiGHS then mends
        highs.setBasis(basis)


def _slacks(highs: Any, rows: Ints, values: Floats) -> Floats:
    *_, upper, count = highs.getRows(len(rows), rows)
    _, starts, columns, entries = highs.getRowsEntries(len(rows), rows)
    matrix = sparse.csr_array(
        (entries[:count], columns[:count], np.append(starts, count)), (len(rows), len(values))
    )
    return upper - matrix @ values
