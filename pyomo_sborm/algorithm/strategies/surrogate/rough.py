"""The quick problem that is solved between two batches of runs. It only has to say where to run next."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_sborm.algorithm.core.problem import Problem
from pyomo_sborm.algorithm.search.job import Job
from pyomo_sborm.algorithm.strategies.surrogate.watched import Watched, sizes_of
from pyomo_sborm.arrays import Floats
from pyomo_sborm.evaluation.doubt.assessment import buffered_probability
from pyomo_sborm.evaluation.doubt.focus import Focus
from pyomo_sborm.evaluation.statistics.tail import tail_of
from pyomo_sborm.evaluation.system import System
from pyomo_sborm.evaluation.units import in_like_units

# The next round goes on from where this one stops.
_ROUGH_ITERATIONS = 60
_ROUGH_TOLERANCE = 1e-4
# A buffered probability is e times the conventional one in an exponential tail. Far more means an outlier.
_LARGEST_RATIO = 5
# Of the variables' sizes.
_FIRST_REACH, _LEAST_REACH = 0.5, 0.1
# Excesses at a new design: above the first the step was too long, and below the second it could be longer.
_TOO_WIDE, _WIDE = 30.0, 3.0


class MoveLimit:
    """Keeps each rough solve near the last design. Far from its runs, a surrogate has false hollows."""

    def __init__(self, problem: Problem, watched: list[Watched]) -> None:
        self._host, self._reach = problem.host, _FIRST_REACH
        self._positions = np.concatenate([each.variables for each in watched])

    def around(self, problem: Problem, x: Floats) -> Problem:
        lower, upper = self._bounds(x)
        return replace(problem, host=replace(problem.host, lower=lower, upper=upper))

    def holds(self, x: Floats, found: Floats | None) -> bool:
        """Whether the limit around `x` may have kept the solve from a better design than the one found."""
        lower, upper = self._bounds(x)
        is_inner = np.array([lower > self._host.lower, upper < self._host.upper])
        if found is None:
            return bool(is_inner.any())
        with np.errstate(invalid="ignore"):
            return bool(
                (is_inner & (np.array([found - lower, upper - found]) <= 1e-3 * (upper - lower))).any()
            )

    def adapt(self, x: Floats, found: Floats | None, excess: float) -> None:
        if excess > _TOO_WIDE:
            self._reach = max(_LEAST_REACH, self._reach / 2)
        elif excess < _WIDE and self.holds(x, found):
            self._reach *= 2

    def _bounds(self, x: Floats) -> tuple[Floats, Floats]:
        host, reaches = self._host, np.full(len(x), np.inf)
        reaches[self._positions] = self._reach * sizes_of(x, host.upper - host.lower)[self._positions]
        reaches = np.where(host.integer, np.ceil(reaches), reaches)
        middle = np.where(host.integer, x.round(), x)
        return np.maximum(host.lower, middle - reaches), np.minimum(host.upper, middle + reaches)


def rough_job(job: Job, watched: list[Watched], foci: list[Focus], x: Floats) -> Job:
    """On the foci, with one start. A conventional target gives way to the buffered one that matches it at
    `x`."""
    problem, settings = job.problem, job.settings
    systems, targets, conventional = list(problem.systems), list(problem.targets), set(problem.conventional)
    for each, focus in zip(watched, foci):
        k, systems[each.k] = each.k, each.with_margins(focus.system)
        if k in conventional and k not in problem.variable_targets and settings.method == "trust_region":
            systems[k] = System(
                in_like_units(each.with_margins(each.system), x, targets[k]).function, focus.table
            )
            targets[k] = _matching_target(systems[k], focus, x, targets[k])
            conventional.remove(k)
    adaptive = tuple(k for k in problem.adaptive if all(k != each.k for each in watched))
    problem = replace(
        problem, systems=systems, targets=targets, conventional=tuple(sorted(conventional)), adaptive=adaptive
    )
    parameters = settings.parameters
    if hasattr(parameters, "cost_tolerance"):
        parameters = replace(parameters, cost_tolerance=_ROUGH_TOLERANCE, explore=False)
    limit = _ROUGH_ITERATIONS
    settings = replace(settings, parameters=parameters, starts=1, confidence=None, iteration_limit=limit)
    job = replace(job, problem=problem, settings=settings, observer=None)
    return replace(job, external_master=None, leads_with_highs=False) if job.leads_with_highs else job


def _matching_target(system: System, focus: Focus, x: Floats, target: float) -> float:
    """The tail whose mean is the quantile at the target."""
    program, weights = system.function.program, focus.table.probabilities
    values = system.function.circuit.system_values(program.values(x, program.features(focus.table.values)))
    matching = buffered_probability(values - tail_of(values, weights, target).quantile, weights)
    return max(target, min(matching, _LARGEST_RATIO * target, (1 + target) / 2, weights.sum() / 2))
