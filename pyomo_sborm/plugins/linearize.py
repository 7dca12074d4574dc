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
from pyomo_sborm.algorithm.methods import first_subproblem
from pyomo_sborm.algorithm.reporting.messages import host_infeasible_message, naming_undefined_functions
from pyomo_sborm.algorithm.search.job import Job
from pyomo_sborm.algorithm.search.state import Search
from pyomo_sborm.algorithm.subproblem.subproblem import PENALTY, Subproblem
from pyomo_sborm.algorithm.trust_region.parameters import TrustRegionParameters
from pyomo_sborm.errors import ModelingError
from pyomo_sborm.evaluation.runner import Runner
from pyomo_sborm.modeling.reliability_block import ReliabilityBlock
from pyomo_sborm.plugins.config import number
from pyomo_sborm.plugins.reversible import ReversibleTransformation


@TransformationFactory.register("sborm.linearize", doc="S-BORM's penalized, linearized subproblem")
class Linearize(ReversibleTransformation):
    """Writes the subproblem that the solver would solve first, as a linear model in the user's variables.

    It is centered on the variables' values. Integers are free if all functions are linear. Otherwise they are
    held at their values, as in the solver's first steps.

    Args:
        penalty: Of each scaled violation of a target. Nonlinear rows get 100 times as much.
        radius: Of the trust region, relative to the size of each variable that enters nonlinearly.
        active_ratio: The samples that are linearized, as a multiple of the tail, as for the solver.
        targets: The reliability constraints to replace, or blocks that hold them. By default, all.
        reverse: The token that `apply_to` returned, to undo the transformation.

    Examples:
        >>> import pyomo.environ as pyo
        >>> from pyomo_sborm import BufferedReliabilityConstraint, RandomVector
        >>> m = pyo.ConcreteModel()
        >>> m.x = pyo.Var(bounds=(0, 10))
        >>> m.cost = pyo.Objective(expr=m.x)
        >>> m.v = RandomVector({"load": [1.0, 2.0, 3.0, 5.0]})
        >>> m.safe = BufferedReliabilityConstraint(limit_states=m.v["load"] - m.x, target=0.5)
        >>> linear = pyo.TransformationFactory("sborm.linearize").create_using(m)
        >>> results = pyo.SolverFactory("highs").solve(linear)
        >>> round(linear.x.value, 6)
        4.0
    """

    NAME = "sborm.linearize"
    BLOCK_NAME = "sborm_subproblem"
    CONFIG = ConfigDict()
    CONFIG.declare("penalty", ConfigValue(PENALTY, number(0), "Of each scaled violation."))
    CONFIG.declare(
        "radius", ConfigValue(TrustRegionParameters.initial_radius, number(0), "Of the scaled trust region.")
    )
    CONFIG.declare("active_ratio", ConfigValue(Settings.active_ratio, number(1, inclusive=True), "Omega."))

    def _replacement(
        self, model: Any, constraints: list[ReliabilityBlock], config: Any
    ) -> tuple[Any, list[Any]]:
        if conventional := [constraint.name for constraint in constraints if not constraint.is_buffered]:
            raise ModelingError(
                f"{self.NAME}: '{conventional[0]}' is a ReliabilityConstraint, whose solve has no one "
                "subproblem. Use sborm.extensive_form, or a BufferedReliabilityConstraint."
            )
        translation = translate(model, constraints)
        problem, host = translation.problem, translation.host
        if with_recourse := [each.function.name for each in problem.systems if each.function.program.source]:
            raise ModelingError(
                f"{self.NAME}: '{with_recourse[0]}' uses the optimum of a Recourse, whose solve has no one "
                "subproblem. Use sborm.extensive_form."
            )
        with closing(Runner()) as runner, naming_undefined_functions(translation):
            settings = Settings(
                TrustRegionParameters(initial_radius=config.radius), active_ratio=config.active_ratio
            )
            job = Job(problem, settings, runner, Limits())
            search = Search(job, problem.default_start())
            if (center := search.begin()) is None:
                raise ModelingError(host_infeasible_message(translation, None))
        writer = BlockWriter(host.variables, len(host.linear_rows))
        subproblem = first_subproblem(search, center, writer, config.penalty)
        nonlinear_rows = {id(row): row for row, _ in host.inequalities}
        return _finished(writer, subproblem, translation), [
            *constraints,
            host.objective,
            *nonlinear_rows.values(),
        ]


def _finished(writer: BlockWriter, subproblem: Subproblem, translation: Translation) -> Any:
    """Add the center, the trust region, and the objective in the user's units and sense."""
    block, host, center = writer.block, translation.host, subproblem.local.center
    problem = translation.problem
    for position in problem.kinks.positions:
        block.add_component(host.variables[position].name, host.variables[position])
    is_restrained = (
        problem.nonlinear | (subproblem.lower > problem.host.lower) | (subproblem.upper < problem.host.upper)
    )
    restrained = {host.variables[i].name: i for i in np.flatnonzero(is_restrained)}
    linearized = {host.variables[i].name: i for i in np.flatnonzero(problem.in_limit_states)} | restrained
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
    penalized = weighted_sum(host.sense * subproblem.local.cost_unit * writer.costs, writer.columns)
    block.objective = Objective(
        expr=penalized + host.sense * center.nonlinear_cost, sense=host.objective.sense
    )
    return block
