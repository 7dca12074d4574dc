"""The state of one search from one start: its pools, its cuts, what it has found, and its record."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_sborm.algorithm.core.linearization import Linearization, worst_of_pool
from pyomo_sborm.algorithm.core.outcome import Ending, Iteration, Stop
from pyomo_sborm.algorithm.core.point import NO_SAMPLES, Point
from pyomo_sborm.algorithm.core.scaling import first_sizes
from pyomo_sborm.algorithm.masters.master import Master
from pyomo_sborm.algorithm.masters.projection import project
from pyomo_sborm.algorithm.search.job import Job
from pyomo_sborm.algorithm.subproblem.cutting_planes import CutPool
from pyomo_sborm.algorithm.subproblem.local_model import MARGIN, LocalModel
from pyomo_sborm.algorithm.subproblem.series_model import is_long_series, model_of
from pyomo_sborm.arrays import Floats, Ints, union
from pyomo_sborm.errors import EvaluationError
from pyomo_sborm.evaluation.sweeps.pool import Pool, PoolValues
from pyomo_sborm.evaluation.system import System

# A short tail changes wholly in one step, and this many more samples cost next to nothing.
_SPARE_SAMPLES = 100
_SAMPLES_PER_LIMIT_STATE = 50
# A master's tolerances are relative to its center, so its bound serves only designs of a like size.
_LIKE_SIZE = 30.0
_SECONDS_BETWEEN_ROWS = 5.0

#: By a system's number: what to add to its limit states when each gate's members are chosen. A table
#: has a column for each sample of the pool, and its last one is for all later samples.
Biases = Mapping[int, Floats]
#: The key in `Biases` for what to add to the pieces of kinks.
KINKS = -1


class UndefinedHost(EvaluationError):
    """The host's nonlinear function with this number is not finite at the start."""

    def __init__(self, function: int) -> None:
        super().__init__(function)
        self.function = function


class LowerBound(NamedTuple):
    """No design is cheaper than `value`, as a master with this `cost_unit` found."""

    value: float
    cost_unit: float
    #: By how much a design may exceed the value and still be that master's optimum.
    gap: float
    #: Whether the master was the host alone, so that the bound holds whatever the targets.
    is_of_host: bool = False

    def suits(self, point: Point) -> bool:
        return self.cost_unit <= _LIKE_SIZE * point.cost_yardstick

    @property
    def suits_itself(self) -> bool:
        """Whether it would suit a design of this cost."""
        return self.cost_unit <= _LIKE_SIZE * abs(self.value)

    def is_met_by(self, point: Point) -> bool:
        return self.suits(point) and abs(point.cost - self.value) <= self.gap


def _shown(bound: LowerBound | None) -> float:
    return bound.value if bound and np.isfinite(bound.value) and bound.suits_itself else np.nan


def _tails_for_series(system: System, target: float) -> float:
    """Each limit state of a long series has a tail of its own, and a sample costs its model little."""
    function, samples = system.function, system.samples
    if not is_long_series(function) or samples.weights(0, 1) is not None:
        return 0.0
    return min(_SAMPLES_PER_LIMIT_STATE * function.program.count, function.most_at_once) / (
        samples.size * target
    )


class Search:
    def __init__(self, job: Job, start: Floats) -> None:
        self.job = job
        problem = self.problem = job.problem
        self.settings = job.settings
        self.limits = job.limits
        self.start = start
        self.first_scales = first_sizes(problem, np.nan_to_num(problem.kinks.completed(start), posinf=0))
        self.pools = [
            Pool(
                system, target, job.runner, max(job.settings.active_ratio, _tails_for_series(system, target))
            )
            for system, target in zip(problem.systems, problem.targets)
        ]
        self.cuts = CutPool(len(self.pools))
        self.history: list[Iteration] = []
        self.iterations = 0
        #: The verified, feasible points that were the cheapest in their time, in that order.
        self.incumbents: list[Point] = []
        #: Accepted points that are feasible on the pools, and have not been swept.
        self.unswept: list[Point] = []
        #: The latest that is known. Only a convex problem has one, or a host that was solved alone.
        self.bound: LowerBound | None = None
        self._shown_at = 0.0
        self._last_model: tuple[object, LocalModel] | None = None

    @cached_property
    def master(self) -> Master:
        """For subproblems whose integers are held or relaxed."""
        return self.job.new_master(keeps_integers=False)

    @cached_property
    def highs_master(self) -> Master:
        return self.master if self.job.external_master is None else self.job.new_highs_master(False)

    @property
    def incumbent(self) -> Point | None:
        return self.incumbents[-1] if self.incumbents else None

    def projected(self, wish: Floats, scales: Floats, master: Master, whole: bool = True) -> Floats | None:
        """A design near `wish` that meets the host's linear rows, or None if there is none.

        It meets the nonlinear rows too, if `master` keeps them exact and finds one that does.
        """
        whole = whole and bool(self.problem.host.integer.any())
        x = project(
            self.problem,
            self.job.new_highs_master() if whole else self.highs_master,
            scales,
            wish,
            whole=whole,
        )
        if x is None or not master.keeps_host_exact:
            return x
        exact = project(self.problem, master, scales, wish, whole=whole)
        return x if exact is None else exact

    def first_design(self) -> Floats | None:
        """The start, moved onto the host's rows. Its integers are whole if some function is nonlinear."""
        master = self.highs_master if self.job.leads_with_highs else self.master
        return self.projected(self.start, self.first_scales, master, whole=bool(self.problem.nonlinear.any()))

    def begin(self) -> Point | None:
        """The first design on all samples, or None if the host allows none.

        Raises an `EvaluationError` if a function is undefined there.
        """
        x = self.first_design()
        return None if x is None else self.swept_at(x)

    def swept_at(self, x: Floats) -> Point:
        """The point at `x` on all samples, with the first scales. Raises as `begin` does."""
        x = self.problem.kinks.completed(x)
        functions = self._host_functions(x)
        if not np.isfinite(functions).all():
            raise UndefinedHost(int(np.isfinite(functions).argmin()))
        on_pools = [pool.sweep(x, None) for pool in self.pools]
        return self._point(x, functions, on_pools, True, self.first_scales)

    def evaluate(self, x: Floats, scales: Floats) -> Point | None:
        """The point at `x` according to the pools, or None if a function is undefined there."""
        x = self.problem.kinks.completed(x)
        functions = self._host_functions(x)
        if not (np.isfinite(functions).all() and np.isfinite(x).all()):
            return None
        on_pools = []
        for pool in self.pools:
            if (values := pool.read(x)) is None:
                return None
            on_pools.append(values)
        return self._point(x, functions, on_pools, all(pool.is_complete for pool in self.pools), scales)

    def verify(self, point: Point) -> Point:
        """The same point on all samples, which enlarges the pools. Raises `UndefinedSample`."""
        on_pools = [pool.sweep(point.x, values) for pool, values in zip(self.pools, point.on_pools)]
        self.unswept = [other for other in self.unswept if other is not point]
        return self._point(point.x, point.functions, on_pools, True, point.scales)

    def refreshed(self, point: Point) -> Point:
        """A point of an earlier time, read on the pools as they are now."""
        if all(len(old.values) == len(pool.members.numbers) for old, pool in zip(point.on_pools, self.pools)):
            return point
        fresh = self.evaluate(point.x, point.scales)
        assert fresh is not None
        return replace(fresh, verified=point.verified)

    def local_model(
        self,
        point: Point,
        linearizes_host: bool = True,
        kept: Sequence[Ints] = (),
        biases: Biases | None = None,
        margin: float = MARGIN,
    ) -> LocalModel:
        """Linearize each system on its worst samples and those `kept`. Every subproblem is built from
        this."""
        # The check and the moves from an optimum all ask for the model that the last step had.
        has_kept = any(len(samples) for samples in kept)
        is_plain = not biases and not has_kept
        key = point.x.tobytes(), linearizes_host, margin, [len(values.values) for values in point.on_pools]
        last = self._last_model[1] if self._last_model is not None and self._last_model[0] == key else None
        if is_plain and last is not None:
            return last
        models = []
        for risk, (pool, values) in enumerate(zip(self.pools, point.on_pools)):
            if last is not None and not has_kept:
                linearization = last.models[risk].linearization
            else:
                active = self._active(pool, values)
                active = union(active, kept[risk]) if kept and len(kept[risk]) else active
                linearization = Linearization(pool, values, point.x, active, self.problem.host)
            models.append(model_of(linearization, (biases or {}).get(risk)))
        local = LocalModel(self.problem, point, models, (biases or {}).get(KINKS), linearizes_host, margin)
        if is_plain:
            self._last_model = key, local
        return local

    def note_bound(self, bound: LowerBound | None) -> None:
        self.bound = bound or self.bound

    def is_solved_by(self, point: Point) -> bool:
        if (bound := self.bound) is None or not bound.suits(point):
            return False
        is_close = bound.is_met_by(point) or self.settings.allows_gap(point.cost, bound.value)
        return is_close and self.is_feasible(point)

    @property
    def is_solved(self) -> bool:
        return self.incumbent is not None and self.is_solved_by(self.incumbent)

    def is_feasible(self, point: Point) -> bool:
        """With tolerances from the design's own sizes, and not from those that it was computed with."""
        if (point.superquantiles > 0).any() or (point.x[self.problem.host.integer] % 1).any():
            return False
        if point.rescaled(0 * point.scales).host_violation <= 1:
            return True
        return self.local_model(self.refreshed(point)).center.host_violation <= 1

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
            cost, violation = point.cost, float(point.inequalities.max(initial=0))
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
            _shown(self.bound),
        )
        self.history.append(row)
        if self.job.observer is not None:
            self.job.observer(row)
            self._shown_at = row.seconds

    def show_progress(self, bound: LowerBound) -> None:
        """Of an integer program. The row is not for the history, which must not depend on the clock."""
        now, observer = self.limits.elapsed, self.job.observer
        if observer is None or now < self._shown_at + _SECONDS_BETWEEN_ROWS:
            return
        self._shown_at, cost = now, np.nan if self.incumbent is None else self.incumbent.cost
        # The program may lack the assignments that have been tried.
        value = float(np.minimum(np.fmax(_shown(bound), _shown(self.bound)), np.fmin(cost, np.inf)))
        blanks, samples = [np.nan] * 5, self.history[-1].samples
        observer(Iteration._make([self.iterations, "branch", cost, *blanks, samples, now, value]))

    def _active(self, pool: Pool, values: PoolValues) -> Ints:
        """Linear limit states allow long steps, which need more samples; all, if a miss would be dear."""
        is_linear = not len(pool.function.program.nonlinear)
        if is_long_series(pool.function) or (
            is_linear and (pool.function.circuit.is_series or self.problem.host.integer.any())
        ):
            return np.arange(len(values.values))
        spare = _SPARE_SAMPLES * pool.sample_weight / pool.target
        return worst_of_pool(pool, values, self.settings.active_ratio * (2 if is_linear else 1) + spare)

    def _host_functions(self, x: Floats) -> Floats:
        return self.problem.host.functions.values(x, NO_SAMPLES)[:, 0]

    def _point(
        self, x: Floats, functions: Floats, on_pools: list[PoolValues], verified: bool, scales: Floats
    ) -> Point:
        point = Point(self.problem.host, x, functions[:-1], float(functions[-1]), on_pools, verified, scales)
        if (
            verified
            and (self.incumbent is None or point.cost < self.incumbent.cost)
            and self.is_feasible(point)
        ):
            self.incumbents.append(point)
        return point
