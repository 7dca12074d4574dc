"""Finds limit states that look like resistance minus load.

The samples cannot show a sign to be wrong, since such a limit state is simply never above zero. The design
can: spending more on a variable brings the limit state nearer to failure, spending on none makes it safer,
and nothing else in the model gains from that variable.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pyomo_sborm.algorithm.core.point import NO_SAMPLES, Entries
from pyomo_sborm.algorithm.core.problem import Problem, Translation
from pyomo_sborm.arrays import Bools, Floats
from pyomo_sborm.evaluation.system import System

_SAMPLES = 32
# Relative. It tells which rows and bounds bind, and is how far from a bound slopes are taken, since those of
# x**2 or x * y vanish at zero.
_NEAR = 1e-4
# In entries of the dense equalities, whose elimination would otherwise take noticeable time.
_MOST_ELIMINATED = 40_000


def reversed_signs(translation: Translation, x: Floats) -> str | None:
    """A message about the first such limit state."""
    problem, host = translation.problem, translation.problem.host
    near = _NEAR * np.where(np.isfinite(host.upper - host.lower), host.upper - host.lower, 1 + abs(x))
    inward = (x <= host.lower + near).astype(int) - (x >= host.upper - near)
    if not problem.systems or not (inward.any() or host.matrix.shape[0]):
        return None
    inside = x + near * inward * ~host.integer
    parts = [_limit_state_slopes(system, inside) for system in problem.systems]
    slopes = _stacked(parts, [system.function.program.count for system in problem.systems])
    cost, nonlinear = _nonlinear_slopes(problem, inside)
    # A quick test that most sound models fail: spending raises some limit state, or an equality may.
    has_equality = (host.row_lower == host.row_upper).any() or (
        host.opposite != np.arange(len(host.opposite))
    ).any()
    if not (has_equality or (slopes.values * cost[slopes.variables] > 0).any()):
        return None
    rows, equalities, is_held = _binding_slopes(problem, x, nonlinear)
    is_held |= inward != 0
    # Variables in kinks and in statistics have uses that these slopes do not show.
    others = [problem.kinks.pieces, *problem.programs[len(problem.systems) :]]
    is_held[np.concatenate([problem.kinks.positions, *(program.variables for program in others)])] = False
    if not is_held.any():
        return None

    if (change := _substitution(equalities, is_held)) is not None:
        priced = Entries(np.zeros(len(x), int), np.arange(len(x)), cost)
        priced, rows, equalities, slopes = (
            _reduced(part, change) for part in (priced, rows, equalities, slopes)
        )
        cost = np.bincount(priced.variables, priced.values, len(x))
    dearer = np.sign(cost)
    rises = slopes.values * dearer[slopes.variables]
    is_idle = is_held.copy()
    is_idle[slopes.variables[rises < 0]] = False
    is_idle[rows.variables[rows.values * dearer[rows.variables] < 0]] = False
    is_idle[equalities.variables[equalities.values != 0]] = False
    names = [(s.function.name, name) for s in problem.systems for name in s.function.limit_states]
    can_be_lowered = np.bincount(slopes.functions, rises < 0, len(names)) > 0
    harms = _chosen(slopes, (rises > 0) & is_idle[slopes.variables] & ~can_be_lowered[slopes.functions])
    if not len(harms.values):
        return None
    suspect, position = min(zip(harms.functions.tolist(), harms.variables.tolist()))
    (owner, name), variable = names[suspect], translation.host.variables[position]
    return (
        f"'{owner}': the sign of limit state {name!r} looks reversed. Spending more on '{variable.name}' "
        "brings it nearer to failure, and gains nothing. An expression fails above zero (load - resistance), "
        "and an inequality states what is safe (load <= resistance)."
    )


def _chosen(entries: Entries, which: Bools) -> Entries:
    return Entries(*(part[which] for part in entries))


def _stacked(parts: list[Entries], counts: list[int]) -> Entries:
    """One below the other, given how many functions each has."""
    firsts = np.cumsum([0, *counts])
    shifted = [part._replace(functions=part.functions + first) for part, first in zip(parts, firsts)]
    return Entries(*map(np.concatenate, zip(*shifted)))


def _nonlinear_slopes(problem: Problem, x: Floats) -> tuple[Floats, Entries]:
    """Those of the whole cost, and of the nonlinear rows."""
    host, pattern = problem.host, problem.host.functions.jacobian_pattern
    slopes = Entries(pattern.outputs, pattern.variables, host.functions.jacobian(x, NO_SAMPLES)[:, 0])
    of_cost = pattern.outputs == host.functions.count - 1
    cost = host.linear_cost + np.bincount(slopes.variables[of_cost], slopes.values[of_cost], len(x))
    return cost, _chosen(slopes, ~of_cost)


def _binding_slopes(problem: Problem, x: Floats, nonlinear: Entries) -> tuple[Entries, Entries, Bools]:
    """Those of the binding rows (as <=) and the equalities, and which variables a row bounds."""
    host, count = problem.host, len(problem.host.row_lower)
    linear = np.arange(count)
    upper = Entries(linear.repeat(np.diff(host.matrix.indptr)), host.matrix.indices, host.matrix.data)
    sides = _stacked([upper, upper._replace(values=-upper.values), nonlinear], [count, count])
    activity = host.matrix @ x
    excess = [
        activity - host.row_upper,
        host.row_lower - activity,
        host.functions.values(x, NO_SAMPLES)[:-1, 0],
    ]
    # A row can hold an integer from a whole step away.
    total = 2 * count + len(host.opposite)
    reach = sides._replace(values=abs(sides.values)).times(_NEAR * abs(x) + host.integer, total)
    binds = np.concatenate(excess) >= -reach - 1e-9
    opposite = np.concatenate([linear + count, linear, host.opposite + 2 * count])
    is_equality = binds & binds[opposite] & (opposite != np.arange(total))
    is_bound = np.bincount(sides.functions, minlength=total) == 1
    is_bounded = np.zeros(len(x), bool)
    is_bounded[sides.variables[(binds & is_bound)[sides.functions] & (abs(sides.values) > 0)]] = True
    equalities = _chosen(sides, is_equality[sides.functions])
    return (
        _chosen(sides, (binds & ~is_equality & ~is_bound)[sides.functions]),
        equalities._replace(functions=(np.cumsum(is_equality) - 1)[equalities.functions]),
        is_bounded,
    )


def _limit_state_slopes(system: System, x: Floats) -> Entries:
    """The median slopes, without those whose sign varies from sample to sample."""
    program, pattern = system.function.program, system.function.program.jacobian_pattern
    columns = system.samples.read(0, min(_SAMPLES, system.samples.size), system.function.columns)
    slopes = np.sort(program.jacobian(x, program.features(columns)), axis=1)
    low, median, high = slopes[:, np.array([1, 4, 7]) * slopes.shape[1] // 8].T
    return Entries(pattern.outputs, pattern.variables, median * (low * high > 0))


def _substitution(equalities: Entries, is_held: Bools) -> sparse.csr_array | None:
    """How variables that equalities define, such as an area from a width and a depth, follow the rest."""
    rows, variables, values = equalities
    is_defined = ~is_held & (np.bincount(variables, abs(values), len(is_held)) > 0)
    if not is_defined.any() or (rows.max() + 1) * len(is_held) > _MOST_ELIMINATED:
        return None
    dense = np.zeros((rows.max() + 1, len(is_held)))
    dense[rows, variables] = values
    # With like signs, as in x + y = demand, it offers a choice, and the dearer option is rightly unused.
    is_choice = [
        side[:, is_defined].any(axis=1) & side[:, is_held].any(axis=1) for side in (dense > 0, dense < 0)
    ]
    if np.any(is_choice) or not np.isfinite(dense).all():
        return None
    follow = sparse.eye_array(len(is_held)).tocsc()[:, is_defined]
    return follow @ sparse.csr_array(np.linalg.pinv(dense[:, is_defined]) @ dense)


def _reduced(entries: Entries, change: sparse.csr_array) -> Entries:
    """The slopes when the defined variables follow the others. What cancels up to rounding is zero."""
    shape = entries.functions.max(initial=0) + 1, change.shape[0]
    slopes = sparse.csr_array((entries.values, (entries.functions, entries.variables)), shape)
    reduced = slopes - slopes @ change
    kept = sparse.coo_array(reduced.multiply(abs(reduced) > 1e-8 * (abs(slopes) + abs(slopes) @ abs(change))))
    return Entries(kept.row, kept.col, kept.data)
