"""Finds limit states that look like resistance minus load.

The samples cannot show a sign to be wrong, since such a limit state is simply never above zero. The design
can: spending more on a variable brings the limit state nearer to failure, spending on none makes it safer,
and nothing else in the model gains from that variable.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pyomo_sborm.algorithm.core.point import NO_SAMPLES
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
    if not _may_cost_safety(problem, inside, parts):
        return None
    cost, rows, equalities, is_held = _host_slopes(problem, x, inside)
    is_held |= inward != 0
    # Variables in kinks and in statistics have uses that these slopes do not show.
    others = [problem.kinks.pieces, *problem.programs[len(problem.systems) :]]
    is_held[np.concatenate([problem.kinks.positions, *(program.variables for program in others)])] = False
    if not is_held.any():
        return None

    slopes = sparse.vstack(parts, format="csr")
    if (change := _substitution(equalities, is_held)) is not None:
        cost, rows, equalities, slopes = (_reduced(part, change) for part in (cost, rows, equalities, slopes))
    dearer = sparse.diags_array(np.sign(cost.toarray()[0]))
    slopes, rows = slopes @ dearer, rows @ dearer
    is_useful = ((slopes < 0).sum(axis=0) + (rows < 0).sum(axis=0) + (equalities != 0).sum(axis=0)) > 0
    harms = sparse.csr_array((slopes > 0).multiply(is_held & ~is_useful))
    suspects = np.flatnonzero((harms.sum(axis=1) > 0) & ((slopes < 0).sum(axis=1) == 0))
    if not len(suspects):
        return None
    owner, name = [(s.function.name, name) for s in problem.systems for name in s.function.limit_states][
        suspects[0]
    ]
    variable = translation.host.variables[harms[[suspects[0]]].toarray().argmax()]
    return (
        f"'{owner}': the sign of limit state {name!r} looks reversed. Spending more on '{variable.name}' "
        "brings it nearer to failure, and gains nothing. An expression fails above zero (load - resistance), "
        "and an inequality states what is safe (load <= resistance)."
    )


def _may_cost_safety(problem: Problem, x: Floats, slopes: list[sparse.csr_array]) -> bool:
    """A quick test that most sound models fail: spending raises some limit state, or an equality may."""
    host, pattern = problem.host, problem.host.functions.jacobian_pattern
    if (host.row_lower == host.row_upper).any() or (host.opposite != np.arange(len(host.opposite))).any():
        return True
    of_cost = host.functions.jacobian(x, NO_SAMPLES)[:, 0] * (pattern.outputs == host.functions.count - 1)
    cost = host.linear_cost + np.bincount(pattern.variables, of_cost, len(x))
    return any((part.data * cost[part.indices] > 0).any() for part in slopes)


def _host_slopes(
    problem: Problem, x: Floats, inside: Floats
) -> tuple[sparse.csr_array, sparse.csr_array, sparse.csr_array, Bools]:
    """Those of the cost, the binding rows (as <=) and the equalities, and which variables a row bounds."""
    host, pattern = problem.host, problem.host.functions.jacobian_pattern
    nonlinear = sparse.csr_array(
        (host.functions.jacobian(inside, NO_SAMPLES)[:, 0], (pattern.outputs, pattern.variables)),
        (host.functions.count, len(x)),
    )
    matrix = sparse.vstack([host.matrix, -host.matrix, nonlinear[:-1]], format="csr")
    activity = host.matrix @ x
    excess = [
        activity - host.row_upper,
        host.row_lower - activity,
        host.functions.values(x, NO_SAMPLES)[:-1, 0],
    ]
    # A row can hold an integer from a whole step away.
    binds = np.concatenate(excess) >= -(abs(matrix) @ (_NEAR * abs(x) + host.integer)) - 1e-9
    linear = np.arange(len(activity))
    opposite = np.concatenate([linear + len(linear), linear, host.opposite + 2 * len(linear)])
    is_equality = binds & binds[opposite] & (opposite != np.arange(len(binds)))
    is_bound = np.diff(matrix.indptr) == 1
    return (
        sparse.csr_array(nonlinear[[-1]] + host.linear_cost),
        matrix[binds & ~is_equality & ~is_bound],
        matrix[is_equality],
        abs(matrix[binds & is_bound]).sum(axis=0) > 0,
    )


def _limit_state_slopes(system: System, x: Floats) -> sparse.csr_array:
    """The median slopes, without those whose sign varies from sample to sample."""
    program, pattern = system.function.program, system.function.program.jacobian_pattern
    columns = system.samples.read(0, min(_SAMPLES, system.samples.size), system.function.columns)
    slopes = np.sort(program.jacobian(x, program.features(columns)), axis=1)
    low, median, high = slopes[:, np.array([1, 4, 7]) * slopes.shape[1] // 8].T
    places, shape = (pattern.outputs, pattern.variables), (program.count, len(x))
    return sparse.csr_array((median * (low * high > 0), places), shape)


def _substitution(equalities: sparse.csr_array, is_held: Bools) -> sparse.csr_array | None:
    """How variables that equalities define, such as an area from a width and a depth, follow the rest."""
    is_defined = ~is_held & (abs(equalities).sum(axis=0) > 0)
    if not is_defined.any() or equalities.shape[0] * len(is_held) > _MOST_ELIMINATED:
        return None
    dense = equalities.toarray()
    # With like signs, as in x + y = demand, it offers a choice, and the dearer option is rightly unused.
    is_choice = [
        side[:, is_defined].any(axis=1) & side[:, is_held].any(axis=1) for side in (dense > 0, dense < 0)
    ]
    if np.any(is_choice) or not np.isfinite(dense).all():
        return None
    follow = sparse.eye_array(len(is_held)).tocsc()[:, is_defined]
    return follow @ sparse.csr_array(np.linalg.pinv(dense[:, is_defined]) @ dense)


def _reduced(slopes: sparse.csr_array, change: sparse.csr_array) -> sparse.csr_array:
    """The slopes when the defined variables follow the others. What cancels up to rounding is zero."""
    reduced = slopes - slopes @ change
    return sparse.csr_array(reduced.multiply(abs(reduced) > 1e-8 * (abs(slopes) + abs(slopes) @ abs(change))))
