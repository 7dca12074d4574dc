"""Searches with the systems that bound expectations and superquantiles, which other strategies never see."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace

import numpy as np
from pyomo.core.base import Constraint

from pyomo_sborm.algorithm.core.outcome import Ending, Outcome, Stop
from pyomo_sborm.algorithm.core.point import NO_SAMPLES, Point
from pyomo_sborm.algorithm.core.problem import Problem, Translation
from pyomo_sborm.algorithm.search.job import Job
from pyomo_sborm.algorithm.strategies.solves import Solves
from pyomo_sborm.algorithm.strategies.statistics.groups import Groups, suits_groups
from pyomo_sborm.algorithm.strategies.strategy import Solve, Strategy
from pyomo_sborm.arrays import Floats
from pyomo_sborm.errors import ModelingError
from pyomo_sborm.evaluation.deadline import Deadline, keeping
from pyomo_sborm.evaluation.runner import Runner
from pyomo_sborm.evaluation.system import UndefinedSample
from pyomo_sborm.evaluation.tally import tallying
from pyomo_sborm.modeling.sampled_statistic import figure

# Groups that have not settled by then give way to all the samples.
_MOST_SPLITS = 30
_LIMITS = (Ending.TIME_LIMIT, Ending.ITERATION_LIMIT)


class Statistics(Strategy):
    """The start and the outcome have each statistic's variable at its true value."""

    def __init__(self, inner: Solve, translation: Translation, note: Callable[[str], None]) -> None:
        self.inner = inner  # and no Pyomo component, since `MultiStart` sends this to workers

    @staticmethod
    def applies(job: Job) -> bool:
        return bool(job.problem.epigraphs)

    def __call__(self, job: Job, start: Floats) -> Outcome:
        solves = Solves(self.inner, job)
        with tallying() as counts:
            outcome, is_verified = _search(solves, job, start)
            if outcome.x is not None:
                outcome = _with_true_figures(job, outcome, outcome.x, is_verified)
        own = len(job.problem.systems)
        if (prices := outcome.sensitivities) is not None:
            prices = prices._replace(targets=prices.targets[:own], prices=prices.prices[:own])
        return solves.recorded(
            replace(outcome, tail_sizes=outcome.tail_sizes[:own], sensitivities=prices), counts
        )


def _search(solves: Solves, job: Job, start: Floats) -> tuple[Outcome, bool]:
    """The outcome, and whether the statistics' variables were checked on all samples."""
    problem, outcome = job.problem, Outcome(Ending.STALLED)
    try:
        # The search first moves the start onto the rows, where it may be defined. If not, it says so.
        with suppress(UndefinedSample):
            start = _tightened(problem, start.clip(problem.host.lower, problem.host.upper), job.runner)
            groups = {e.position: Groups(e.system) for e in problem.epigraphs if suits_groups(e)}
            for _ in range(_MOST_SPLITS if groups else 0):
                former, outcome = outcome, solves(_with_epigraphs(problem, groups), start)
                if (ending := outcome.ending) in _LIMITS:
                    outcome = outcome if outcome.feasible else former
                    raise Stop(ending)
                if outcome.is_proven and not outcome.feasible:
                    return outcome, False
                if not outcome.feasible or outcome.x is None:
                    break
                start = outcome.x
                if not sum(each.split_at(start) for each in groups.values()):
                    return outcome, True
    except Stop as stop:
        return replace(outcome, ending=stop.ending, sensitivities=None, is_proven=False), False
    return solves(_with_epigraphs(problem, {}), start), True


def _with_epigraphs(problem: Problem, groups: dict[int, Groups]) -> Problem:
    systems = [groups[e.position].system if e.position in groups else e.system for e in problem.epigraphs]
    targets = [*problem.targets, *(epigraph.tail for epigraph in problem.epigraphs)]
    return replace(
        problem,
        systems=[*problem.systems, *systems],
        targets=targets,
        epigraphs=(),
        statistic_positions=tuple(e.position for e in problem.epigraphs),
    )


def _with_true_figures(job: Job, outcome: Outcome, found: Floats, is_verified: bool) -> Outcome:
    problem = job.problem
    # The true objective is owed even after the time limit.
    with keeping(Deadline(lambda: math.inf, job.limits.expire)), closing(Runner()) as unhurried:
        x = _tightened(problem, found, unhurried if job.limits.seconds_left < math.inf else job.runner)
    if outcome.ending is Ending.TARGET_UNREACHABLE:
        return replace(outcome, detail=_unreachable(problem, found, x) or outcome.detail)
    if not outcome.feasible:
        return outcome
    functions = problem.host.functions.values(x, NO_SAMPLES)[:, 0]
    point = Point(problem.host, x, functions[:-1], float(functions[-1]), [], True, np.abs(x))
    if not np.isfinite(functions).all() or not (is_verified or point.host_violation <= 1):
        return Outcome(outcome.ending if outcome.ending in _LIMITS else Ending.STALLED)
    return replace(outcome, x=x, cost=point.cost, lower_bound=min(outcome.lower_bound, point.cost))


def _tightened(problem: Problem, x: Floats, runner: Runner) -> Floats:
    x = x.copy()
    for epigraph in problem.epigraphs:
        x[epigraph.position] = 0.0
        x = problem.kinks.completed(x)
        x[epigraph.position] = figure(epigraph.system, x, epigraph.tail, runner)
    return problem.kinks.completed(x)


def _unreachable(problem: Problem, closest: Floats, tightened: Floats) -> str:
    """Nothing, if the reliability constraints alone are to blame."""
    missed = [e for e in problem.epigraphs if e.is_in_a_row and tightened[e.position] > closest[e.position]]
    if not missed:
        return ""
    names = ", ".join(dict.fromkeys(f"'{epigraph.system.function.name}'" for epigraph in missed))
    others = " and the targets" if problem.systems else ""
    local = "" if problem.is_convex else " The search is local, so other starts may help."
    return (
        f"No design was found that meets {names} on the samples, together with the other constraints"
        f"{others}. Relax one of them.{local}"
    )


def refuse_confidence(translation: Translation) -> None:
    """Where a statistic would void the confidence, or seem to share in it."""
    validated = [vector for constraint in translation.constraints for vector in constraint.vectors]
    for statistic, owner in translation.statistics:
        if owner.ctype is Constraint:
            raise ModelingError(
                f"confidence= validates reliability constraints, but not the {statistic.kind} in "
                f"'{owner.name}'. Leave confidence out, or state that row as a reliability constraint."
            )
        for vector in statistic.vectors:
            if not vector.is_drawn and any(vector is other for other in validated):
                raise ModelingError(
                    f"confidence= holds out half of the data in '{vector.name}', but the {statistic.kind} in "
                    f"'{owner.name}' would fit the design to all of it. Give that a RandomVector of "
                    "other data."
                )
