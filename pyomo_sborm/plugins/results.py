"""Turns a report into the results of Pyomo's two solver interfaces."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from typing import Any

import pandas as pd
from pyomo.common.collections import Bunch, ComponentMap
from pyomo.common.config import ADVANCED_OPTION, ConfigValue
from pyomo.contrib.solver.common import solution_loader
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoDualsError, NoReducedCostsError, NoSolutionError
from pyomo.core.base import Suffix
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import results as legacy

from pyomo_sborm.algorithm.core.outcome import Ending
from pyomo_sborm.algorithm.driver import Report
from pyomo_sborm.algorithm.reporting.log import history_table
from pyomo_sborm.modeling.compiler import AuxiliaryVariable

logger = logging.getLogger("pyomo_sborm")

# The second is its name in earlier versions of Pyomo.
_Loader: Any = getattr(solution_loader, "SolutionLoader", None) or solution_loader.SolutionLoaderBase
_Legacy, _Status = legacy.TerminationCondition, legacy.SolverStatus
_COUNTS = ["outer_loops", "serious_steps", "sweeps", "limit_state_evaluations", "gradient_evaluations"]
_ENDINGS = {
    Ending.CONVERGED: (TerminationCondition.convergenceCriteriaSatisfied, _Legacy.locallyOptimal, _Status.ok),
    Ending.TARGET_UNREACHABLE: (TerminationCondition.locallyInfeasible, _Legacy.infeasible, _Status.warning),
    Ending.HOST_INFEASIBLE: (TerminationCondition.locallyInfeasible, _Legacy.infeasible, _Status.warning),
    Ending.UNBOUNDED: (TerminationCondition.unbounded, _Legacy.unbounded, _Status.warning),
    Ending.STALLED: (TerminationCondition.minStepLength, _Legacy.minStepLength, _Status.aborted),
    Ending.TIME_LIMIT: (TerminationCondition.maxTimeLimit, _Legacy.maxTimeLimit, _Status.aborted),
    Ending.ITERATION_LIMIT: (TerminationCondition.iterationLimit, _Legacy.maxIterations, _Status.aborted),
}


class Design(_Loader):
    """The solution loader. It holds a design only if that meets every constraint."""

    def __init__(self, report: Report, model: Any) -> None:
        self._report = report
        self._model = model

    def get_solution_ids(self) -> list[Any]:
        return [None] * self.get_number_of_solutions()

    def get_number_of_solutions(self) -> int:
        return int(self._report.outcome.feasible)

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        outcome = self._report.outcome
        if not outcome.feasible or outcome.x is None:
            raise NoSolutionError
        pairs = zip(self._report.translation.host.variables, (outcome.x + 0.0).tolist())
        values = ComponentMap(pair for pair in pairs if not isinstance(pair[0], AuxiliaryVariable))
        return values if vars_to_load is None else ComponentMap((v, values[v]) for v in vars_to_load)

    get_primals = get_vars  # its name in earlier versions of Pyomo

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> ComponentMap:
        """The change in the objective per unit of each bound, and of each target."""
        translation, prices = self._report.translation, self._report.outcome.sensitivities
        if prices is None or translation.problem.host.integer.any():
            raise NoDualsError
        host = translation.host
        duals = ComponentMap(zip(host.linear_rows, (host.sense * prices.linear_rows).tolist()))
        for (row, side), price in zip(host.inequalities, prices.inequalities.tolist()):
            duals[row] = duals.get(row, 0.0) + host.sense * side * price
        duals.update(
            zip((c.component for c in translation.constraints), (host.sense * prices.targets).tolist())
        )
        return duals if cons_to_load is None else ComponentMap((row, duals[row]) for row in cons_to_load)

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        raise NoReducedCostsError

    def load_vars(self, vars_to_load: Sequence[Any] | None = None) -> None:
        values = self.get_vars(vars_to_load)
        StaleFlagManager.mark_all_as_stale()
        for variable, value in values.items():
            variable.set_value(value, skip_validation=True)
        StaleFlagManager.mark_all_as_stale(delayed=True)

    def load_import_suffixes(self) -> None:
        for suffix, values in self.imports().items():
            self._model.component(suffix).clear()
            self._model.component(suffix).update(values)

    def load_solution(self) -> None:
        self.load_vars()
        self.load_import_suffixes()

    def imports(self) -> dict[str, ComponentMap]:
        """The values for the model's `dual` and `rc` Suffixes. One that must stay empty is logged."""
        found = {}
        for name, values, lack in (
            ("dual", self.get_duals, "no duals, unless a continuous model has converged"),
            ("rc", self.get_reduced_costs, "no reduced costs"),
        ):
            suffix = self._model.component(name)
            if isinstance(suffix, Suffix) and suffix.active and suffix.import_enabled():
                try:
                    found[name] = values()
                except (NoDualsError, NoReducedCostsError):
                    logger.warning("The Suffix '%s' stays empty: sborm has %s.", name, lack)
                    found[name] = ComponentMap()
        return found


def _extra_info(report: Report) -> dict[str, Any]:
    outcome, translation = report.outcome, report.translation
    sense, prices = translation.host.sense, outcome.sensitivities
    names = [constraint.function.name for constraint in translation.constraints]
    return {
        "message": report.message,
        "subsolver": report.subsolver,
        "history": history_table(outcome.history, sense),
        "starts": outcome.starts,
        "validation": outcome.validation,
        "counts": dict.fromkeys(_COUNTS, 0) | outcome.counts,
        "marginal_costs": None if prices is None else pd.Series(sense * prices.targets, names, float),
    }


def _cost(report: Report) -> float | None:
    return report.translation.host.sense * report.outcome.cost if report.outcome.feasible else None


def _bound(report: Report) -> float | None:
    bound = report.outcome.lower_bound
    return report.translation.host.sense * float(bound) if math.isfinite(bound) else None


def new_results(report: Report, model: Any) -> Any:
    outcome, results = report.outcome, Results()
    condition = _ENDINGS[outcome.ending][0]
    if condition is TerminationCondition.locallyInfeasible and outcome.is_proven:
        condition = TerminationCondition.provenInfeasible
    results.termination_condition = condition
    if outcome.feasible:
        results.solution_status = (
            SolutionStatus.optimal if outcome.ending is Ending.CONVERGED else SolutionStatus.feasible
        )
    results.incumbent_objective = _cost(report)
    results.objective_bound = _bound(report)
    results.solution_loader = Design(report, model)
    results.timing_info.wall_time = report.seconds
    for name, value in _extra_info(report).items():
        results.extra_info.declare(name, ConfigValue(visibility=ADVANCED_OPTION)).set_value(value)
    return results


def legacy_results(report: Report, model: Any, load: bool) -> Any:
    outcome, host, results = report.outcome, report.translation.host, legacy.SolverResults()
    _, condition, status = _ENDINGS[outcome.ending]
    solver, problem = results.solver, results.problem
    solver.name, solver.status, solver.wallclock_time = "sborm", status, report.seconds
    solver.termination_condition = _Legacy.optimal if report.is_global else condition
    solver.message = solver.termination_message = report.message
    problem.name, problem.sense = model.name, host.objective.sense
    problem.number_of_variables, problem.number_of_objectives = report.translation.problem.variable_count, 1
    problem.number_of_constraints = (
        len(host.linear_rows)
        + len({id(row) for row, _ in host.inequalities})
        + len(report.translation.constraints)
    )
    # Outside the container's own items, which must stay writable as JSON and YAML.
    results.__dict__["extra_info"] = Bunch(**_extra_info(report))
    attained, bound = ("upper_bound", "lower_bound")[:: host.sense]
    if _bound(report) is not None:
        setattr(problem, bound, _bound(report))
    if not outcome.feasible:
        if load:
            logger.warning("sborm loaded no design. %s", report.message)
        return results

    setattr(problem, attained, _cost(report))
    design = Design(report, model)
    if load and not hasattr(model, "solutions"):  # a block
        design.load_solution()
        return results
    _attach_solution(results, design, report)
    if load:
        model.solutions.load_from(results)
        results.solution.clear()
    return results


def _attach_solution(results: Any, design: Design, report: Report) -> None:
    solution, symbols = results.solution.add(), SymbolMap()
    statuses = legacy.SolutionStatus
    converged = statuses.optimal if report.is_global else statuses.locallyOptimal
    solution.status = converged if report.outcome.ending is Ending.CONVERGED else statuses.stoppedByLimit
    solution._cuid = False

    def enter(table: Any, prefix: str, key: str, values: Any) -> None:
        for number, (component, value) in enumerate(values):
            symbols.addSymbol(component, f"{prefix}{number}")
            table[f"{prefix}{number}"] = {key: value}

    enter(solution.objective, "o", "Value", [(report.translation.host.objective, _cost(report))])
    enter(solution.variable, "x", "Value", design.get_vars().items())
    enter(solution.constraint, "c", "Dual", design.imports().get("dual", {}).items())
    results._smap = symbols
