"""A proximal bundle method for a difference of convex functions, f1 - f2, on a polyhedron.

It keeps a cutting-plane model of f1 and one tangent of f2, renewed at each serious step: the scheme
that the S-BORM paper takes from W. de Oliveira (its reference 31).
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pyomo_sborm.algorithm.bundle.polyhedron import Polyhedron
from pyomo_sborm.arrays import Floats
from pyomo_sborm.errors import SubsolverError

_SERIOUS_SHARE = 1e-2
_GOOD_SHARE = 0.5
_SPARE_CUTS = 10
# The direction of this many serious steps together averages out their zigzag.
_TRAIL = 2
_MOST_DOUBLINGS = 30
_MOST_FAILURES = 40


class DcValue(NamedTuple):
    """f1 - f2 and f2, each with a slope. The sum of the slopes is a subgradient of f1."""

    difference: float
    slope: Floats
    second: float
    second_slope: Floats


Oracle = Callable[[Floats], DcValue]


class Iterate(NamedTuple):
    point: Floats
    value: DcValue


def dc_descent(
    oracle: Oracle,
    region: Polyhedron,
    start: Floats,
    scales: Floats,
    tolerance: float,
    curvature: Floats | None = None,
) -> Iterator[Iterate]:
    """The best point so far, before each iteration. The last one is critical.

    A point is critical if the model promises less than `tolerance` within about `scales` of it.
    `curvature` is the Hessian of a quadratic that leaves f1 convex when taken out. It is kept exact.
    """
    curvature = np.zeros((len(start), len(start))) if curvature is None else curvature
    shape = np.diag(scales**-2.0)
    center = Iterate(start, oracle(start))
    cuts, trail = [center], deque([start], _TRAIL)
    weight = gain = max(float(np.linalg.norm(center.value.slope * scales)), tolerance)
    failures = 0
    while True:
        yield center
        slopes, errors = _model(cuts, center, curvature)
        solved = region.proximal_step(center.point, slopes, errors, curvature + weight * shape, gain)
        point = None if solved is None else region.admitted(center.point + solved[0])
        if solved is None or point is None:
            weight, cuts, failures = 10 * weight, [center], failures + 1
            if failures > _MOST_FAILURES:
                raise SubsolverError(
                    "daqp cannot solve the bundle method's QPs. Check the model for extreme coefficients, "
                    "or use method='trust_region'."
                )
            continue
        step, failures = point - center.point, 0
        promised = -float((slopes @ step - errors).max() + step @ curvature @ step / 2)
        if promised <= tolerance:
            if gain > 10 * tolerance:  # solve again at a scale that shows so small a decrease
                gain = max(tolerance, gain / 100)
            elif promised > 0 and weight * np.linalg.norm(step / scales) > 100 * tolerance:
                weight /= 10  # only the weight keeps the step short
            else:
                return
            continue

        gain, trial, recent = promised, Iterate(point, oracle(point)), len(cuts) - _SPARE_CUTS
        cuts = [cut for i, cut in enumerate(cuts) if solved[1][i] or i >= recent or cut is center] + [trial]
        decrease = center.value.difference - trial.value.difference
        if decrease >= _SERIOUS_SHARE * promised:
            center = _extrapolated(oracle, region, trial, trial.point - trail[0])
            trail.append(center.point)
            if center is not trial:
                cuts.append(center)
            if decrease >= _GOOD_SHARE * promised:
                weight /= 4
        elif decrease < -promised:
            weight *= 2


def _extrapolated(oracle: Oracle, region: Polyhedron, best: Iterate, stride: Floats) -> Iterate:
    """Go on in doubling strides while f falls. Where f2 bends much, the model alone only creeps."""
    for _ in range(_MOST_DOUBLINGS):
        point = region.admitted(best.point + stride)
        if point is None or not (value := oracle(point)).difference < best.value.difference:
            break
        best, stride = Iterate(point, value), 2 * stride
    return best


def _model(cuts: list[Iterate], center: Iterate, curvature: Floats) -> tuple[Floats, Floats]:
    """The cuts of f1 less the tangent of f2: their slopes, and how far below f they pass at the center."""
    points = np.array([cut.point for cut in cuts])
    differences, slopes, seconds, second_slopes = map(np.array, zip(*(cut.value for cut in cuts)))
    back, here = center.point - points, center.value
    bends = back @ curvature
    errors = here.difference - differences - ((slopes + bends / 2) * back).sum(axis=1)
    errors += np.maximum(0, here.second - seconds - (second_slopes * back).sum(axis=1))
    return slopes + bends + (second_slopes - here.second_slope), np.maximum(0, errors)
