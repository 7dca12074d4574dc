"""A whole solve: compile the model, choose the subsolver, search, and explain the ending."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from pyomo_sborm.algorithm.core.limits import Limits
from pyomo_sborm.algorithm.core.outcome import Ending, Outcome, Stop
from pyomo_sborm.algorithm.core.problem import Translation, translate
from pyomo_sborm.algorithm.core.settings import Settings
from pyomo_sborm.algorithm.core.workload import refuse_too_many_limit_states
from pyomo_sborm.algorithm.local_search import search_from
from pyomo_sborm.algorithm.masters.pyomo_model import PyomoMaster
from pyomo_sborm.algorithm.masters.quadratic import takes_quadratic_host
from pyomo_sborm.algorithm.masters.subsolver import Subsolver
from pyomo_sborm.algorithm.masters.subsolver_choice import choose_subsolver
from pyomo_sborm.algorithm.methods import METHODS
from pyomo_sborm.algorithm.reporting.log import Log
from pyomo_sborm.algorithm.reporting.messages import ending_message, naming_undefined_functions
from pyomo_sborm.algorithm.reporting.slips import warn_of_slips
from pyomo_sborm.algorithm.reporting.small_tails import warn_of_small_tails
from pyomo_sborm.algorithm.search.job import Job
from pyomo_sborm.algorithm.strategies.adaptive.strategy import Adaptive
from pyomo_sborm.algorithm.strategies.confidence import Confidence
from pyomo_sborm.algorithm.strategies.conventional.strategy import Conventional
from pyomo_sborm.algorithm.strategies.multi_start import MultiStart
from pyomo_sborm.algorithm.strategies.recourse.strategy import Recourse
from pyomo_sborm.algorithm.strategies.run_forecast import RunForecast
from pyomo_sborm.algorithm.strategies.statistics.strategy import Statistics, refuse_confidence
from pyomo_sborm.algorithm.strategies.strategy import Solve, Strategy
from pyomo_sborm.algorithm.strategies.surrogate.strategy import Surrogates
from pyomo_sborm.algorithm.strategies.variable_targets.strategy import VariableTargets
from pyomo_sborm.errors import SubsolverError
from pyomo_sborm.evaluation.deadline import check_deadline
from pyomo_sborm.evaluation.runner import Runner
from pyomo_sborm.modeling.reliability_block import active_constraints

#: Each wraps those after it, and the last wraps one search. Those before `Recourse` see the true optima.
STRATEGIES: list[type[Strategy]] = [
    RunForecast,
    Surrogates,
    Adaptive,
    VariableTargets,
    Confidence,
    MultiStart,
    Recourse,
    Statistics,
    Conventional,
]
# Each of their searches is of the user's problem or of a relaxation, so the log may show its bound.
_KEEP_BOUNDS = (RunForecast, Statistics)

# In nonlinear variables. Beyond this, linearizing the host costs more than calling Ipopt.
_LARGEST_HOST_TO_LEAD = 100


@dataclass(frozen=True)
class Resources:
    """The options that are objects or belong to this process."""

    subsolver: Any = None
    executor: Any = None
    threads: int | None = None
    time_limit: float | None = None


@dataclass
class Report:
    translation: Translation
    outcome: Outcome
    message: str
    subsolver: str
    seconds: float

    @property
    def is_global(self) -> bool:
        return self.outcome.ending is Ending.CONVERGED and self.outcome.is_proven


def solve(
    model: Any, settings: Settings, resources: Resources, write: Callable[[str], None] | None
) -> Report:
    """Reads `model` and never changes it."""
    limits = Limits(resources.time_limit)
    method = METHODS[settings.method]
    read = partial(
        translate, model, with_kinks=method.models_kinks, with_strategies=method.models_kinks, adapts=True
    )
    constraints = active_constraints(model)
    refuse_too_many_limit_states(constraints, limits.seconds_left < math.inf)
    try:
        with limits.interrupting_after_grace():
            translation = read(constraints)
    except Stop as stop:
        message = "The time limit was reached while the limit states were being compiled."
        return Report(read([]), Outcome(stop.ending), message, "none", limits.elapsed)
    method.check_scope(translation)
    if settings.confidence is not None:
        refuse_confidence(translation)
    problem, log = translation.problem, Log(write, translation, settings, method.control)
    subsolver = _subsolver(translation, settings, resources, limits)
    with closing(_runner(resources, limits)) as runner:
        runner.note = log.note
        job = Job(problem, settings, runner, limits, observer=log.iteration if write else None)
        log.shows_bound = bool(problem.host.integer.any()) and all(
            strategy in _KEEP_BOUNDS or not strategy.applies(job) for strategy in STRATEGIES
        )
        outcome = None
        if subsolver is not None:
            is_our_choice = resources.subsolver is None and not settings.subsolver_options
            leads = is_our_choice and len(problem.host.functions.nonlinear) <= _LARGEST_HOST_TO_LEAD
            try:
                outcome = _search_on(subsolver, replace(job, leads_with_highs=leads), translation, log)
            except SubsolverError as error:
                if not is_our_choice:
                    raise
                log.note(f"{str(error).splitlines()[0]}\nStarting again on HiGHS.")
                subsolver = None
        if outcome is None:
            log.begin("HiGHS", False)
            outcome = _search(job, translation, log)
        runner.checkpoint = check_deadline
        with limits.interrupting_after_grace():
            message = outcome.message or ending_message(translation, outcome, runner, settings.has_gaps)
    with limits.interrupting_after_grace():
        warn_of_slips(model, translation, outcome, resources.executor is not None)
    warn_of_small_tails(translation, outcome)
    report = Report(translation, outcome, message, subsolver.name if subsolver else "HiGHS", limits.elapsed)
    log.end(outcome, message, report.seconds)
    return report


def _subsolver(
    translation: Translation, settings: Settings, resources: Resources, limits: Limits
) -> Subsolver | None:
    """No other solver can be given the model's own rows if they hold a statistic, so they are linearized."""
    given = "highs" if resources.subsolver is None and translation.statistics else resources.subsolver
    subsolver = choose_subsolver(given, settings.subsolver_options, translation.problem, limits)
    if subsolver is not None and translation.statistics:
        subsolver.is_nonlinear = False
    return subsolver


def _runner(resources: Resources, limits: Limits) -> Runner:
    if resources.executor is None:
        return Runner(resources.threads, limits.check_time)
    from pyomo_sborm.evaluation.remote import remote_runner

    return remote_runner(resources.executor, limits.check_time)


def _search_on(subsolver: Subsolver, job: Job, translation: Translation, log: Log) -> Outcome:
    master = partial(PyomoMaster, job.problem.host, translation.host)
    if takes_quadratic_host(subsolver.name, translation):
        log.begin(subsolver.name, True)
        try:
            return _search(replace(job, external_master=partial(master, subsolver, True)), translation, log)
        except SubsolverError as error:  # some interfaces and licences take linear models only
            log.note(f"{str(error).splitlines()[0]}\nStarting again with the quadratic terms linearized.")
    after = ", after a first search on HiGHS" if job.leads_with_highs else ""
    log.begin(subsolver.name + after, subsolver.is_nonlinear)
    return _search(replace(job, external_master=partial(master, subsolver)), translation, log)


def _search(job: Job, translation: Translation, log: Log) -> Outcome:
    solve: Solve = search_from
    strategies = []
    for strategy in reversed(STRATEGIES):
        if strategy.applies(job):
            strategies.append(solve := strategy(solve, translation, log.note))
    for each in reversed(strategies):
        each.check(job)
    with naming_undefined_functions(translation), job.limits.interrupting():
        return solve(job, job.problem.default_start())
