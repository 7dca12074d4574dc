"""Decides whether a constraint gets adaptive samples, and says why if it asks for them and cannot."""

from __future__ import annotations

from collections.abc import Sequence

from pyomo_sborm.errors import ModelingError
from pyomo_sborm.evaluation.sampling.joint_distribution import Copula
from pyomo_sborm.evaluation.sampling.sample_source import DrawnSource
from pyomo_sborm.modeling.random_vector import RandomVector
from pyomo_sborm.modeling.reliability_block import ReliabilityBlock
from pyomo_sborm.modeling.variable_target import target_variable

# Below this, plain sampling needs over ten million samples.
_RARE = 4e-5
# Below this it needs over four billion, which no one waits for unless they asked.
_HOPELESS = 1e-7


def asks_for_adaptive(vector: RandomVector) -> bool:
    return isinstance(source := vector._source, DrawnSource) and source.is_adaptive is True


def chooses_adaptive(
    constraint: ReliabilityBlock,
    vectors: Sequence[RandomVector],
    used: Sequence[tuple[int, int]],
    target: float,
) -> bool:
    """`used` has the number of the vector, and the column, of each entry in the limit states."""
    asking = next(filter(asks_for_adaptive, vectors), None)
    is_variable = target_variable(constraint.target, constraint.name) is not None
    if not used or (asking is None and (target >= _RARE or is_variable or not all(map(_is_free, vectors)))):
        return False
    obstacle = _obstacle(vectors, used, target)
    if is_variable:
        obstacle = "its target is a variable. Fix the target, or use frontier() to try several."
    if obstacle is not None and asking is not None:
        raise ModelingError(
            f"'{constraint.name}' cannot have the adaptive samples that RandomVector '{asking.name}' asks "
            f"for: {obstacle}"
        )
    if obstacle is not None and target < _HOPELESS:
        raise ModelingError(
            f"'{constraint.name}': the target {target:g} is too rare for plain samples, and adaptive ones do "
            f"not apply: {obstacle} To use plain samples all the same, give size=."
        )
    return obstacle is None


def _is_free(vector: RandomVector) -> bool:
    """Whether the user has left its sampling to the solver."""
    return isinstance(source := vector._source, DrawnSource) and source.is_adaptive is None


def _obstacle(vectors: Sequence[RandomVector], used: Sequence[tuple[int, int]], target: float) -> str | None:
    for vector in vectors:
        if not vector.is_drawn:
            return (
                f"it also uses '{vector.name}', which holds data, and data have no tail to draw from. Fit "
                "distributions to them, or draw importance samples yourself and give likelihood_ratios=."
            )
        if not (_is_free(vector) or asks_for_adaptive(vector)):
            return (
                f"it also uses '{vector.name}', which has its own size= or sampling=. Make that adaptive too."
            )
    checked = set()
    for place, column in used:
        source = vectors[place]._source
        assert isinstance(source, DrawnSource)
        entry, group = (
            f"entry {source.entries.names[column]!r} of '{vectors[place].name}'",
            source.group_of(column),
        )
        if not isinstance(group, Copula):
            return (
                f"{entry} is from a multivariate distribution that is not normal, which has no quantiles to "
                "steer. Give marginals with correlation=, or write it as a formula of independent entries."
            )
        key, marginal, _, _ = group.marginal(group.columns.index(column)).standardized()
        if key not in checked and not marginal.resolves(target):
            return (
                f"the quantiles of {entry} are not accurate as far out as {target:g}. Give its distribution "
                "an exact ppf and isf, write it as a formula of a normal entry, or raise the target."
            )
        checked.add(key)
    return None
