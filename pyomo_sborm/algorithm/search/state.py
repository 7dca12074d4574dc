"""The state of one search from one start: its pools, its master problem and its record."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_sborm.algorithm.core.linearization import Linearization, worst_of_pool
from pyomo_sborm.algorithm.core.outcome import Ending, Iteration, Stop
from pyomo_sborm.algorithm.core.point import NO_SAMPLES, Point
from pyomo_sborm.algorithm.core.scaling import Scaling
from pyomo_sborm.algorithm.masters.projection import project
from pyomo_sborm.algorithm.search.job import Job
from pyomo_sborm.algorithm.subproblem.convex_model import ConvexModel
from pyomo_sborm.arrays import Floats, Ints
from pyomo_sborm.errors import EvaluationError
from pyomo_sborm.evaluation.sweeps.pool import Pool, PoolValues

_SPARE_SAMPLES = 100


class UndefinedHost(EvaluationError):
    """The host's nonlinear function with this number is not finite at the start."""

    def __init__(self, function: int) -> None:
        super().__init__(function)
        self.function = function


class Search:
    def __init__(self, job: Job, start: Floats) -> None:
        problem = self.problem = job.problem
        self.settings = job.settings
        self.limits = job.limits
        self.master = job.new_master()
        self.scaling = Scaling(problem, start)
        self.pools = [
            Pool(system, target, job.runner, job.settings.active_ratio)
            for system, target in zip(problem.systems, problem.targets)
        ]
        self.history: list[Iteration] = []
        self.iterations = 0
        #: The cheapest verified point that is feasible.
        self.incumbent: Point | None = None
        #: The start, once it has been moved onto the host's rows.
        self.origin = start
        self._observer = job.observer

    def begin(self) -> Point | None:
        """The verified point nearest to the start that the host allows, or None if it allows none.

        Raises an `EvaluationError` if a function is undefined there.
        """
        x = project(self.problem, self.master, self.scaling.variables, self.origin)
        if x is None:
            return None
        self.origin = x
        functions = self._host_functions(x)
        if not np.isfinite(functions).all():
            raise UndefinedHost(int(np.isfinite(functions).argmin()))
        on_pools = [pool.sweep(x, None) for pool in self.pools]
        return self._noted(Point(self.problem.host, x, functions, on_pools, True))

    def evaluate(self, x: Floats) -> Point | None:
        """The point at `x` according to the pools, or None if a function is undefined there."""
        functions = self._host_functions(x)
        if not np.isfinite(functions).all():
            return None
        on_pools = []
        for pool in self.pools:
            if (on_pool := pool.read(x)) is None:
                return None
            on_pools.append(on_pool)
        complete = all(pool.is_complete for pool in self.pools)
        return self._noted(Point(self.problem.host, x, functions, on_pools, complete))

    def verify(self, point: Point) -> Point:
        """The same point on all samples, which enlarges the pools. Raises `UndefinedSample`."""
        on_pools = [pool.sweep(point.x, on_pool) for pool, on_pool in zip(self.pools, point.on_pools)]
        return self._noted(replace(point, on_pools=on_pools, verified=True))

    def refreshed(self, point: Point) -> Point:
        """A verified point of an earlier time, read on the pools as they are now."""
        if all(len(r.values) == len(pool.members.numbers) for r, pool in zip(point.on_pools, self.pools)):
            return point
        fresh = self.evaluate(point.x)
        assert fresh is not None and point.verified
        return replace(fresh, verified=True)

    def convex_models(
        self, point: Point, kept: list[Ints] | None = None, biases: dict[int, Floats] | None = None
    ) -> list[ConvexModel]:
        """Linearize each system on its worst samples and those `kept`."""
        models = []
        for risk, (pool, on_pool) in enumerate(zip(self.pools, point.on_pools)):
            active = self._active(pool, on_pool)
            active = np.union1d(active, kept[risk]) if kept and len(kept[risk]) else active
            linearization = Linearization(pool, on_pool, point.x, active, self.problem.host)
            models.append(ConvexModel(linearization, (biases or {}).get(risk)))
        return models

    def host_violation(self, point: Point) -> float:
        """The worst violation of a host row, as a multiple of what is tolerated."""
        return float(point.host_violations(self.scaling.variables, self.scaling.sides).max(initial=0))

    def is_feasible(self, point: Point) -> bool:
        return bool((point.superquantiles <= 0).all()) and self.host_violation(point) <= 1

    def count_iteration(self) -> None:
        self.limits.check_time()
        if self.iterations >= self.settings.iteration_limit:
            raise Stop(Ending.ITERATION_LIMIT)
        self.iterations += 1

    def record(
        self,
        action: str,
        point: Point | None,
        step: float = np.nan,
        control: float = np.nan,
        penalty: float = np.nan,
    ) -> None:
        cost = superquantile = violation = np.nan
        if point is not None:
            cost, violation = point.cost, float(point.functions[:-1].max(initial=0))
            superquantile = float(point.superquantiles.max()) if self.pools else np.nan
        samples = sum(len(pool.members.numbers) for pool in self.pools)
        row = Iteration(
            self.iterations,
            action,
            cost,
            superquantile,
            violation,
            step,
            control,
            penalty,
            samples,
            self.limits.elapsed,
        )
        self.history.append(row)
        if self._observer is not None:
            self._observer(row)

    def _active(self, pool: Pool, on_pool: PoolValues) -> Ints:
        """Linear limit states allow long steps, which need more samples; all, if a miss would be dear."""
        is_linear = not len(pool.function.program.nonlinear)
        if is_linear and (pool.function.circuit.is_series or self.problem.host.integer.any()):
            return np.arange(len(on_pool.values))
        spare = _SPARE_SAMPLES / (pool.system.samples.size * pool.target)
        return worst_of_pool(pool, on_pool, self.settings.active_ratio * (2 if is_linear else 1) + spare)

    def _host_functions(self, x: Floats) -> Floats:
        return self.problem.host.functions.values(x, NO_SAMPLES)[:, 0]

    def _noted(self, point: Point) -> Point:
        is_cheaper = self.incumbent is None or point.cost < self.incumbent.cost
        if point.verified and is_cheaper and self.is_feasible(point):
            self.incumbent = point
        return point
