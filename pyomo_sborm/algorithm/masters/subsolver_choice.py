"""Chooses and finds the Pyomo solver of the master problems."""

from __future__ import annotations

import copy
import os
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pyomo.common.fileutils import Executable
from pyomo.common.log import LoggingIntercept
from pyomo.opt import SolverFactory
from pyomo.solvers.plugins.solvers.IPOPT import IPOPT

from pyomo_sborm.algorithm.core.limits import Limits
from pyomo_sborm.algorithm.core.problem import Problem
from pyomo_sborm.algorithm.masters.subsolver import Subsolver
from pyomo_sborm.errors import ModelingError, SubsolverError
from pyomo_sborm.modeling.shared_state import calling_pyomo


def choose_subsolver(
    given: Any, options: Mapping[str, Any], problem: Problem, limits: Limits
) -> Subsolver | None:
    """None stands for HiGHS, which is called directly."""
    has_integers = problem.host.integer.any()
    is_replaceable = given is None and not options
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
                "The subsolver 'ipopt' was not found on PATH or in Pyomo's or IDAES's folder. Install "
                "this package's 'ipopt' extra (pip install idaes-pse) and run `idaes get-extensions`, "
                "or use subsolver='highs', which linearizes nonlinear rows."
            )
        with calling_pyomo():
            solver = _Ipopt(executable=executable)
    else:
        with calling_pyomo(), LoggingIntercept(module="pyomo"):
            solver = SolverFactory(given) if isinstance(given, str) else given
            if given == "cplex" and not _is_available(solver):  # the wheel has no executable
                solver = SolverFactory("cplex_direct")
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
    subsolver.is_replaceable = is_replaceable
    subsolver.is_nonlinear &= not problem.kinks  # the model's own rows know nothing of the kinks' variables
    if subsolver.is_ipopt and has_integers:
        raise ModelingError(
            "Ipopt cannot handle this model's integer variables or special ordered sets. "
            "Leave subsolver out to use HiGHS."
        )
    return subsolver


def _is_available(solver: Any) -> bool:
    try:
        with calling_pyomo():
            return bool(solver.available()) if hasattr(solver, "available") else True
    except Exception:  # Pyomo's solvers say no with errors of several kinds
        return False


def find_ipopt() -> str | None:
    """Where Pyomo would look, or where `idaes get-extensions` puts it."""
    if data := os.environ.get("IDAES_DATA"):
        idaes = Path(data)
    elif os.name == "nt":
        idaes = Path(os.environ.get("LOCALAPPDATA", ""), "idaes")
    else:
        idaes = Path(os.path.expanduser("~"), ".idaes")
    entry = copy.copy(Executable("ipopt"))  # Pyomo remembers its last search, and PATH may have changed
    entry.rehash()
    found = entry.path() if entry.available() else None
    return found or shutil.which("ipopt", path=idaes / "bin")


class _Ipopt(IPOPT):
    """Also finds the shared libraries that IDAES puts beside the executable."""

    def create_command_line(self, executable: str, problem_files: Any) -> Any:
        command = super().create_command_line(executable, problem_files)
        for variable in ("LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH"):
            folders = [command.env.get(variable), os.path.dirname(executable)]
            command.env[variable] = os.pathsep.join(filter(None, folders))
        return command
