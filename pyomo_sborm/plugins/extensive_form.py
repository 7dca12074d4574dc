"""TransformationFactory('sborm.extensive_form')."""

from __future__ import annotations

from typing import Any

from pyomo.common.config import ConfigDict, ConfigValue
from pyomo.core.base import Block, TransformationFactory

from pyomo_sborm.algorithm.extensive_form import SampleProblem
from pyomo_sborm.errors import ModelingError
from pyomo_sborm.modeling.reliability_block import ReliabilityBlock
from pyomo_sborm.plugins.config import number
from pyomo_sborm.plugins.reversible import ReversibleTransformation

_GIB = 1 << 30


@TransformationFactory.register("sborm.extensive_form", doc="The exact sample problem, for any solver")
class ExtensiveForm(ReversibleTransformation):
    """Replaces each reliability constraint by rows for every sample, with binaries for parallel gates."""

    NAME = "sborm.extensive_form"
    BLOCK_NAME = "sborm_extensive_form"
    CONFIG = ConfigDict()
    CONFIG.declare("memory_limit", ConfigValue(2.0, number(0), "The most GiB that the result may need."))

    def _replacement(
        self, model: Any, constraints: list[ReliabilityBlock], config: Any
    ) -> tuple[Any, list[Any]]:
        problems = SampleProblem.for_each(constraints)
        if (needed := sum(problem.estimated_bytes for problem in problems) / _GIB) > config.memory_limit:
            largest = max(problems, key=lambda problem: problem.estimated_bytes)
            raise ModelingError(
                f"{self.NAME} would need about {needed:,.1f} GiB, above its limit of "
                f"{config.memory_limit:g} GiB: '{largest.name}' has {largest.system.samples.size:,} samples. "
                "Use fewer samples, raise memory_limit=, or solve with SolverFactory('sborm')."
            )
        block = Block(concrete=True)
        block.constraint = Block([problem.name for problem in problems])
        for problem in problems:
            problem.write(block.constraint[problem.name], model)
        return block, list(constraints)
