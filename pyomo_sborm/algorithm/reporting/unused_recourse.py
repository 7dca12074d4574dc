"""A recourse block's rows bind the design only through its optimum."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from pyomo_sborm.algorithm.core.problem import Translation
from pyomo_sborm.modeling.optimum import Optimum
from pyomo_sborm.modeling.recourse import Recourse
from pyomo_sborm.modeling.walking import distinct_nodes


def unused_recourse(model: Any, translation: Translation) -> Iterator[str]:
    if not (blocks := list(model.component_data_objects(Recourse, active=True))):
        return
    uses = [statistic.expression for statistic, _ in translation.statistics]
    uses += [
        each for compiled in translation.constraints for each in compiled.component.limit_states.values()
    ]
    used = {id(node.block) for node in distinct_nodes(*uses) if isinstance(node, Optimum)}
    if unused := next((block.name for block in blocks if id(block) not in used), None):
        yield (
            f"Recourse '{unused}' has no effect on the design, since no active limit state or statistic uses "
            f"{unused}.optimum. Use that in one, or deactivate the block."
        )
