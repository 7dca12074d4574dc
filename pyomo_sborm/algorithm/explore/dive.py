"""A first design of a linear integer problem, by rounding the relaxation's integers in turn.

It gives the integer program an incumbent, is there if a limit stops that, and may be within the gap already.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyomo_sborm.algorithm.core.point import Point
from pyomo_sborm.algorithm.explore.outer_approximation import (
    integer_subproblem,
    violates,
    with_integers_held,
)
from pyomo_sborm.algorithm.search.state import Search
from pyomo_sborm.algorithm.subproblem.cutting_planes import CuttingPlanes, Proposal
from pyomo_sborm.arrays import Bools, Floats

# After so many steps, of up to three linear programs each, the rest is rounded at once.
_DEEPEST = 100
# Integers with a larger fraction are raised together. No two of them can be alternatives.
_NEARLY = 0.5
# A solver's tolerance on an integer.
_WHOLE = 1e-6


def dive(search: Search, center: Point) -> Floats | None:
    """On HiGHS whatever the subsolver, since it takes many small changes of one linear program."""
    master, is_integer = search.highs_master, search.problem.host.integer
    subproblem = integer_subproblem(search.local_model(center), master)
    planes = CuttingPlanes(subproblem, master, search.cuts)
    lower, upper, x = subproblem.lower, subproblem.upper, center.x
    for _ in range(_DEEPEST):
        for narrower in _roundings(x, is_integer, lower, upper):
            master.set_bounds(*narrower)
            found = planes.solve(lambda proposal: True)  # one round of cuts for each step keeps up
            if isinstance(found, Proposal) and not violates(found):
                (lower, upper), x = narrower, found.x
                break
        else:
            break
    for whole in (np.ceil(x - _WHOLE), np.floor(x + _WHOLE)):
        held = with_integers_held(planes, np.where(is_integer, whole, x), patient=False)
        if held is not None and not violates(held):
            return held.x
    return None


def _roundings(x: Floats, is_integer: Bools, lower: Floats, upper: Floats) -> Iterator[tuple[Floats, Floats]]:
    """Bounds that raise all that are nearly whole, that raise only the nearest, and that lower it."""
    fractions = is_integer * (x - np.floor(x + _WHOLE))
    if fractions.max() <= _WHOLE:
        return
    if (fractions > _NEARLY).sum() > 1:
        yield np.where(fractions > _NEARLY, np.ceil(x), lower), upper
    is_nearest = np.arange(len(x)) == fractions.argmax()
    yield np.where(is_nearest, np.ceil(x), lower), upper
    yield lower, np.where(is_nearest, np.floor(x), upper)
