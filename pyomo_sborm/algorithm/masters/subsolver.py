"""Chooses, finds and calls the Pyomo solver of the master problems."""

from __future__ import annotations

import math
import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from pyomo.common.log import LoggingIntercept
from pyomo.common.tempfiles import TempfileManager
from pyomo.contrib.appsi.base import LegacySolverInterface
from pyomo.contrib.appsi.base import Solver as AppsiSolver
from pyomo.contrib.solver.common.base import LegacySolverWrapper, SolverBase
from pyomo.contrib.solver.common.results import legacy_termination_condition_map
from pyomo.contrib.solver.common.util import NoDualsError
from pyomo.opt import SolverFactory, TerminationCondition
from pyomo.solvers.plugins.solvers.IPOPT import IPOPT
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from pyomo_sborm.algorithm.core.limits import Limits
from pyomo_sborm.algorithm.core.problem import Problem
from pyomo_sborm.algorithm.masters.master import Status
from pyomo_sborm.errors import ModelingError, SubsolverError
from pyomo_sborm.modeling.shared_state import calling_pyomo

# Pyomo cannot ask a solver what it handles. These take nonlinear rows in part or not at all.
_LINEAR_SOLVERS = ("highs", "glpk", "cbc", "cplex", "gurobi", "xpress", "mosek", "cuopt", "sas", "copt")
# The gap is the complementarity times the number of rows, and there is a row for each active sample.
_IPOPT_OPTIONS = {
    "tol": 1e-9,
    "compl_inf_tol": 1e-11,
    "bound_relax_factor": 1e-11,
    "mu_strategy": "adaptive",
}
# The rounds of cuts grow with the variables, and each round may start a process.
_MOST_VARIABLES_FOR_CUTS = 10
_STATUS = {
    TerminationCondition.optimal: Status.OPTIMAL,
    TerminationCondition.locallyOptimal: Status.OPTIMAL,
    TerminationCondition.globallyOptimal: Status.OPTIMAL,
    TerminationCondition.feasible: Status.OPTIMAL,  # GLPK's word for a solution within its mipgap
    TerminationCondition.infeasible: Status.INFEASIBLE,
    TerminationCondition.unbounded: Status.UNBOUNDED,
    TerminationCondition.infeasibleOrUnbounded: Status.UNBOUNDED,
}
# Pyomo does not read these in GLPK's log.
_GLPK_ENDINGS = {
    "LP HAS UNBOUNDED PRIMAL SOLUTION": TerminationCondition.unbounded,
    "LP HAS NO PRIMAL FEASIBLE SOLUTION": TerminationCondition.infeasible,
}


def find_ipopt() -> str | None:
    """On PATH, or where `idaes get-extensions` puts it."""
    if data := os.environ.get("IDAES_DATA"):
        idaes = Path(data)
    elif os.name == "nt":
        idaes = Path(os.environ.get("LOCALAPPDATA", ""), "idaes")
    else:
        idaes = Path(os.path.expanduser("~"), ".idaes")
    return shutil.which("ipopt") or shutil.which("ipopt", path=idaes / "bin")


class _Ipopt(IPOPT):
    """Also finds the shared libraries that IDAES puts beside the executable."""

    def create_command_line(self, executable: str, problem_files: Any) -> Any:
        command = super().create_command_line(executable, problem_files)
        for variable in ("LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH"):
            folders = [command.env.get(variable), os.path.dirname(executable)]
            command.env[variable] = os.pathsep.join(filter(None, folders))
        return command


class Subsolver:
    def __init__(
        self, solver: Any, name: str, options: Mapping[str, Any], limits: Limits, width: int
    ) -> None:
        """`width` is the most variables in the limit states of one constraint."""
        self.name = name
        self.is_ipopt = "ipopt" in name.lower()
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
        defaults: Mapping[str, Any] = _IPOPT_OPTIONS if self.is_ipopt else {}
        if "highs" in name.lower():
            defaults = {"output_flag": False}  # Pyomo lets it print while it updates the model
        own = solver.config.solver_options.value() if self._is_new else getattr(solver, "options", {})
        self._options = {**defaults, **own, **options}
        self._limits = limits

    def solve(self, model: Any) -> tuple[Status, float]:
        """Solve `model`, and load the solution if it is optimal. Also gives the gap to the solver's bound."""
        # Pyomo logs a solver's output when it crashes; that belongs in the error.
        with calling_pyomo(), _removing_temporary_files(), LoggingIntercept(module="pyomo.opt") as log:
            self._limits.check_time()
            try:
                interface = self._new_interface if self._is_new else self._legacy_interface
                condition, message, bounds = interface(model)
            except Exception as error:
                self._limits.check_time()
                raise self._failure(f"{type(error).__name__}: {error}\n{log.getvalue()[-2000:]}") from error
        if condition not in _STATUS:
            self._limits.check_time()
            raise self._failure(f"{condition}: {message}")
        if condition == TerminationCondition.feasible:
            return Status.OPTIMAL, math.inf
        lower, upper = (math.nan if bound is None else float(bound) for bound in bounds)
        return _STATUS[condition], max(0.0, upper - lower) if math.isfinite(upper - lower) else math.inf

    def _failure(self, said: str) -> SubsolverError:
        return SubsolverError(
            f"The subsolver '{self.name}' failed on a master problem. It said: {said.strip()}\n"
            "Check subsolver_options, or use subsolver='highs', which linearizes nonlinear rows."
        )

    def _legacy_interface(self, model: Any) -> tuple[Any, str, tuple[Any, Any]]:
        keywords: dict[str, Any] = {"options": self._options} if self._options else {}
        if math.isfinite(seconds := self._limits.seconds_left):
            keywords["timelimit"] = math.ceil(seconds)
        if isinstance(self._solver, PersistentSolver):
            self._solver.set_instance(model)
        results = self._solver.solve(model, load_solutions=False, **keywords)
        condition = results.solver.termination_condition
        if condition == TerminationCondition.other:
            log = getattr(self._solver, "_log", None) or ""
            condition = next((meant for said, meant in _GLPK_ENDINGS.items() if said in log), condition)
        if _STATUS.get(condition) is Status.OPTIMAL:
            model.solutions.load_from(results)
        message = str(results.solver.message).replace("\\x3a", ":")
        return condition, message, (results.problem.lower_bound, results.problem.upper_bound)

    def _new_interface(self, model: Any) -> tuple[Any, str, tuple[Any, Any]]:
        seconds = self._limits.seconds_left
        solver: Any = super(LegacySolverWrapper, self._solver) if self._is_wrapped else self._solver
        results = solver.solve(
            model,
            load_solutions=False,
            raise_exception_on_nonoptimal_result=False,
            solver_options=self._options,
            **({"time_limit": seconds} if math.isfinite(seconds) else {}),
        )
        condition = legacy_termination_condition_map.get(results.termination_condition)
        if _STATUS.get(condition) is Status.OPTIMAL:
            results.solution_loader.load_vars()
            if model.component("dual") is not None:
                with suppress(NoDualsError, NotImplementedError):
                    model.dual.update(results.solution_loader.get_duals())
        message = f"{results.termination_condition}\n{(results.solver_log or '')[-2000:]}"
        return condition, message, (results.objective_bound, results.incumbent_objective)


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


def choose_subsolver(
    given: Any, options: Mapping[str, Any], problem: Problem, limits: Limits
) -> Subsolver | None:
    """None stands for HiGHS, which is called directly."""
    has_integers = problem.host.integer.any()
    if given is None:
        given = (
            "ipopt"
            if problem.has_nonlinear_rows
            and not (problem.host.functions.has_kinks or problem.kinks)
            and not has_integers
            and find_ipopt()
            else "highs"
        )
    if given == "highs":
        return None
    if given == "ipopt":
        if (executable := find_ipopt()) is None:
            raise SubsolverError(
                "The subsolver 'ipopt' was not found on PATH or in IDAES's folder. Install this package's "
                "'ipopt' extra (pip install idaes-pse) and run `idaes get-extensions`, or use "
                "subsolver='highs', which linearizes nonlinear rows."
            )
        with calling_pyomo():
            solver = _Ipopt(executable=executable)
    else:
        with calling_pyomo(), LoggingIntercept(module="pyomo"):
            solver = SolverFactory(given) if isinstance(given, str) else given
    name = given if isinstance(given, str) else str(getattr(solver, "name", type(solver).__name__))
    if name == "sborm":
        raise ModelingError("sborm cannot be the subsolver of itself. Leave subsolver out to use HiGHS.")
    if not _is_available(solver):
        raise SubsolverError(
            f"The subsolver '{name}' is not available. Install it and put it on PATH (`pyomo help --solvers` "
            "lists what Pyomo finds), or leave subsolver out to use HiGHS."
        )
    width = max((len(program.variables) for program in problem.programs), default=0)
    subsolver = Subsolver(solver, name, options, limits, width)
    subsolver.is_nonlinear &= not problem.kinks  # the model's own rows know nothing of the kinks' variables
    if subsolver.is_ipopt and has_integers:
        raise ModelingError(
            "Ipopt cannot handle this model's integer variables. Leave subsolver out to use HiGHS."
        )
    return subsolver


def _is_available(solver: Any) -> bool:
    try:
        with calling_pyomo():
            return bool(solver.available()) if hasattr(solver, "available") else True
    except Exception:  # Pyomo's solvers say no with errors of several kinds
        return False
