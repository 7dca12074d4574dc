"""Where a first-order check has more than one answer: at ties, and where nothing has a slope."""

from __future__ import annotations

import copy
from collections.abc import Iterator

import numpy as np

from pyomo_sborm.algorithm.core.point import Point
from pyomo_sborm.algorithm.masters.master import Rows, Status
from pyomo_sborm.algorithm.masters.projection import project
from pyomo_sborm.algorithm.search.state import KINKS, Biases, Search
from pyomo_sborm.algorithm.subproblem.convex_model import ConvexModel
from pyomo_sborm.algorithm.subproblem.cutting_planes import CuttingPlanes
from pyomo_sborm.algorithm.subproblem.local_model import LocalModel
from pyomo_sborm.algorithm.subproblem.subproblem import Subproblem
from pyomo_sborm.arrays import Bools, Floats, Ints
from pyomo_sborm.errors import SubsolverError
from pyomo_sborm.system.circuit import Circuit

# Limit states tie if a move of this share of the variables' sizes could swap them.
_TIE = 1e-6
_RANDOM_ORDERS = 16
_SHORT_STEP = 1e-3
_MOST_ROUNDS = 50
_ENTRIES_AT_ONCE = 1 << 16


def tie_breaks(search: Search, point: Point) -> Iterator[Biases]:
    """Biases under which gates rely on other members than now, among those that tie on a deciding sample,
    or under which kinks take other sides."""
    problem = search.problem
    if problem.has_parallel_gates or (problem.kinks and not problem.is_convex):
        local = search.local_model(search.refreshed(point))
        if (sides := _best_sides(search, local)) is not None:
            yield {KINKS: sides}
        for risk, model in enumerate(local.models):
            if model.is_tight(local.scales):
                yield from ({risk: bias} for bias in _tie_breaks(model, local.scales))


def _best_sides(search: Search, local: LocalModel) -> Floats | None:
    """A bias toward the sides of the tied kinks that allow the best short step, found by one integer
    program."""
    if (model := local.kinks) is None:
        return None
    kinks, swings = model.kinks, model.swings(local.scales)
    is_tied = (model.gaps >= -_TIE * swings) & model.helps[kinks.owners]
    is_open = np.bincount(kinks.owners, is_tied) > 1
    if not is_open.any():
        return None

    now, is_tied, master = model.chosen, is_tied & is_open[kinks.owners], search.job.new_highs_master()
    local, model = copy.copy(local), copy.copy(model)
    local.kinks, model.helps = model, model.helps & ~is_open
    subproblem = Subproblem(local, master)
    subproblem.restrict(_SHORT_STEP * local.scales * ~search.problem.host.integer)
    # The piece that a binary picks has no gap. Within a short step, no other's gap exceeds its kink's swing.
    count, owners = int(is_tied.sum()), kinks.owners[is_tied]
    picks = master.add_columns("side", np.zeros(count), 0.0, 1.0, binary=True)
    room = (4 * kinks.depth * _SHORT_STEP * np.maximum.reduceat(swings, kinks.firsts)[kinks.owners] / swings)[
        is_tied
    ]
    rows, levels = model.rows(local.scales, is_tied)
    terms = (np.arange(count).repeat(np.diff(rows.starts)), rows.columns, rows.values)
    master.add_rows(
        "side", Rows.from_entries(count, terms, (np.arange(count), picks, -room)), levels - room, np.inf
    )
    groups = np.unique(owners, return_inverse=True)[1]
    master.add_rows("one_side", Rows.from_entries(int(is_open.sum()), (groups, picks, 1.0)), 1.0, 1.0)

    planes = CuttingPlanes(subproblem, master, search.cuts)
    for _ in range(_MOST_ROUNDS):
        if (solution := master.solve(integer=True)).status is not Status.OPTIMAL:
            raise SubsolverError(f"{master.name} found no side for the kinks at the design.")
        if planes.separate(solution).is_exact:
            break
    bias = np.zeros(len(swings))
    bias[is_tied] = (solution.values[picks] > 0.5) * 2 * _TIE * swings[is_tied]
    return None if (kinks.chosen(model.gaps + bias) == now).all() else bias


def _tie_breaks(model: ConvexModel, scales: Floats) -> Iterator[Floats]:
    linearization = model.linearization
    circuit, count = linearization.function.circuit, len(linearization.leaves)
    widths = _TIE * model.deciding_swings(scales)
    widths[widths == 0] = widths[widths > 0].min(initial=1.0)
    is_deciding = model.values + widths[model.limit_states] >= min(0.0, model.at_center.tail.quantile)
    samples = np.unique(model.samples[is_deciding])
    leaves = linearization.leaves[:, samples]

    rng = np.random.default_rng(0)
    ramp = widths * np.linspace(0.5, 1, count)
    now, *others = _safeguards_under(
        circuit, leaves, [0 * ramp, ramp, -ramp, widths * rng.uniform(-1, 1, count)]
    )
    differs = (np.array(others) != now).any(axis=0)
    leaves, tied = leaves[:, differs.any(axis=0)], np.flatnonzero(differs.any(axis=1))
    if not len(tied):
        return
    places = linearization.active[samples[differs.any(axis=0)]]
    singles = (sign * widths * (np.arange(count) == member) for member in tied for sign in (1, -1))
    biases = [0 * ramp, *singles, *(widths * rng.uniform(-1, 1, (_RANDOM_ORDERS, count)))]
    choices = _safeguards_under(circuit, leaves, biases)
    now = next(choices)
    seen = {now.tobytes()}
    for number, (bias, chosen) in enumerate(zip(biases[1:], choices)):
        if chosen.tobytes() not in seen:
            seen.add(chosen.tobytes())
            yield bias
            if number < 2 * len(tied):
                swapped = (chosen != now).any(axis=0)
                yield from _sample_by_sample(bias, leaves[:, swapped], places[swapped])


def _sample_by_sample(bias: Floats, leaves: Floats, places: Ints) -> Iterator[Floats]:
    """A member that ties on a few samples may be worth giving up on only one, and on its copies."""
    kinds = np.unique(leaves, axis=1, return_inverse=True)[1].ravel()
    for kind in range(kinds.max() + 1 if 0 < kinds.max() < _RANDOM_ORDERS else 0):
        yield np.outer(bias, np.bincount(places[kinds == kind], minlength=places.max() + 2))


def _safeguards_under(circuit: Circuit, leaves: Floats, biases: list[Floats]) -> Iterator[Bools]:
    """Several biases go through the gates at once, since few samples tie and each pass has a fixed cost."""
    at_once = max(1, _ENTRIES_AT_ONCE // max(leaves.size, 1))
    for first in range(0, len(biases), at_once):
        biased = [leaves + bias[:, None] for bias in biases[first : first + at_once]]
        yield from np.hsplit(circuit.safeguards(np.hstack(biased)), len(biased))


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
