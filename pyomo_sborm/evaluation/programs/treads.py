"""Finds out whether a function rounds a variable, as one that writes an input file does.

It is then a staircase in that variable: the same to the last bit along each tread, on all samples at once.
Short differences show no slope there, or at a tread's edge a huge one.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from pyomo_sborm.arrays import Floats


class Tread(NamedTuple):
    #: Between one and two times the true length.
    length: float
    #: For each output, the standard deviation of the error that the rounding causes.
    noise: Floats


def find_tread(
    function: Callable[[float], Floats], here: Floats, short: float, reaches: tuple[float, float]
) -> Tread | None:
    """`function(step)` gives outputs by samples, and `here` for no step. A `short` step has shown no change.

    The `reaches` are the longest steps allowed, one for each direction, the longer first.
    """
    function = cache(function)

    def differ(one: Floats, other: Floats) -> bool:
        with np.errstate(invalid="ignore"):
            return bool((np.abs(one - other) > 0).any())

    far = reaches[0]
    # Beyond a kink the function has changed too, but goes on changing.
    if abs(far) <= short or not differ(function(far), here):
        return None
    if differ(function(far), function(far - np.copysign(short, far))):
        return None

    def edge(reach: float) -> float | None:
        steps = (reach / 2.0 ** np.arange(np.log2(abs(reach) / short) + 1)[::-1]).tolist()
        first = bisect_left(steps, True, key=lambda step: differ(function(step), here))
        return steps[first] if first < len(steps) else None

    edges = [step for reach in reaches if abs(reach) > short and (step := edge(reach)) is not None]
    rise = np.nan_to_num(np.abs(function(min(edges, key=abs)) - here), posinf=0)
    return Tread(sum(map(abs, edges)), np.median(rise, axis=1) / 12**0.5)
