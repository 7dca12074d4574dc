"""Moves a start onto the host's constraints."""

from __future__ import annotations

import numpy as np

from pyomo_sborm.algorithm.core.point import linear_violations
from pyomo_sborm.algorithm.core.problem import Problem
from pyomo_sborm.algorithm.masters.master import Master, Rows, Status
from pyomo_sborm.arrays import Bools, Floats
from pyomo_sborm.modeling.host import Host


def within_bounds(host: Host, wish: Floats) -> Floats | None:
    """With whole integers. None if the bounds of a variable or a row cross."""
    if (host.lower > host.upper).any() or (host.row_lower > host.row_upper).any():
        return None
    return np.clip(np.where(host.integer, np.round(wish), wish), host.lower, host.upper)


def meets_linear_rows(host: Host, x: Floats, scales: Floats) -> bool:
    return bool(linear_violations(host, x, scales).max(initial=0) <= 0.1)


def project(
    problem: Problem,
    master: Master,
    scales: Floats,
    wish: Floats,
    held: Bools | None = None,
    whole: bool = True,
) -> Floats | None:
    """A design near `wish` that meets the bounds and the rows in the master, or None if there is none.

    Only the variables of limit states and nonlinear functions are kept near. Unless `whole`, integers may
    become fractional.
    """
    host = problem.host
    if (x := within_bounds(host, wish)) is None:
        return None
    has_exact_rows = master.keeps_host_exact and problem.has_nonlinear_rows
    if not has_exact_rows and meets_linear_rows(host, x, scales):
        return x

    held = np.zeros(len(x), bool) if held is None else held
    near = np.flatnonzero(problem.in_limit_states | problem.nonlinear)
    master.reset(scales)
    master.start_from(x)
    master.set_bounds(np.where(held, x, host.lower), np.where(held, x, host.upper))
    master.set_cost(np.zeros(len(x)))
    # The largest move counts too, which spreads the change as a Euclidean projection would.
    moves = master.add_columns("move", np.full(len(near), 1 / max(1, len(near))), 0.0, np.inf)
    if len(near):
        largest = master.add_columns("largest_move", np.ones(1), 0.0, np.inf)
        pairs, rates = np.column_stack([near, moves]), 1 / scales[near]
        for sign in (1, -1):
            table = Rows.table(pairs, np.column_stack([sign * rates, -np.ones(len(near))]))
            master.add_rows("move", table, -np.inf, sign * rates * x[near])
        free = moves[~host.integer[near]]
        master.add_rows(
            "largest_move",
            Rows.table(np.column_stack([free, largest.repeat(len(free))]), [1, -1]),
            -np.inf,
            0.0,
        )
    solution = master.solve(integer=whole)
    if solution.status is not Status.OPTIMAL:
        return None
    x = solution.values[: len(x)]
    return np.clip(np.where(host.integer & (whole | held), np.round(x), x), host.lower, host.upper)
