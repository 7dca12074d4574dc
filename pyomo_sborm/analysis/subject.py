"""Checks what the user asked to analyze, and compiles it at the current design."""

from __future__ import annotations

from typing import Any, NamedTuple

from pyomo.core.base.block import BlockData

from pyomo_sborm.arrays import Floats
from pyomo_sborm.errors import ModelingError
from pyomo_sborm.evaluation.system import System
from pyomo_sborm.evaluation.units import in_like_units
from pyomo_sborm.modeling.adaptive_samples import own_adaptive_samples
from pyomo_sborm.modeling.compiled import compile_constraint, default_sizes
from pyomo_sborm.modeling.compiler import Unknowns
from pyomo_sborm.modeling.constraint import ReliabilityComponent, ReliabilityData
from pyomo_sborm.modeling.evaluating import current_values


class Subject(NamedTuple):
    """A constraint on its own samples. `x` holds the values of `unknowns`; `entries` are those in use.

    The limit states of a conventional constraint are in like units, if there are several.
    """

    system: System
    x: Floats
    unknowns: list[Any]
    entries: list[Any]


def subject_of(constraint: Any, caller: str, differentiable: bool) -> Subject:
    if isinstance(constraint, ReliabilityComponent) and constraint.is_indexed():
        raise ModelingError(f"{caller}: '{constraint.name}' is indexed. Give one of its members.")
    if not isinstance(constraint, ReliabilityData):
        raise ModelingError(
            f"{caller} takes a BufferedReliabilityConstraint or a ReliabilityConstraint, such as m.safe, "
            f"not a {type(constraint).__name__}."
        )
    check_constructed(constraint.model(), caller)
    unknowns = Unknowns(with_parameters=differentiable)
    compiled = compile_constraint(constraint, unknowns, order=int(differentiable))
    x = current_values(unknowns, constraint)
    entries = [entry for vector in compiled.vectors for entry in vector.values()]
    if compiled.is_adaptive:
        system = own_adaptive_samples(compiled, x)[0]
    else:
        system = compiled.on_own_samples(default_sizes([compiled], adapts=True))
    if not constraint.is_buffered and compiled.function.program.count > 1:
        system = in_like_units(system, x, compiled.target)
    return Subject(system, x, unknowns.components, [entries[column] for column in compiled.function.columns])


def check_constructed(model: Any, caller: str) -> None:
    if not isinstance(model, BlockData) or _is_abstract(model):
        raise ModelingError(
            f"{caller} needs a ConcreteModel or the result of create_instance(), "
            f"not a {type(model).__name__}."
        )


def _is_abstract(block: BlockData) -> bool:
    component = block.parent_component()  # the clone of one member of an indexed block has none
    return component is not None and not component.is_constructed()


def extra_info_of(results: Any, caller: str) -> Any:
    info = getattr(results, "extra_info", None)
    if info is None or "history" not in info:
        raise ModelingError(
            f"{caller}: results must be what SolverFactory('sborm').solve returned, and this "
            f"{type(results).__name__} is not."
        )
    return info
