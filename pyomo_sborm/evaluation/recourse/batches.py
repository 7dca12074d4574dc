"""Shares batches of samples among threads or an executor's workers, and says why a sample has no optimum."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np

from pyomo_sborm.arrays import Floats
from pyomo_sborm.evaluation.recourse.linear_program import LinearProgram
from pyomo_sborm.evaluation.recourse.simplex import BATCH, Solved, Status, solve_batch
from pyomo_sborm.evaluation.tally import count

_REASONS = {
    Status.INFEASIBLE: (
        "is infeasible on {}: no response meets its rows and bounds. Add a shortfall variable to the rows "
        "that can fail, with a cost in the block's objective."
    ),
    Status.UNBOUNDED: (
        "is unbounded on {}. Check the sense and the signs of its objective, and bound its variables: a "
        "shortfall variable must be nonnegative."
    ),
    Status.UNDEFINED: (
        "has a right-hand side or a bound that is NaN or infinite on {}. Look for a log, root, power or "
        "division outside its domain."
    ),
    Status.FAILED: "could not be solved by HiGHS on {}. Look for coefficients of very unlike sizes.",
}

#: Like `map`, for a picklable function.
Mapper = Callable[[Callable[[Floats], Solved], Iterable[Floats]], Iterable[Solved]]


def batches_of(sides: Floats) -> Iterator[Floats]:
    return (sides[:, first : first + BATCH] for first in range(0, sides.shape[1], BATCH))


def solve_all(program: LinearProgram, sides: Floats, mapper: Mapper = map) -> Solved:
    """`sides` has a column for each sample."""
    parts = list(mapper(partial(solve_batch, program), batches_of(sides)))
    if not parts:
        vertices, responses = np.empty((0, program.side_count + 2)), np.empty((0, len(program.units)))
        return Solved(np.empty(0), np.empty(0, int), vertices, responses, 0)
    values, statuses, vertices, responses = (np.concatenate(each) for each in list(zip(*parts))[:-1])
    runs = sum(part.runs for part in parts)
    count({"recourse_solves": runs})
    return Solved(values, statuses, vertices, responses, runs)


def failure_message(program: LinearProgram, status: int, sample: int | str) -> str:
    where = sample if isinstance(sample, str) else f"sample {sample} (counting from 0)"
    return f"Recourse '{program.name}' " + _REASONS[Status(status)].format(where)
