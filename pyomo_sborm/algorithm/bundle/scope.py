"""Refuses the models that the published method does not cover."""

from __future__ import annotations

from typing import NoReturn

from pyomo_sborm.algorithm.bundle.cut_set_table import MOST_CUT_SETS, cut_set_table
from pyomo_sborm.algorithm.core.problem import Translation
from pyomo_sborm.errors import ModelingError

# The QPs are dense, and each iteration of the bundle method solves one.
_MOST_VARIABLES = 200
_MOST_ROWS = 2000


def check_scope(translation: Translation) -> None:
    problem, components = translation.problem, translation.host
    host = problem.host
    if host.integer.any():
        variable = components.variables[host.integer.argmax()]
        _refuse(f"takes continuous variables only, and '{variable.name}' is discrete")
    if components.inequalities:
        _refuse(f"takes linear constraints only, and '{components.inequalities[0][0].name}' is nonlinear")
    if (size := len(host.lower) + len(problem.systems)) > _MOST_VARIABLES:
        _refuse(
            f"solves dense QPs in at most {_MOST_VARIABLES} variables, counting one for each reliability "
            f"constraint, and this model has {size:,}"
        )
    if len(host.row_lower) > _MOST_ROWS:
        _refuse(
            f"solves dense QPs with at most {_MOST_ROWS:,} rows, and this model has {len(host.row_lower):,}"
        )
    for system in problem.systems:
        try:
            cut_set_table(system.function.circuit)
        except ModelingError:
            _refuse(
                f"lists the minimal cut-sets, at most {MOST_CUT_SETS:,}, and those of "
                f"'{system.function.name}' are too many or too intricate"
            )


def _refuse(reason: str) -> NoReturn:
    raise ModelingError(
        f"method='proximal_bundle' {reason}. Use the default, method='trust_region', which has no such limit."
    ) from None
