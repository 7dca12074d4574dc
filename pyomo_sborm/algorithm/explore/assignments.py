"""Suggests values for the integer variables: from the separable model, and then by outer approximation."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice

import numpy as np

from pyomo_sborm.algorithm.core.point import Point
from pyomo_sborm.algorithm.explore.choices import count_assignments, is_discrete
from pyomo_sborm.algorithm.explore.grids import grids
from pyomo_sborm.algorithm.explore.outer_approximation import GAP, OuterApproximation, Seen
from pyomo_sborm.algorithm.explore.separable import SeparableModel, is_affordable
from pyomo_sborm.algorithm.explore.tried import Tried
from pyomo_sborm.algorithm.masters.highs import HighsMaster
from pyomo_sborm.algorithm.masters.master import Master
from pyomo_sborm.algorithm.masters.shared import SharedMaster
from pyomo_sborm.algorithm.search.state import Search
from pyomo_sborm.algorithm.subproblem.tangents import subgradients
from pyomo_sborm.arrays import Floats

# How many suggestions in a row may fail, unless the problem is linear. The verdict does not rest on these.
# Among more than a million assignments near misses abound, and each takes a slow integer program.
_MOST_FAILURES, _MOST_FAILURES_AMONG_MANY, _MANY_ASSIGNMENTS = 30, 5, 1e6
# With no design in hand, an infeasible model would have every assignment tried, at ever more rows each.
_MOST_INFEASIBLE_FAILURES = 10
# A master of nonlinear choices proves nothing, and finds its best solution long before it closes its gap.
_MOST_NODES = 200


class Assignments:
    """Keeps what has been tried and seen from one center to the next."""

    def __init__(self, search: Search) -> None:
        self._search = search
        self._has_nonlinear_choices = bool(
            (search.problem.nonlinear & is_discrete(search.problem.host)).any()
        )
        self._master = _new_master(search, self._has_nonlinear_choices)
        self._master.set_gaps(search.settings.rel_gap, None)
        self._tried = Tried(search.problem.host.integer)
        self._seen: list[Seen] = []
        self._outer: OuterApproximation | None = None

    @property
    def was_cut_short(self) -> bool:
        return self._master.was_cut_short

    @property
    def has_proved_infeasible(self) -> bool:
        return self._outer is not None and self._outer.has_proved_infeasible

    def note_tried(self, x: Floats) -> None:
        self._tried.add(x)

    def note_seen(self, point: Point) -> None:
        """Add the point's tangents, now and at later centers."""
        if self._search.problem.nonlinear.any():
            self._seen.append((point, subgradients(self._search.pools, point)))
            if self._outer is not None:
                self._outer.add_tangents(self._seen[-1])

    def around(self, center: Point, is_brief: bool = False) -> Iterator[Floats]:
        """Designs with new assignments. The caller tries each before it asks for the next.

        If `is_brief` there is only one, which shows what the center's gate members are worth.
        """
        search, master = self._search, self._master
        self._outer = None
        if search.problem.has_parallel_gates:  # an assignment that failed may do well on other members
            self._tried = Tried(search.problem.host.integer)
        if not is_brief and self._has_nonlinear_choices:
            yield from self._separable(center)
        local = search.local_model(search.refreshed(center), not master.keeps_host_exact)
        self._outer = OuterApproximation(search, local, master, self._tried)
        master.start_like(search.highs_master)
        for seen in self._seen:
            self._outer.add_tangents(seen)
        yield from islice(self._outer.suggestions(), 1 if is_brief else self._most_failures())

    def _separable(self, center: Point) -> Iterator[Floats]:
        search, master, host = self._search, self._master, self._search.problem.host
        local = search.local_model(center)
        alternatives = grids(search.problem, center.x, local.scales)
        if not is_affordable(local, alternatives):
            return
        model = SeparableModel(search, local, alternatives, master)
        bounds = host.lower, host.upper
        master.set_bounds(*bounds)
        self._tried.rule_out_again(master, *bounds)
        best = search.incumbent
        cutoff = np.inf if best is None else best.cost - GAP * best.cost_yardstick
        if (solution := model.solve(cutoff)) is not None:
            x = solution.values[: len(center.x)].clip(host.lower, host.upper)
            x = np.where(host.integer, x.round(), x)
            if x not in self._tried:
                yield x

    def _most_failures(self) -> int | None:
        if self._search.problem.is_convex:
            return None
        if self._search.incumbent is None:
            return _MOST_INFEASIBLE_FAILURES
        has_many = count_assignments(self._search.problem.host) > _MANY_ASSIGNMENTS
        return _MOST_FAILURES_AMONG_MANY if has_many else _MOST_FAILURES


def _new_master(search: Search, has_nonlinear_choices: bool) -> Master:
    if search.job.external_master is not None and search.problem.is_convex:
        return SharedMaster(search.job.new_highs_master(keeps_integers=False), search.job.new_master())
    if search.job.external_master is not None or not has_nonlinear_choices:
        return search.job.new_master()
    options = {"mip_max_nodes": _MOST_NODES, **search.settings.subsolver_options}
    return HighsMaster(search.problem.host, options, search.limits)
