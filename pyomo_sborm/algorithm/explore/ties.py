"""Where a first-order check has more than one answer: at ties, and where nothing has a slope."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyomo_sborm.algorithm.core.point import Point
from pyomo_sborm.algorithm.masters.projection import project
from pyomo_sborm.algorithm.search.state import Biases, Search
from pyomo_sborm.algorithm.subproblem.convex_model import ConvexModel
from pyomo_sborm.arrays import Floats

# Limit states tie if a move of this share of the variables' sizes could swap them.
_TIE = 1e-6
_RANDOM_ORDERS = 16


def tie_breaks(search: Search, point: Point) -> Iterator[Biases]:
    """Biases under which gates rely on other members than now, among those that tie on a deciding sample."""
    if search.problem.has_parallel_gates:
        local = search.local_model(search.refreshed(point))
        for risk, model in enumerate(local.models):
            if point.superquantiles[risk] > -1e-4 * local.units[risk]:
                yield from ({risk: bias} for bias in _tie_breaks(model, local.scales))


def _tie_breaks(model: ConvexModel, scales: Floats) -> Iterator[Floats]:
    linearization = model.linearization
    circuit, count = linearization.function.circuit, len(linearization.leaves)
    widths = _TIE * model.swings(scales)
    widths[widths == 0] = widths[widths > 0].min(initial=1.0)
    is_deciding = model.values + widths[model.limit_states] >= model.at_center.tail.quantile
    leaves = linearization.leaves[:, np.unique(model.samples[is_deciding])]

    rng = np.random.default_rng(0)
    now, ramp = circuit.safeguards(leaves), widths * np.linspace(0, 1, count)
    differs = np.zeros(leaves.shape, bool)
    for bias in (ramp, -ramp, widths * rng.uniform(-1, 1, count)):
        differs |= circuit.safeguards(leaves + bias[:, None]) != now
    leaves, tied = leaves[:, differs.any(axis=0)], np.flatnonzero(differs.any(axis=1))
    if not len(tied):
        return
    singles = (sign * widths * (np.arange(count) == member) for member in tied for sign in (1, -1))
    seen = {circuit.safeguards(leaves).tobytes()}
    for bias in (*singles, *(widths * rng.uniform(-1, 1, (_RANDOM_ORDERS, count)))):
        if (chosen := circuit.safeguards(leaves + bias[:, None]).tobytes()) not in seen:
            seen.add(chosen)
            yield bias


def off_a_flat_spot(search: Search, point: Point) -> Iterator[Floats]:
    """A nudge of the nonlinear variables in which nothing has a slope: the point may be a saddle."""
    problem, host = search.problem, search.problem.host
    slopes = np.bincount(point.jacobian.variables, point.jacobian.values != 0, len(point.x)) + (
        host.linear_cost != 0
    )
    is_flat = (
        problem.nonlinear
        & ~host.integer
        & (slopes == 0)
        & (point.x == np.clip(search.start, host.lower, host.upper))
    )
    if is_flat.any():
        inward = np.where(point.x < host.upper, 1.0, -1.0) * is_flat * np.linspace(0.05, 0.1, len(point.x))
        wish = point.x + inward * point.scales
        if (
            x := project(problem, search.highs_master, point.scales, wish, host.integer, whole=False)
        ) is not None:
            yield x
