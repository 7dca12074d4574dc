"""Searches with the systems that bound expectations and superquantiles, which other strategies never see."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace

from pyomo.core.base import Constraint

from pyomo_sborm.algorithm.core.outcome import Ending, Outcome, Stop
from pyomo_sborm.algorithm.core.point import NO_SAMPLES
from pyomo_sborm.algorithm.core.problem import Problem, Translation
from pyomo_sborm.algorithm.search.job import Job
from pyomo_sborm.algorithm.strategies.strategy import Solve, Strategy
from pyomo_sborm.arrays import Floats
from pyomo_sborm.errors import ModelingError
from pyomo_sborm.evaluation.deadline import Deadline, keeping
from pyomo_sborm.evaluation.runner import Runner
from pyomo_sborm.evaluation.system import UndefinedSample
from pyomo_sborm.modeling.sampled_statistic import figure


class Statistics(Strategy):
    """The start and the outcome have each statistic's variable at its true value."""

    def __init__(self, inner: Solve, translation: Translation, note: Callable[[str], None]) -> None:
        self.inner = inner  # and no Pyomo component, since `MultiStart` sends this to workers

    @staticmethod
    def applies(job: Job) -> bool:
        return bool(job.problem.epigraphs)

    def __call__(self, job: Job, start: Floats) -> Outcome:
        problem, count = job.problem, len(job.problem.systems)
        try:
            start = _tightened(problem, start.clip(problem.host.lower, problem.host.upper), job.runner)
        except UndefinedSample:
            pass  # the search first moves the start onto the rows, where it may be defined
        except Stop as stop:
            return Outcome(stop.ending)
        whole = replace(
            problem,
            systems=problem.all_systems,
            targets=[*problem.targets, *(epigraph.tail for epigraph in problem.epigraphs)],
            epigraphs=(),
        )
        outcome = self.inner(replace(job, problem=whole), start)
        outcome.tail_sizes = outcome.tail_sizes[:count]
        if (prices := outcome.sensitivities) is not None:
            outcome.sensitivities = prices._replace(
                targets=prices.targets[:count], prices=prices.prices[:count]
            )
        if outcome.x is None:
            return outcome
        # The true objective is owed even after the time limit.
        with keeping(Deadline(lambda: math.inf, job.limits.expire)), closing(Runner()) as unhurried:
            x = _tightened(
                problem, outcome.x, unhurried if job.limits.seconds_left < math.inf else job.runner
            )
        if outcome.ending is Ending.TARGET_UNREACHABLE:
            outcome.detail = _unreachable(problem, outcome.x, x)
        if outcome.feasible:
            host = problem.host
            cost = float(host.linear_cost @ x + host.functions.values(x, NO_SAMPLES)[-1, 0])
            outcome.x, outcome.cost, outcome.lower_bound = x, cost, min(outcome.lower_bound, cost)
        return outcome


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
