"""TransformationFactory('sborm.extensive_form')."""

from __future__ import annotations

from typing import Any

from pyomo.common.config import ConfigDict, ConfigValue
from pyomo.core.base import Block, TransformationFactory

from pyomo_sborm.algorithm.extensive_form import SampleProblem, Statistics
from pyomo_sborm.errors import ModelingError
from pyomo_sborm.modeling.recourse import Recourse
from pyomo_sborm.modeling.refusals import refuse_recourse_in_rows
from pyomo_sborm.modeling.reliability_block import ReliabilityBlock
from pyomo_sborm.plugins.config import number
from pyomo_sborm.plugins.reversible import ReversibleTransformation

_GIB = 1 << 30


@TransformationFactory.register("sborm.extensive_form", doc="The exact sample problem, for any solver")
class ExtensiveForm(ReversibleTransformation):
    """`TransformationFactory("sborm.extensive_form")`: the exact sample problem, for any solver.

    It replaces each reliability constraint by rows for every sample, with binaries for parallel gates,
    in the block `sborm_extensive_form`. With weights w and the system's limit state G, they say

        z + sum of w[n] * u[n] / target <= 0,    u[n] >= G(x, v[n]) - z,    u[n] >= 0.

    A conventional target has a binary for each sample instead, which lets it fail:

        sum of w[n] * fails[n] <= target,    G(x, v[n]) <= M[n] * fails[n].

    An `expectation` or a `superquantile` is written in the first form too, and a `Recourse` is copied for
    each sample.

    The options are keywords of `apply_to` and `create_using`.

    Args:
        targets: The reliability constraints to replace, or blocks that hold them. By default, all.
        reverse: The token that `apply_to` returned, to undo the transformation.
        memory_limit: The most GiB that the result may need, by default 2. A larger one is refused.

    Examples:
        >>> import pyomo.environ as pyo
        >>> import pyomo_sborm as sborm
        >>> m = pyo.ConcreteModel()
        >>> m.x = pyo.Var(bounds=(0, 2000), initialize=950)
        >>> m.cost = pyo.Objective(expr=m.x)
        >>> m.v = sborm.RandomVector({"load": list(range(1000))})
        >>> m.safe = sborm.BufferedReliabilityConstraint(limit_states=m.v["load"] - m.x, target=0.2)
        >>> transformation = pyo.TransformationFactory("sborm.extensive_form")
        >>> token = transformation.apply_to(m)
        >>> results = pyo.SolverFactory("highs").solve(m)
        >>> round(m.x.value, 1)
        899.5
        >>> transformation.apply_to(m, reverse=token)
        >>> m.safe.active
        True
    """

    NAME = "sborm.extensive_form"
    BLOCK_NAME = "sborm_extensive_form"
    CONFIG = ConfigDict()
    CONFIG.declare("memory_limit", ConfigValue(2.0, number(0), "The most GiB that the result may need."))

    def _replacement(
        self, model: Any, constraints: list[ReliabilityBlock], config: Any
    ) -> tuple[Any, list[Any]]:
        blocks = list(model.component_data_objects(Recourse, active=True))
        refuse_recourse_in_rows(model)
        statistics, problems = Statistics(model), SampleProblem.for_each(constraints)
        everything = [*problems, *statistics.problems]
        if (needed := sum(problem.estimated_bytes for problem in everything) / _GIB) > config.memory_limit:
            largest = max(everything, key=lambda problem: problem.estimated_bytes)
            raise ModelingError(
                f"{self.NAME} would need about {needed:,.1f} GiB, above its limit of "
                f"{config.memory_limit:g} GiB: '{largest.name}' has {largest.system.samples.size:,} samples. "
                "Use fewer samples, raise memory_limit=, or solve with SolverFactory('sborm')."
            )
        block = Block(concrete=True)
        block.constraint = Block([problem.name for problem in problems])
        for problem in problems:
            problem.write(block.constraint[problem.name], model)
        statistics.write(block, model)
        return block, [*constraints, *statistics.owners, *blocks]
