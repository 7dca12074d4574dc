"""Runs the inner solves, verifies their designs on all samples, and keeps the best."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_sborm.algorithm.core.outcome import Ending, Outcome, Stop
from pyomo_sborm.algorithm.core.problem import Problem
from pyomo_sborm.algorithm.search.job import Job
from pyomo_sborm.algorithm.strategies.conventional.ranking import Ranking
from pyomo_sborm.algorithm.strategies.conventional.stand_in import StandIn
from pyomo_sborm.algorithm.strategies.solves import Solves
from pyomo_sborm.algorithm.strategies.strategy import Solve
from pyomo_sborm.arrays import Floats
from pyomo_sborm.evaluation.runner import Runner
from pyomo_sborm.evaluation.sweeps.pool import Pool
from pyomo_sborm.evaluation.system import System, UndefinedSample
from pyomo_sborm.evaluation.units import in_like_units

# A pool holds the widest band, which ends at 1.5 tails, and as much again for the design to move in.
_TAILS_IN_POOL = 3.0
# In the limit states' units. A band is solved again if a sweep raises its mean by more.
_BAND_TOLERANCE = 0.05
_LIMITS = (Ending.TIME_LIMIT, Ending.ITERATION_LIMIT)


class Step(NamedTuple):
    """A design, the inner solve that found it, and its quantiles on all samples."""

    x: Floats
    outcome: Outcome
    quantiles: Floats

    @property
    def is_feasible(self) -> bool:
        return self.outcome.feasible and bool((self.quantiles <= 0).all())

    @property
    def violation(self) -> float:
        return max(self.outcome.violation, float(np.maximum(0, self.quantiles).sum()))


class Stepper:
    def __init__(self, inner: Solve, job: Job) -> None:
        self.solves, self.job = Solves(inner, job), job
        #: One for each conventional target, in like units.
        self.pools: list[Pool] = []
        #: Those of inner solves on pools, which are no sweeps of the samples.
        self.pool_sweeps = 0
        #: The cheapest design that meets every target on all samples.
        self.best: Step | None = None
        self._unswept: Outcome | None = None

    def buffered(self, x: Floats) -> Outcome:
        """Solve with each conventional target read as a buffered one, which implies it."""
        problem = self.job.problem
        systems = [
            (in_like_units(problem.systems[k], x, problem.targets[k]), problem.targets[k])
            for k in problem.conventional
        ]
        outcome = self._solve(self.job, systems, x, "start")
        if outcome.feasible and outcome.x is not None:
            self.best = Step(outcome.x, outcome, np.zeros(len(systems)))
        return _unless_stopped(outcome)

    def fill_pools(self, x: Floats) -> None:
        problem, self.pools = self.job.problem, []
        for k in problem.conventional:
            system = in_like_units(problem.systems[k], x, problem.targets[k])
            self.pools.append(Pool(system, problem.targets[k], self.job.runner, _TAILS_IN_POOL))
            self.pools[-1].sweep(x, None)

    def rankings(self, x: Floats) -> list[Ranking]:
        return [Ranking(pool, x) for pool in self.pools]

    def step(
        self, x: Floats, stand_ins: Sequence[StandIn], cutoff: float = math.inf, explores: bool = False
    ) -> Step | None:
        """Solve from `x`. None if that finds no design, or with a `cutoff` no feasible one below it."""
        while True:
            outcome = self.on_pools(self.job, x, stand_ins, explores)
            if outcome.ending is Ending.UNBOUNDED:
                outcome = self._on_all_samples(x, stand_ins)
            if outcome.x is None or (cutoff < math.inf and not (outcome.feasible and outcome.cost < cutoff)):
                return None
            sizes = [len(pool.members.numbers) for pool in self.pools]
            try:
                step, values = self._verified(outcome)
            except UndefinedSample:  # it has joined the pool, where the next solve will see it
                if sizes == [len(pool.members.numbers) for pool in self.pools]:
                    return None
                continue
            if step.is_feasible or all(map(_was_complete, stand_ins, values, sizes)):
                return step

    def on_pools(self, job: Job, x: Floats, stand_ins: Sequence[StandIn], explores: bool = False) -> Outcome:
        """One inner solve, whose design is not verified."""
        parameters, is_band = job.settings.parameters, any(stand_in.band for stand_in in stand_ins)
        parameters = replace(parameters, explore=parameters.explore and explores)
        job = replace(job, settings=replace(job.settings, parameters=parameters))
        has_only_pools = len(stand_ins) == len(job.problem.systems)
        with closing(Runner(1, job.runner.checkpoint)) as here:  # pools are not worth sending to workers
            job = replace(job, runner=here) if has_only_pools else job
            outcome = self._solve(
                job, [each.on_pool() for each in stand_ins], x, "band" if is_band else "count"
            )
        if has_only_pools:
            self.pool_sweeps += outcome.counts["sweeps"]
        if outcome.feasible:
            self._unswept = outcome
        return _unless_stopped(outcome)

    def sweep_last_design(self) -> None:
        """After a limit."""
        last = self._unswept
        if last is not None and (self.best is None or last.cost < self.best.outcome.cost):
            with suppress(Stop, UndefinedSample), self.job.limits.with_grace():
                self._verified(last)

    def _on_all_samples(self, x: Floats, stand_ins: Sequence[StandIn]) -> Outcome:
        """What is unbounded on the pools may not be on all samples. A band does not imply its target."""
        outcome = self._solve(self.job, [each.on_all_samples() for each in stand_ins], x, "widen")
        if outcome.ending is Ending.UNBOUNDED and not any(stand_in.band for stand_in in stand_ins):
            raise Stop(outcome.ending, outcome.detail)
        return _unless_stopped(outcome)

    def _verified(self, outcome: Outcome) -> tuple[Step, list[Floats]]:
        assert outcome.x is not None
        on_pools = [pool.sweep(outcome.x, None) for pool in self.pools]
        step = Step(outcome.x, outcome, np.array([on_pool.tail.quantile for on_pool in on_pools]))
        if step.is_feasible and (self.best is None or outcome.cost < self.best.outcome.cost):
            self.best = step
        self._unswept = None
        return step, [on_pool.values for on_pool in on_pools]

    def _solve(self, job: Job, buffered: list[tuple[System, float]], x: Floats, action: str) -> Outcome:
        return self.solves.run(replace(job, problem=_with(job.problem, buffered)), x, action)


def _with(problem: Problem, buffered: list[tuple[System, float]]) -> Problem:
    systems, targets = list(problem.systems), list(problem.targets)
    for k, (system, target) in zip(problem.conventional, buffered):
        systems[k], targets[k] = system, target
    return replace(problem, systems=systems, targets=targets, conventional=())


def _unless_stopped(outcome: Outcome) -> Outcome:
    if outcome.ending in _LIMITS:
        raise Stop(outcome.ending)
    return outcome


def _was_complete(stand_in: StandIn, values: Floats, size: int) -> bool:
    """Whether the samples that the pool gained beyond its first `size` leave the solve as it was."""
    tolerance = _BAND_TOLERANCE if stand_in.band else 0.0
    return stand_in.excess(values) <= max(0.0, stand_in.excess(values[:size])) + tolerance
