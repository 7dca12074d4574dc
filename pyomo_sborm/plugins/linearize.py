"""TransformationFactory('sborm.linearize')."""

from __future__ import annotations

from contextlib import closing
from typing import Any

import numpy as np
from pyomo.common.config import ConfigDict, ConfigValue
from pyomo.core.base import Constraint, Objective, Param, TransformationFactory

from pyomo_sborm.algorithm.core.limits import Limits
from pyomo_sborm.algorithm.core.problem import Translation, translate
from pyomo_sborm.algorithm.core.settings import Settings
from pyomo_sborm.algorithm.masters.block_writer import BlockWriter, finite_or_none, weighted_sum
from pyomo_sborm.algorithm.reporting.messages import host_infeasible_message, naming_undefined_functions
from pyomo_sborm.algorithm.search.job import Job
from pyomo_sborm.algorithm.search.state import Search
from pyomo_sborm.algorithm.subproblem.subproblem import INITIAL_PENALTY, INITIAL_RADIUS, Subproblem
from pyomo_sborm.errors import ModelingError
from pyomo_sborm.evaluation.runner import Runner
from pyomo_sborm.modeling.reliability_block import ReliabilityBlock
from pyomo_sborm.plugins.config import number
from pyomo_sborm.plugins.reversible import ReversibleTransformation


@TransformationFactory.register("sborm.linearize", doc="S-BORM's penalized, linearized subproblem")
class Linearize(ReversibleTransformation):
    """Writes the subproblem that the solver would solve first, as a linear model in the user's variables."""

    NAME = "sborm.linearize"
    BLOCK_NAME = "sborm_subproblem"
    CONFIG = ConfigDict()
    CONFIG.declare("penalty", ConfigValue(INITIAL_PENALTY, number(0), "Of each scaled violation."))
    CONFIG.declare("radius", ConfigValue(INITIAL_RADIUS, number(0), "Of the scaled trust region."))
    CONFIG.declare("active_ratio", ConfigValue(Settings().active_ratio, number(1, inclusive=True), "Omega."))

    def _replacement(
        self, model: Any, constraints: list[ReliabilityBlock], config: Any
    ) -> tuple[Any, list[Any]]:
        translation = translate(model, constraints)
        problem, host = translation.problem, translation.host
        with closing(Runner()) as runner, naming_undefined_functions(translation):
            job = Job(problem, Settings(active_ratio=config.active_ratio), runner, Limits())
            search = Search(job, problem.default_start())
            if (center := search.begin()) is None:
                raise ModelingError(host_infeasible_message(translation, None))
        writer = BlockWriter(host.variables, len(host.linear_rows))
        subproblem = Subproblem(problem, writer, search.scaling)
        subproblem.penalties[:] = config.penalty
        subproblem.move_to(center, search.convex_models(center), write_out=True)
        subproblem.add_curvature(np.zeros(subproblem.count), config.radius, search.settings.cost_tolerance)
        subproblem.restrict(config.radius)
        nonlinear_rows = {id(row): row for row, _ in host.inequalities}
        return _finished(writer, subproblem, translation), [
            *constraints,
            host.objective,
            *nonlinear_rows.values(),
        ]


def _finished(writer: BlockWriter, subproblem: Subproblem, translation: Translation) -> Any:
    """Add the center, the trust region, and the objective in the user's units and sense."""
    block, host, center = writer.block, translation.host, subproblem.center
    restrained = {host.variables[i].name: i for i in np.flatnonzero(subproblem.restrained)}
    linearized = {
        host.variables[i].name: i for i in np.flatnonzero(subproblem.problem.in_limit_states)
    } | restrained
    block.center = Param(
        list(linearized), initialize={name: float(center.x[i]) for name, i in linearized.items()}
    )
    block.trust_region = Constraint(list(restrained))
    for name, i in restrained.items():
        block.trust_region[name] = (
            finite_or_none(writer.lower[i]),
            host.variables[i],
            finite_or_none(writer.upper[i]),
        )
    penalized = weighted_sum(host.sense * subproblem.cost_unit * writer.costs, writer.columns)
    block.objective = Objective(
        expr=penalized + host.sense * float(center.functions[-1]), sense=host.objective.sense
    )
    return block
