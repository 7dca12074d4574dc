"""Refuses a model with too many limit states before they are compiled, which alone would take long."""

from __future__ import annotations

from pyomo_sborm.errors import ModelingError
from pyomo_sborm.evaluation.memory import require_memory
from pyomo_sborm.evaluation.progress import duration
from pyomo_sborm.modeling.compiled import recommended_size, target_of
from pyomo_sborm.modeling.random_vector import first_random_entry
from pyomo_sborm.modeling.reliability_block import ReliabilityBlock

# Fewer are compiled in seconds, and the first sweep then checks the memory.
_MANY_LIMIT_STATES = 50_000
_MOST_SECONDS = 120.0
# Rough costs of a whole solve, measured on linear limit states of three terms. An entry is one limit state on
# one sample, and a solve keeps those of two tails.
_SECONDS_PER_CONSTRAINT, _SECONDS_PER_LIMIT_STATE = 2e-3, 2e-4
_SECONDS_PER_ENTRY_KEPT, _SECONDS_PER_ENTRY_SWEPT = 1e-6, 1e-8
_BYTES_PER_ENTRY_KEPT = 100


def refuse_too_many_limit_states(constraints: list[ReliabilityBlock], has_time_limit: bool) -> None:
    for constraint in constraints:
        constraint._check_built()
    counts = [len(constraint.limit_states) for constraint in constraints]
    if sum(counts) <= _MANY_LIMIT_STATES:
        return
    swept = kept = 0.0
    for constraint, count in zip(constraints, counts):
        entries = count * _size(constraint)
        swept, kept = swept + entries, kept + entries * min(1, 2 * target_of(constraint))
    name = constraints[counts.index(max(counts))].parent_component().name
    subject = f"'{name}': solving with {sum(counts):,} limit states in all"
    remedy = "Give fewer limit_states=, such as only those that can be the worst, or a smaller size=."
    require_memory(_BYTES_PER_ENTRY_KEPT * kept, subject, remedy)
    seconds = (
        _SECONDS_PER_CONSTRAINT * len(constraints)
        + _SECONDS_PER_LIMIT_STATE * sum(counts)
        + _SECONDS_PER_ENTRY_KEPT * kept
        + _SECONDS_PER_ENTRY_SWEPT * swept
    )
    if seconds > _MOST_SECONDS and not has_time_limit:
        raise ModelingError(
            f"{subject} needs about {duration(seconds)} or more. {remedy} To solve it as it is, give a "
            "time_limit=."
        )


def _size(constraint: ReliabilityBlock) -> int:
    entries = (first_random_entry(limit_state) for limit_state in constraint.limit_states.values())
    if (entry := next((entry for entry in entries if entry is not None), None)) is None:
        return 1
    return entry.parent_component().fixed_size or recommended_size(target_of(constraint))
