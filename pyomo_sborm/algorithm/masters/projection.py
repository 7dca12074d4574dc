"""Moves a start onto the host's constraints."""

from __future__ import annotations

import numpy as np

from pyomo_sborm.algorithm.core.point import linear_violations
from pyomo_sborm.algorithm.core.problem import Problem
from pyomo_sborm.algorithm.masters.master import MANY_ROWS, Master, Rows, Status
from pyomo_sborm.arrays import Bools, Floats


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
    if (host.lower > host.upper).any() or (host.row_lower > host.row_upper).any():
        return None
    x = np.clip(np.where(host.integer, np.round(wish), wish), host.lower, host.upper)
    has_exact_rows = master.keeps_host_exact and problem.has_nonlinear_rows
    if not has_exact_rows and linear_violations(host, x, scales).max(initial=0) <= 0.1:
        return x

    is_priced = held is None and not whole and len(host.row_lower) >= MANY_ROWS and problem.is_convex
    held = np.zeros(len(x), bool) if held is None else held
    near = np.flatnonzero(problem.in_limit_states | problem.nonlinear)
    master.reset(scales)
    master.start_from(x)
    master.set_bounds(np.where(held, x, host.lower), np.where(held, x, host.upper))
    # Any start serves a convex problem, and a cheap one leaves a basis from which its first step is short.
    master.set_cost(is_priced * host.linear_cost / (np.abs(host.linear_cost) @ scales or 1.0))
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
    if is_priced and solution.status is Status.UNBOUNDED:
        master.set_cost(np.zeros(len(x)))
        solution = master.solve(integer=whole)
    if solution.status is not Status.OPTIMAL:
        return None
    x = solution.values[: len(x)]
    return np.clip(np.where(host.integer & (whole | held), np.round(x), x), host.lower, host.upper)
