"""Typical sizes of the variables at a design, so that units never matter.

A variable's size is its magnitude or, near zero, the change that would matter to a function f that uses it,

    (sum over k of |df/dx[k]| |x[k]|  +  level of f) / |df/dx[i]|.

It never exceeds the variable's range. Bounds and the start are used only where no function gives a size.
"""

from __future__ import annotations

import numpy as np

from pyomo_sborm.algorithm.core.point import Entries
from pyomo_sborm.algorithm.core.problem import Problem
from pyomo_sborm.arrays import Bools, Floats
from pyomo_sborm.modeling.host import Host

# A size may follow a variable toward zero this far, relative to its first size or to one.
_SMALLEST = 1e-12
#: A function whose terms are this small beside the last sizes is at zero but for a solver's tolerance.
VANISHED = 1e-7
_SLIGHT = 1e-3
# A coefficient that is rounding noise suggests a huge size, so none counts for more than this times the
# least.
_WIDEST_SPREAD = 1e2


def first_sizes(problem: Problem, start: Floats) -> Floats:
    """From the start and the linear rows alone, for moving the start onto those rows."""
    host = problem.host
    activity = host.matrix @ start
    violations = np.maximum(0, np.maximum(host.row_lower - activity, activity - host.row_upper))
    none = Entries(np.empty(0, int), np.empty(0, int), np.empty(0))
    return sizes_at(
        problem, start, none, np.zeros(1), np.zeros(1, bool), _guess(host, _width(host)), violations
    )


def sizes_at(
    problem: Problem,
    x: Floats,
    jacobian: Entries,
    levels: Floats,
    violated: Bools,
    former: Floats,
    row_levels: Floats | float = 0.0,
    pieces: Entries | None = None,
    caps: Floats | float = np.inf,
) -> Floats:
    """`jacobian` and `levels` are those of the constraint functions and, last, the cost.

    A level is the size that a function has apart from its terms. The `former` sizes only tell noise.
    The linear rows, and the rows for the `pieces` of kinks, count as constraint functions. `caps` are
    changes that matter to yet other functions.
    """
    host, count = problem.host, len(levels)
    width = _width(host)
    guess = _guess(host, width)
    extent = np.minimum(np.abs(x), width)
    row_count, piece_count = len(host.row_lower), len(problem.kinks.owners)
    (functions, variables, values), slack = jacobian, np.empty(0)
    if row_count or piece_count:
        rows = count + np.arange(row_count).repeat(np.diff(host.matrix.indptr))
        groups = [jacobian, Entries(rows, host.matrix.indices, host.matrix.data)]
        groups += [] if pieces is None else [pieces._replace(functions=count + row_count + pieces.functions)]
        functions, variables, values = map(np.concatenate, zip(*groups))
        activity = host.matrix @ x
        slack = np.minimum(activity - host.row_lower, host.row_upper - activity).clip(0)
        # Beside a far larger slack a row's terms are noise, and give no size.
        is_idle = np.isfinite(slack) & (host.absolute_matrix @ np.abs(x) < VANISHED * slack)
        levels = np.concatenate([levels, np.where(is_idle, slack, row_levels), np.zeros(piece_count)])
        violated = np.concatenate([violated, np.zeros(row_count + piece_count, bool)])
    if not values.all():
        functions, variables, values = (part[values != 0] for part in (functions, variables, values))
    slopes, is_continuous = Entries(functions, variables, np.abs(values)), ~host.integer

    # An integer's term may be a big-M, which says nothing of the others.
    # A kink of integers has no other terms, though.
    totals = slopes.times(extent * is_continuous, len(levels)) + levels
    if piece_count:
        totals[-piece_count:] = slopes.times(np.maximum(extent, host.integer), len(levels))[-piece_count:]
    has_vanished = totals < VANISHED * slopes.times(former * is_continuous, len(levels))
    # So has a row whose terms are slight beside what its variables at zero may add, such as a line's share of
    # plants that are all off.
    if row_count:
        capped = np.minimum(caps, guess) * np.isfinite(caps)
        own_rows = slice(count, count + row_count)
        has_vanished[own_rows] |= totals[own_rows] < _SLIGHT * (
            host.absolute_matrix @ (capped * (x == 0) * is_continuous)
        )
    with np.errstate(over="ignore"):
        changes = totals[functions] / slopes.values
    known = (changes > 0) & np.isfinite(changes)
    # Each variable listens to its best kind of function: constraints, else the cost, else what has vanished.
    is_priced = functions == count - 1
    kinds = np.where(has_vanished[functions], 2, is_priced) + 3 * ~known
    best_kinds = np.full(len(x), 2)
    np.minimum.at(best_kinds, variables, kinds)
    heard = kinds == best_kinds[variables]
    listeners, suggested = variables[heard], changes[heard]

    least = np.full(len(x), np.inf)
    np.minimum.at(least, listeners, suggested)
    counts = np.bincount(listeners, minlength=len(x))
    means = np.exp(np.bincount(listeners, np.log(suggested), len(x)) / np.maximum(counts, 1))
    linear = np.where(counts > 0, np.minimum(means, _WIDEST_SPREAD * least), guess)
    linear = np.minimum(linear, _WIDEST_SPREAD * caps)
    if row_count:
        # What only vanished rows hold takes its size from the limit states that are outside the tail.
        is_adrift = (best_kinds == 2) & (np.bincount(variables, functions < count, len(x)) == 0)
        linear = np.maximum(linear, is_adrift * capped / _WIDEST_SPREAD)

    # Nor may a variable that only noise ties to the constraints dwarf the others in the cost.
    if is_priced.any():
        priced, prices = variables[is_priced], slopes.values[is_priced]
        swings = np.sort(prices * np.maximum(linear, extent)[priced])
        usual = max(totals[count - 1], swings[(len(swings) - 1) // 2])
        linear[priced] = np.minimum(linear[priced], _WIDEST_SPREAD**3 * usual / prices)

    # A statistic that is zero nearby, as a shortage can be, says nothing of how large it may become.
    if problem.statistic_positions and count > len(problem.systems):
        own = np.full(len(x), -1)
        own[list(problem.statistic_positions)] = np.arange(len(problem.systems))[
            -len(problem.statistic_positions) :
        ]
        is_use = (own[variables] >= 0) & (own[variables] != functions)
        room = np.concatenate([np.zeros(count), np.nan_to_num(slack, posinf=0), np.zeros(piece_count)])
        floors = np.full(len(x), np.inf)
        np.minimum.at(floors, variables[is_use], (changes + room[functions] / slopes.values)[is_use])
        linear = np.maximum(linear, np.nan_to_num(floors, posinf=0) / _WIDEST_SPREAD)

    near_zero = linear
    if problem.nonlinear.any():
        # A violated function may need a long move, and one such as x^2 <= 0 suggests ever smaller sizes.
        needed, factors = np.zeros(len(x)), np.where(violated[functions], 1, 1 / _WIDEST_SPREAD)
        np.maximum.at(needed, variables[known], (changes * factors)[known])
        np.minimum.at(needed, variables[known & is_priced], _WIDEST_SPREAD * changes[known & is_priced])
        # A slope that is about to vanish suggests any size.
        nonlinear = np.minimum(
            np.minimum(guess, _WIDEST_SPREAD * caps), np.maximum(least, needed / _WIDEST_SPREAD)
        )
        near_zero = np.where(problem.nonlinear, nonlinear, linear)

    near_zero = np.maximum(near_zero, _SMALLEST * np.minimum(guess, 1))
    sizes = np.minimum(width, np.maximum(extent, near_zero))
    return np.where(host.integer, np.maximum(1, sizes), sizes)


def _width(host: Host) -> Floats:
    width = host.upper - host.lower
    return np.where(width > 0, width, np.inf)


def _guess(host: Host, width: Floats) -> Floats:
    return np.where(np.isfinite(width), width, np.fmax(np.abs(host.start), 1))
