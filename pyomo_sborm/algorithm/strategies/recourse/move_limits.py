"""Keeps each round's design near the last one.

A relaxation is true only near the designs that its vertices were chosen at, and its optimum is where it is
least true. Left free, the rounds swing between far designs, and each inner solve cuts off the whole way. So a
variable that turns back gets a limit on its moves, which grows again while it holds the variable back.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_sborm.algorithm.core.problem import Problem
from pyomo_sborm.arrays import Bools, Floats

_GROWTH = 2.0
# Of a variable's size: the least limit, and the first one near the answer. Shorter ones take more rounds.
_LEAST, _NEAR = 0.2, 0.1
# Of its scale: the size of a variable that is near zero.
_LEAST_SIZE = 0.3
# Of its limit: a variable that has moved this far was held back.
_EDGE = 0.999


def is_design(problem: Problem) -> Bools:
    """The variables of kinks and statistics are not: they follow the others."""
    mask = np.ones(len(problem.host.lower), bool)
    mask[[*problem.kinks.positions, *(epigraph.position for epigraph in problem.epigraphs)]] = False
    return mask


def within(problem: Problem, lower: Floats, upper: Floats) -> Problem:
    """With these bounds on the design too."""
    host, mask = problem.host, is_design(problem)
    lower = np.where(mask, np.maximum(host.lower, lower), host.lower)
    upper = np.where(mask, np.minimum(host.upper, upper), host.upper)
    return replace(problem, host=replace(host, lower=lower, upper=upper))


class MoveLimits:
    def __init__(self, problem: Problem, scales: Floats) -> None:
        self._scales, self._is_limited = scales, problem.in_limit_states & is_design(problem)
        self._reach, self._last_move = np.full(len(scales), np.inf), np.zeros(len(scales))

    def start_near(self, x: Floats) -> None:
        self._reach = np.where(self._is_limited, _NEAR * self._sizes(x), np.inf)

    def around(self, problem: Problem, x: Floats) -> Problem | None:
        """None if the problem's own bounds are as tight."""
        lower, upper, integer = x - self._reach, x + self._reach, problem.host.integer
        lower, upper = np.where(integer, np.floor(lower), lower), np.where(integer, np.ceil(upper), upper)
        is_tighter = (lower > problem.host.lower).any() or (upper < problem.host.upper).any()
        return within(problem, lower, upper) if is_tighter else None

    def note_move(self, old: Floats, new: Floats) -> bool:
        """Whether a limit held it back."""
        move = np.where(self._is_limited, new - old, 0.0)
        is_held, turns = np.abs(move) >= _EDGE * self._reach, move * self._last_move < 0
        swing = np.minimum(self._reach, np.maximum(np.abs(move), np.abs(self._last_move)))
        shorter = np.maximum(swing / _GROWTH, _LEAST * self._sizes(new))
        self._reach = np.select([turns, is_held], [shorter, _GROWTH * self._reach], self._reach)
        self._last_move = np.where(move != 0, move, self._last_move)
        return bool(is_held.any())

    def _sizes(self, x: Floats) -> Floats:
        return np.maximum(np.abs(x), _LEAST_SIZE * self._scales)
