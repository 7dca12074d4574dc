"""Steps 1 to 3 of S-BORM: the subproblem at one candidate solution."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_sborm.algorithm.bundle.dc_solver import DcValue, dc_descent
from pyomo_sborm.algorithm.bundle.dc_subproblem import DcSubproblem, LinearizedRisk
from pyomo_sborm.algorithm.bundle.polyhedron import Polyhedron
from pyomo_sborm.algorithm.core.linearization import Linearization, worst_of_pool
from pyomo_sborm.algorithm.core.point import NO_SAMPLES, Point
from pyomo_sborm.algorithm.search.state import Search
from pyomo_sborm.arrays import Floats
from pyomo_sborm.evaluation.tally import count

# The bundle method may stop after the first number of iterations if it has gained enough to go on with.
_FEWEST_ITERATIONS, _MOST_ITERATIONS = 50, 200
_INNER_TOLERANCE = 1e-7
_ROW_SLACK = 1e-10
# Of the size of a system's terms. Aiming this far inside makes the last step land on the safe side.
_MARGIN = 1e-7


class BundleStep(NamedTuple):
    x: Floats
    squared_length: float
    #: The paper's zeta.
    predicted_decrease: float
    #: The sum of the superquantiles' excesses over zero, as the linearization has it.
    violation: float


class Center:
    """Each gamma starts at its system's quantile, the best value for this design."""

    def __init__(self, search: Search, point: Point) -> None:
        self.point = point
        self._search = search
        self.scales = search.first_scales
        host, ratio = search.problem.host, search.settings.active_ratio
        self._linearizations = [
            Linearization(pool, on_pool, point.x, worst_of_pool(pool, on_pool, ratio), host)
            for pool, on_pool in zip(search.pools, point.on_pools)
        ]
        self.gammas = np.array([on_pool.tail.quantile for on_pool in point.on_pools])
        self._risks = [LinearizedRisk(*pair) for pair in zip(self._linearizations, self.gammas)]
        self.cost_gradient = point.cost_gradient
        self.cost_size = point.cost_yardstick
        self._cost_curvature = self._convex_cost_curvature()
        self.sizes = np.maximum(np.abs(point.x), np.minimum(1, self.scales))
        self._risk_sizes = np.array([self._risk_size(risk) for risk in self._risks])
        self.margins = _MARGIN * self._risk_sizes
        self._region = self._steps_allowed()

    def subproblem(self, penalty: float, proximal_weight: float) -> DcSubproblem:
        return DcSubproblem(
            self._risks, self.cost_gradient, self._cost_curvature, penalty, proximal_weight, self.margins
        )

    def step(self, penalty: float, proximal_weight: float, enough: float) -> BundleStep:
        """Solve the subproblem, the less exactly if the predicted decrease is `enough`."""
        subproblem, search = self.subproblem(penalty, proximal_weight), self._search

        def oracle(step: Floats) -> DcValue:
            search.limits.check_time()
            count({"bundle_evaluations": 1})
            return subproblem(step)

        scales = np.append(self.sizes, self._risk_sizes)
        start = np.zeros(len(scales))
        before = subproblem(start).difference
        tolerance = _INNER_TOLERANCE * self.cost_size
        if before > 0:  # the violation must be removed even if it weighs next to nothing
            tolerance = min(tolerance, 0.1 * penalty * self.margins.min())
        descent = dc_descent(oracle, self._region, start, scales, tolerance, subproblem.curvature)
        for iterations, found in enumerate(descent):
            has_gained = before - found.value.difference > enough
            if iterations >= (_FEWEST_ITERATIONS if has_gained else _MOST_ITERATIONS):
                break
        move, gamma_moves = np.split(found.point, [len(self.sizes)])
        host = search.problem.host
        return BundleStep(
            np.clip(self.point.x + move, host.lower, host.upper),
            float(found.point @ found.point),
            before - found.value.difference,
            sum(
                max(0, risk(move[risk.variables], shift).difference)
                for risk, shift in zip(self._risks, gamma_moves)
            ),
        )

    def merit(self, point: Point, penalty: float) -> float:
        """The paper's F, equation (10), on all samples of the pools and at the best gammas."""
        return point.cost + penalty * float(np.maximum(0, point.superquantiles + self.margins).sum())

    def _risk_size(self, risk: LinearizedRisk) -> float:
        slope = risk(np.zeros(len(risk.variables)), 0.0).slope[:-1]
        return float(np.abs(slope) @ self.sizes[risk.variables] + abs(risk.gamma)) or 1.0

    def _convex_cost_curvature(self) -> Floats:
        """The cost's Hessian without its negative eigenvalues. Null steps make up for the rest."""
        program, x = self._search.problem.host.functions, self.point.x
        pattern, hessian = program.hessian_pattern, np.zeros((len(x), len(x)))
        if not len(pattern.outputs):
            return hessian
        entries = np.nan_to_num(program.hessians(x, NO_SAMPLES)[:, 0], posinf=0, neginf=0)
        hessian[pattern.variables, pattern.second_variables] = entries
        hessian[pattern.second_variables, pattern.variables] = entries
        values, vectors = np.linalg.eigh(hessian)
        return (vectors * np.maximum(0, values)) @ vectors.T

    def _steps_allowed(self) -> Polyhedron:
        host, x = self._search.problem.host, self.point.x
        rows = np.flatnonzero(np.diff(host.matrix.indptr))
        matrix, free = host.matrix.toarray()[rows], np.full(len(self._risks), np.inf)
        activity = matrix @ x
        return Polyhedron(
            np.append(host.lower - x, -free),
            np.append(host.upper - x, free),
            np.pad(matrix, ((0, 0), (0, len(free)))),
            np.minimum(0, host.row_lower[rows] - activity),
            np.maximum(0, host.row_upper[rows] - activity),
            _ROW_SLACK * (np.abs(matrix) @ self.sizes),
        )
