"""Each subsolver's names for its limit and gaps, our options for it, and what Pyomo misses in its log."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from pyomo.opt import TerminationCondition


class Dialect(NamedTuple):
    """The spellings of each option. The first is the one to use."""

    seconds: tuple[str, ...] = ()
    rel_gap: tuple[str, ...] = ()
    abs_gap: tuple[str, ...] = ()


DIALECTS = {
    "highs": Dialect(("time_limit",), ("mip_rel_gap",), ("mip_abs_gap",)),
    "gurobi": Dialect(("TimeLimit",), ("MIPGap",), ("MIPGapAbs",)),
    "cplex": Dialect(
        ("timelimit",), ("mip_tolerances_mipgap", "mipgap"), ("mip_tolerances_absmipgap", "absmipgap")
    ),
    "cbc": Dialect(("sec", "seconds"), ("ratio", "ratioGap"), ("allow", "allowableGap")),
    "glpk": Dialect(("tmlim",), ("mipgap",)),
    "ipopt": Dialect(("max_cpu_time",)),
}
DEFAULT_OPTIONS: dict[str, dict[str, Any]] = {
    # The gap is the complementarity times the number of rows, and there is a row for each active sample.
    "ipopt": {"tol": 1e-9, "compl_inf_tol": 1e-11, "bound_relax_factor": 1e-11, "mu_strategy": "adaptive"},
    # Pyomo lets it print while it updates the model.
    "highs": {"output_flag": False},
    # By default it counts CPU time, and passes over gains below 1e-5.
    "cbc": {"timeMode": "elapsed", "increment": 1e-9},
}
# Pyomo does not read these in GLPK's log.
GLPK_ENDINGS = {
    "LP HAS UNBOUNDED PRIMAL SOLUTION": TerminationCondition.unbounded,
    "LP HAS NO PRIMAL FEASIBLE SOLUTION": TerminationCondition.infeasible,
}
_NUMBER = r"([-+]?\d[\d.]*(?:e[-+]?\d+)?)"


def spelled(options: Mapping[str, Any], spellings: tuple[str, ...]) -> list[str]:
    """The names among `options` that are one of these."""

    def plain(name: str) -> str:
        return re.sub("[_ ]", "", str(name)).lower()

    return [name for name in options if plain(name) in map(plain, spellings)]


def _gap_in_cbc_log(log: str) -> float:
    """Pyomo gives the root's bound, or after a stop at the gap sometimes a copy of the objective."""
    partial = re.findall(rf"Partial search - best objective {_NUMBER} \(best possible {_NUMBER}\)", log)
    gaps = [float(best) - float(bound) for best, bound in partial]
    gaps += map(float, re.findall(f"Exiting as integer gap of {_NUMBER}", log))
    is_closed = re.search(r"Result - Optimal solution found\s*$", log, re.MULTILINE)
    return max(gaps, default=0.0 if is_closed else math.inf)


def _gap_in_glpk_log(log: str) -> float:
    """Pyomo gives no bound unless the search was complete."""
    if "INTEGER OPTIMAL SOLUTION FOUND" in log:
        return 0.0
    progress = re.findall(rf"(?:mip =|>>>>>) +{_NUMBER} >= +{_NUMBER}", log)
    return float(progress[-1][0]) - float(progress[-1][1]) if progress else math.inf


GAP_READERS = {"cbc": _gap_in_cbc_log, "glpk": _gap_in_glpk_log}
