"""Calls the Pyomo solver of the master problems, through any of Pyomo's interfaces."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from pyomo.common.log import LoggingIntercept
from pyomo.common.tempfiles import TempfileManager
from pyomo.contrib.appsi.base import LegacySolverInterface
from pyomo.contrib.appsi.base import Solver as AppsiSolver
from pyomo.contrib.solver.common.base import LegacySolverWrapper, SolverBase
from pyomo.contrib.solver.common.results import legacy_termination_condition_map
from pyomo.contrib.solver.common.util import NoDualsError
from pyomo.opt import SolverStatus, TerminationCondition
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from pyomo_sborm.algorithm.core.limits import Limits
from pyomo_sborm.algorithm.masters.dialects import (
    DEFAULT_OPTIONS,
    DIALECTS,
    GAP_READERS,
    GLPK_ENDINGS,
    Dialect,
    spelled,
)
from pyomo_sborm.algorithm.masters.master import SHARE_OF_TIME, MasterFailure, Status
from pyomo_sborm.errors import SubsolverError
from pyomo_sborm.modeling.shared_state import calling_pyomo

# Pyomo cannot ask a solver what it handles. These take nonlinear rows in part or not at all.
_LINEAR_SOLVERS = ("highs", "glpk", "cbc", "cplex", "gurobi", "xpress", "mosek", "cuopt", "sas", "copt")
# The rounds of cuts grow with the variables, and each round may start a process.
_MOST_VARIABLES_FOR_CUTS = 10
_STATUS = {
    TerminationCondition.optimal: Status.OPTIMAL,
    TerminationCondition.locallyOptimal: Status.OPTIMAL,
    TerminationCondition.globallyOptimal: Status.OPTIMAL,
    TerminationCondition.infeasible: Status.INFEASIBLE,
    TerminationCondition.unbounded: Status.UNBOUNDED,
    TerminationCondition.infeasibleOrUnbounded: Status.UNBOUNDED,
}
_AT_A_LIMIT = (
    TerminationCondition.maxEvaluations,
    TerminationCondition.maxIterations,
    TerminationCondition.intermediateNonInteger,
    TerminationCondition.other,
)


class IntegerProgram(NamedTuple):
    """What is asked of a master with integers. A gap of None is the solver's own."""

    rel_gap: float | None = None
    abs_gap: float | None = None
    #: Whether the variables' values are a solution.
    has_incumbent: bool = False


class Answer(NamedTuple):
    status: Status
    #: From the objective down to the solver's bound.
    gap: float = math.inf
    is_unfinished: bool = False


class _Reply(NamedTuple):
    condition: Any
    message: str
    gap: float
    is_loaded: bool


class Subsolver:
    def __init__(
        self, solver: Any, name: str, options: Mapping[str, Any], limits: Limits, width: int
    ) -> None:
        """`width` is the most variables in the limit states of one constraint."""
        self.name = name
        self._family = next((family for family in DIALECTS if family in name.lower()), "")
        self._dialect = DIALECTS.get(self._family, Dialect())
        self.is_ipopt = self._family == "ipopt"
        #: Whether a failure must end the search, so that the caller can start again with another solver.
        self.is_replaceable = False
        #: Whether a time limit has stopped an integer program.
        self.was_cut_short = False
        self._has_answered = False
        self.is_nonlinear = not any(known in name.lower() for known in _LINEAR_SOLVERS)
        self._solver = solver = _with_legacy_interface(solver) if isinstance(solver, AppsiSolver) else solver
        # Pyomo's wrapper of a new solver would keep our options in the user's object, so go beneath it.
        self._is_wrapped = type(solver).solve is LegacySolverWrapper.solve
        self._is_new = self._is_wrapped or (
            isinstance(solver, SolverBase) and not isinstance(solver, LegacySolverWrapper)
        )
        is_incremental = not self.is_nonlinear and hasattr(solver, "update")
        #: Whether several small solves, a cut at a time, beat one with a row for every active sample.
        self.prefers_cuts = is_incremental or width <= _MOST_VARIABLES_FOR_CUTS
        own = solver.config.solver_options.value() if self._is_new else getattr(solver, "options", {})
        self._options = {**DEFAULT_OPTIONS.get(self._family, {}), **own, **options}
        self._limits = limits

    def solve(self, model: Any, program: IntegerProgram | None = None) -> Answer:
        """Solve `model` and load the solution. If a limit stops an integer `program`, that is its best."""
        # Pyomo logs a solver's output when it crashes; that belongs in the error.
        with calling_pyomo(), _removing_temporary_files(), LoggingIntercept(module="pyomo") as log:
            self._limits.check_time()
            if program is not None and self.was_cut_short:
                self._limits.expire()
            seconds, began = self._seconds(program), time.perf_counter()
            try:
                interface = self._new_interface if self._is_new else self._legacy_interface
                reply = interface(model, program, seconds)
            except Exception as error:
                if time.perf_counter() - began >= seconds:  # Pyomo kills a solver that is late
                    self._limits.expire()
                said = f"{type(error).__name__}: {error}\n{log.getvalue()[-2000:]}"
                raise SubsolverError(self._failure(said)) from error
        status = _STATUS.get(reply.condition)
        # CBC can call a model infeasible when its time is up.
        is_late = (
            reply.condition == TerminationCondition.maxTimeLimit or time.perf_counter() - began >= seconds
        )
        if is_late and status is not Status.OPTIMAL:
            if not reply.is_loaded:
                self._limits.expire()
            self.was_cut_short = True
        if status is None and not reply.is_loaded:
            # One that has solved other masters is set up well, and the search can do without this one.
            is_sound = self._has_answered or (program is not None and reply.condition in _AT_A_LIMIT)
            kind = MasterFailure if is_sound and not self.is_replaceable else SubsolverError
            raise kind(self._failure(f"{reply.condition}: {reply.message}"))
        self._has_answered = True
        gap = math.inf if reply.condition == TerminationCondition.error else reply.gap
        return Answer(status or Status.OPTIMAL, gap, status is None)

    def _failure(self, said: str) -> str:
        return (
            f"The subsolver '{self.name}' failed on a master problem. It said: {said.strip()}\n"
            "Check subsolver_options, or use subsolver='highs', which linearizes nonlinear rows."
        )

    def _seconds(self, program: IntegerProgram | None) -> float:
        own = (float(self._options[name]) for name in spelled(self._options, self._dialect.seconds))
        seconds = min([self._limits.seconds_left * (1 if program is None else SHARE_OF_TIME), *own])
        return max(1, math.floor(seconds)) if self._family == "glpk" and seconds < math.inf else seconds

    def _options_for(self, program: IntegerProgram | None, seconds: float) -> dict[str, Any]:
        options, dialect = dict(self._options), self._dialect
        highs = getattr(self._solver, "_solver_model", None) if self._family == "highs" else None
        if highs is not None and program is None:  # the simplex clock runs on across calls
            seconds += highs.getRunTime()
        values = seconds if seconds < math.inf else None, *(program or IntegerProgram())[:2]
        for spellings, value in zip(dialect, values):
            if spellings and value is not None:
                options.update(dict.fromkeys(spelled(options, spellings) or spellings[:1], value))
        return options

    def _legacy_interface(self, model: Any, program: IntegerProgram | None, seconds: float) -> _Reply:
        solver, options = self._solver, self._options_for(program, seconds)
        keywords: dict[str, Any] = {"options": options} if options else {}
        if seconds < math.inf:
            # Pyomo kills a process a second after this. Most solvers have the true limit as an option.
            is_told = self._family not in ("", "glpk") and self._limits.seconds_left < math.inf
            keywords["timelimit"] = math.ceil(self._limits.seconds_left if is_told else seconds)
        if program is not None and program.has_incumbent and self._family in ("gurobi", "cplex"):
            keywords["warmstart"] = True
        if isinstance(solver, PersistentSolver):
            solver.set_instance(model)
        results = solver.solve(model, load_solutions=False, **keywords)
        condition, problem = results.solver.termination_condition, results.problem
        log = getattr(solver, "_log", None) or ""
        if condition == TerminationCondition.other:
            condition = next((meant for said, meant in GLPK_ENDINGS.items() if said in log), condition)
        if condition == TerminationCondition.error and self._family == "cplex" and _cplex_hit_a_limit(solver):
            condition = TerminationCondition.maxEvaluations
        has_values = len(results.solution) > 0 and len(results.solution(0).variable) > 0
        if is_loaded := _is_usable(condition, program, has_values):
            results.solver.status = SolverStatus.ok  # Pyomo refuses to load after some limits
            model.solutions.load_from(results)
        gap = _gap(problem.lower_bound, problem.upper_bound)
        if log and self._family in GAP_READERS:
            gap = GAP_READERS[self._family](log)
        elif condition == TerminationCondition.feasible:
            gap = math.inf
        return _Reply(condition, str(results.solver.message).replace("\\x3a", ":"), gap, is_loaded)

    def _new_interface(self, model: Any, program: IntegerProgram | None, seconds: float) -> _Reply:
        solver: Any = super(LegacySolverWrapper, self._solver) if self._is_wrapped else self._solver
        standard: dict[str, Any] = {"time_limit": seconds if seconds < math.inf else None}
        if program is not None:
            standard |= {"rel_gap": program.rel_gap, "abs_gap": program.abs_gap}
            standard["warmstart_discrete_vars"] = program.has_incumbent
        results = solver.solve(
            model,
            load_solutions=False,
            raise_exception_on_nonoptimal_result=False,
            solver_options=self._options_for(program, seconds),
            **{
                name: value
                for name, value in standard.items()
                if value is not None and name in self._solver.config
            },
        )
        condition = legacy_termination_condition_map.get(results.termination_condition)
        if is_loaded := _is_usable(condition, program, results.incumbent_objective is not None):
            results.solution_loader.load_vars()
            if model.component("dual") is not None:
                with suppress(NoDualsError, NotImplementedError):
                    model.dual.update(results.solution_loader.get_duals())
        message = f"{results.termination_condition}\n{(results.solver_log or '')[-2000:]}"
        return _Reply(
            condition, message, _gap(results.objective_bound, results.incumbent_objective), is_loaded
        )


def _cplex_hit_a_limit(solver: Any) -> bool:
    """Pyomo calls most of them errors."""
    cplex = getattr(solver, "_solver_model", None)
    return cplex is not None and "limit" in cplex.solution.get_status_string()


def _is_usable(condition: Any, program: IntegerProgram | None, has_values: bool) -> bool:
    if condition in _STATUS:
        return _STATUS[condition] is Status.OPTIMAL
    if program is None:
        return condition == TerminationCondition.feasible
    return has_values and condition != TerminationCondition.intermediateNonInteger


def _gap(lower: Any, upper: Any) -> float:
    gap = math.nan if lower is None or upper is None else float(upper) - float(lower)
    return max(0.0, gap) if math.isfinite(gap) else math.inf


@contextmanager
def _removing_temporary_files() -> Iterator[None]:
    """Pyomo's solvers leave their context of temporary files open when they fail or are interrupted."""
    contexts = TempfileManager._context_stack
    depth = len(contexts)
    try:
        yield
    finally:
        while len(contexts) > depth:
            TempfileManager.pop(remove=True)


def _with_legacy_interface(solver: Any) -> Any:
    if isinstance(solver, LegacySolverInterface):
        return solver
    twin: Any = object.__new__(type(type(solver).__name__, (LegacySolverInterface, type(solver)), {}))
    vars(twin).update(vars(solver))
    return twin
