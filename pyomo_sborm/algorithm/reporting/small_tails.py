"""Warns of reliability constraints with too few samples in their tails."""

from __future__ import annotations

import warnings

from pyomo_sborm.algorithm.core.outcome import Outcome
from pyomo_sborm.algorithm.core.problem import Translation
from pyomo_sborm.errors import SmallSampleWarning
from pyomo_sborm.modeling.compiled import recommended_size

# With fewer samples in the tail, its probability is uncertain by well over 10%.
_FEWEST_TAIL_SAMPLES = 100


def warn_of_small_tails(translation: Translation, outcome: Outcome) -> None:
    """Once for an indexed constraint, about the member that needs the most samples."""
    found: dict[int, list[tuple[int, str, str]]] = {}
    systems = translation.problem.systems
    for constraint, system, tail in zip(translation.constraints, systems, outcome.tail_sizes):
        size, is_weighted = system.samples.size, system.samples.weights(0, 1) is not None
        tail = tail if is_weighted else size * constraint.target
        is_fixed = constraint.vectors and not constraint.is_adaptive
        if is_fixed and tail < _FEWEST_TAIL_SAMPLES * (1 - constraint.target) - 1e-6:
            needed = recommended_size(constraint.target)
            needed = round(needed * size * constraint.target / tail) if is_weighted else needed
            error = "7% in the buffered" if constraint.component.is_buffered else "5% in the failure"
            text = (
                f"'{constraint.function.name}': only {tail:.3g} of {size:,} samples lie in the tail at "
                f"the target {constraint.target:g}, so the design may miss it on new samples. "
                f"Use size={needed} ({needed:,} samples) for a standard error of about {error} probability."
            )
            parent = constraint.component.parent_component()
            found.setdefault(id(parent), []).append((needed, text, parent.name))
    for members in found.values():
        _, text, name = max(members, key=lambda member: member[0])
        others = f" In all, {len(members)} members of '{name}' have too few." if len(members) > 1 else ""
        warnings.warn(text + others, SmallSampleWarning, stacklevel=5)
