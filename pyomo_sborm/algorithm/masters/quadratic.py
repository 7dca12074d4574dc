"""Tells whether a host can go as it is to a solver of convex quadratic programs."""

from __future__ import annotations

import numpy as np

from pyomo_sborm.algorithm.core.point import NO_SAMPLES
from pyomo_sborm.algorithm.core.problem import Translation

_QUADRATIC_SOLVERS = ("gurobi", "cplex")
# A larger form is not checked, and so is linearized.
_MOST_VARIABLES = 2000
_ROUNDING = 1e-12


def takes_quadratic_host(solver_name: str, translation: Translation) -> bool:
    """Whether the host has nonlinear parts, all convex and quadratic, and the solver takes such."""
    problem, components, name = translation.problem, translation.host, solver_name.lower()
    if not any(known in name for known in _QUADRATIC_SOLVERS) or problem.kinks or translation.statistics:
        return False
    # A master with quadratic rows has no duals, and steps on nonlinear limit states would crawl without them.
    if components.inequalities and problem.nonlinear_in_limit_states.any():
        return False
    program = problem.host.functions
    pattern = program.hessian_pattern
    bodies = [row.body for row, _ in components.inequalities]
    bodies += [components.objective.expr] if components.has_nonlinear_cost else []
    if not len(pattern.outputs) or any(body.polynomial_degree() not in (0, 1, 2) for body in bodies):
        return False
    entries = program.hessians(np.zeros(len(problem.host.lower)), NO_SAMPLES)[:, 0]
    for own in np.split(np.arange(len(entries)), np.flatnonzero(np.diff(pattern.outputs)) + 1):
        rows, columns, values = pattern.variables[own], pattern.second_variables[own], entries[own]
        if (rows != columns).any():
            used, places = np.unique(np.append(rows, columns), return_inverse=True)
            if len(used) > _MOST_VARIABLES:
                return False
            matrix = np.zeros((len(used), len(used)))
            matrix[places[: len(own)], places[len(own) :]] = values
            # With a unit diagonal, the variables' units cannot hide a negative eigenvalue.
            roots = np.sqrt(np.abs(matrix.diagonal()))
            if matrix[roots == 0].any() or matrix[:, roots == 0].any():
                return False
            roots[roots == 0] = 1
            values = np.linalg.eigvalsh(matrix / np.outer(roots, roots), "L") + _ROUNDING * len(used)
        if not (values >= 0).all():
            return False
    return True
