"""The host alone in HiGHS, just as Pyomo's own interface would pass it.

Another order of the columns, other scales or other tolerances send a branch and bound down another path,
which may take twice as long, or half.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_sborm.algorithm.core.limits import Limits
from pyomo_sborm.algorithm.masters.highs import HighsMaster
from pyomo_sborm.algorithm.masters.master import Rows, Solution, Status
from pyomo_sborm.arrays import Floats
from pyomo_sborm.modeling.host import Host

# Outside these, HiGHS warns of a cost or a bound, and its default tolerances may not give a true bound.
_SMALLEST, _LARGEST = 1e-4, 1e6
_DEFAULTS = {
    "primal_feasibility_tolerance": 1e-7,
    "dual_feasibility_tolerance": 1e-7,
    "mip_feasibility_tolerance": 1e-6,
}


def is_well_scaled(host: Host) -> bool:
    parts = host.matrix.data, host.linear_cost, host.lower, host.upper, host.row_lower, host.row_upper
    sizes = np.abs(np.concatenate(parts))
    sizes = sizes[(sizes > 0) & np.isfinite(sizes)]
    return bool(((sizes >= _SMALLEST) & (sizes <= _LARGEST)).all())


class PlainHighs(HighsMaster):
    """Only to be solved. Its objective is the cost, with this `constant`."""

    def __init__(self, host: Host, constant: float, options: Mapping[str, Any], limits: Limits) -> None:
        count = len(host.lower)
        order = np.concatenate([host.first_uses, np.setdiff1d(np.arange(count), host.first_uses)])
        self._places = np.argsort(order)
        ordered = replace(
            host,
            lower=host.lower[order],
            upper=host.upper[order],
            integer=host.integer[order],
            matrix=host.matrix[:, order],
        )
        super().__init__(ordered, {**_DEFAULTS, **options}, limits, keeps_heuristics=True)
        self.reset(np.ones(count))
        self.set_cost(host.linear_cost[order])
        self._highs.changeObjectiveOffset(constant)

    def show_solutions_to(self, see: Callable[[Floats], None]) -> None:
        """Each one that is the best so far, on HiGHS's thread."""
        self._highs.cbMipImprovingSolution.subscribe(
            lambda event: see(np.array(event.data_out.mip_solution)[self._places])
        )

    def solve(self, integer: bool) -> Solution:
        found = super().solve(integer)
        return found._replace(values=found.values[self._places]) if found.status is Status.OPTIMAL else found

    def _row_sizes(self, rows: Rows, scales: Floats) -> Floats:
        return np.ones(rows.size)
