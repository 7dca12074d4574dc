"""The values at which the separable model reads each nonlinear variable."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyomo_sborm.algorithm.core.problem import Problem
from pyomo_sborm.algorithm.explore.choices import counted_binaries, definitions
from pyomo_sborm.arrays import Floats, Ints

# An integer with no more values than this is read at each. Catalogues of sections are about so long.
_MOST_VALUES = 64
# Otherwise these moves each way, in sizes: dense near the center, where the next design is likeliest.
_MOVES = np.append(0, 4 * 0.6 ** np.arange(12))


class Grid(NamedTuple):
    """Variables that move together, and a row of their values for each alternative."""

    variables: Ints
    values: Floats
    #: The first variable is read at these values. If None, the first variables are one-of-n binaries.
    levels: Floats | None
    #: Whether there is no design between the alternatives.
    is_complete: bool


def grids(problem: Problem, x: Floats, scales: Floats) -> list[Grid]:
    """Each nonlinear variable is in one of them."""
    host, found = problem.host, []
    defined = {row.variable: row for row in definitions(host) if len(row.integers)}
    followers: dict[int, list[int]] = {}
    for row in defined.values():
        followers.setdefault(row.integers[0], []).append(row.variable)
    is_taken = np.zeros(len(x), bool)
    for leaders, levels in _leaders(problem, x, scales):
        rows = [defined[variable] for leader in leaders for variable in followers.get(leader, [])]
        rows = [row for row in rows if np.isin(row.integers, leaders).all()]
        variables = np.array([*leaders, *(row.variable for row in rows)])
        if is_taken[variables].any() or not problem.nonlinear[variables].any():
            continue
        is_taken[variables] = True
        values = np.eye(len(leaders)) if levels is None else levels[:, None]
        followed = [
            row.constant + values[:, (row.integers[:, None] == leaders).argmax(axis=1)] @ row.weights
            for row in rows
        ]
        first = leaders[0]
        is_complete = levels is None or (
            host.integer[first] and len(levels) > host.upper[first] - host.lower[first]
        )
        found.append(Grid(variables, np.column_stack([values, *followed]), levels, bool(is_complete)))
    return found


def _leaders(problem: Problem, x: Floats, scales: Floats) -> Iterator[tuple[Ints, Floats | None]]:
    """Choices among binaries, then single integers, then continuous variables."""
    host = problem.host
    yield from ((members, None) for members, takes_one in counted_binaries(host) if takes_one)
    for variable in (*np.flatnonzero(host.integer), *np.flatnonzero(problem.nonlinear & ~host.integer)):
        lower, upper = host.lower[variable], host.upper[variable]
        if host.integer[variable] and upper - lower < _MOST_VALUES:
            levels = np.arange(lower, upper + 1)
        else:
            levels = x[variable] + scales[variable] * np.append(-_MOVES, _MOVES)
            if host.integer[variable]:
                levels = levels.round()
            levels = np.unique(levels.clip(lower, upper))
        yield np.array([variable]), levels
