"""Refuses models in which a part would be ignored or misread."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from pyomo.core.base import Block, Constraint, Objective, SOSConstraint, Suffix
from pyomo.core.base.component import ActiveComponent
from pyomo.core.base.var import VarData
from pyomo.gdp import Disjunct

from pyomo_sborm.errors import ModelingError
from pyomo_sborm.modeling.optimum import Optimum, refuse_recourse_variable
from pyomo_sborm.modeling.reliability_block import active_constraints
from pyomo_sborm.modeling.statistic import Statistic
from pyomo_sborm.modeling.walking import distinct_nodes, replacing

_DISCRETIZE = "Discretize it first, with dae.finite_difference or dae.collocation."
_DISJUNCTIONS = "Transform it first, with gdp.bigm or gdp.hull."
_REMEDIES = {
    "Arc": "Transform it first, with network.expand_arcs.",
    "Complementarity": "Transform it first, with mpec.simple_disjunction and gdp.bigm.",
    "DerivativeVar": _DISCRETIZE,
    "Disjunct": _DISJUNCTIONS,
    "Disjunction": _DISJUNCTIONS,
    "Integral": _DISCRETIZE,
    "LogicalConstraint": "Transform it first, with core.logical_to_linear.",
    "SOSConstraint": "Only its default method takes one. Otherwise use binary variables; for Piecewise, "
    "choose pw_repn='INC'.",
}
_COMPLEMENTARITY_MARKS = {"_complementarity": "mpec.nl", "_complementarity_type": "mpec.standard_form"}


def refuse_unsupported_components(model: Any, takes_ordered_sets: bool = False) -> None:
    refuse_conditional_constraints(model)
    _refuse_hidden_constraints(model)
    refuse_recourse_in_rows(model)
    ctypes = model.collect_ctypes(active=True) - {Block, Constraint, Objective, Suffix}
    ctypes -= {SOSConstraint} if takes_ordered_sets else set()
    for ctype in sorted(ctypes, key=lambda ctype: ctype.__name__):
        if (issubclass(ctype, ActiveComponent) and not _is_recourse(ctype)) or ctype.__name__ in _REMEDIES:
            for component in model.component_data_objects(ctype, active=True):
                remedy = _REMEDIES.get(ctype.__name__, "Transform it into ordinary constraints first.")
                raise ModelingError(f"sborm cannot solve the {ctype.__name__} '{component.name}'. {remedy}")


def _is_recourse(ctype: type) -> bool:
    return hasattr(getattr(ctype, "_ComponentDataClass", None), "is_recourse")


def refuse_recourse_in_rows(model: Any) -> None:
    """The block may be inactive, or outside the part of the model that is solved."""
    root = model.model()
    if not any(map(_is_recourse, (model if root is None else root).collect_ctypes())):
        return
    for owner in model.component_data_objects((Constraint, Objective), active=True):
        label, nodes = f"{owner.ctype.__name__} '{owner.name}'", distinct_nodes(owner.expr)
        for node in nodes:
            if isinstance(node, VarData) and not node.fixed:
                refuse_recourse_variable(node, label)
        if any(isinstance(node, Optimum) for node in nodes):
            for node in distinct_nodes(replacing(owner.expr, Statistic, lambda _: 0.0)):
                if isinstance(node, Optimum):
                    raise ModelingError(
                        f"{label} uses {node.getname()}, which has another value on each sample. It belongs "
                        "in limit states, expectation() and superquantile(). A row can be a limit state: "
                        "limit_states=row."
                    )


def _refuse_hidden_constraints(model: Any) -> None:
    """The constraints that Pyomo's NL writer finds in Suffixes and in attributes of rows."""
    blocks = list(model.block_data_objects(active=True))
    for block in [*blocks, *_plain_ancestors(model)]:
        for name in ("sosno", "sos"):
            suffix = block.component(name)
            if (
                isinstance(suffix, Suffix)
                and suffix.active
                and suffix.export_enabled()
                and any(suffix.values())
            ):
                raise ModelingError(
                    f"sborm cannot enforce the special ordered sets of the Suffix '{suffix.name}'. "
                    "State them as SOSConstraint."
                )
    for block in blocks:
        row = block.component("c")
        for mark, transformation in _COMPLEMENTARITY_MARKS.items():
            if hasattr(row, mark) and row.active:
                raise ModelingError(
                    f"sborm cannot solve the Complementarity '{block.name}' in the form that "
                    f"{transformation} gives it. Transform the original with mpec.simple_disjunction and "
                    "gdp.bigm."
                )


def unsupported_operator(operation: Any, owner: str) -> ModelingError:
    if (function := getattr(operation, "pw_linear_function", None)) is not None:
        return ModelingError(
            f"{owner} uses the PiecewiseLinearFunction '{function.name}'. Transform the model first, with "
            "contrib.piecewise.disaggregated_convex_combination."
        )
    try:
        name = f"'{operation.getname()}' ({type(operation).__name__})"
    except NotImplementedError:
        name = type(operation).__name__
    return ModelingError(
        f"{owner} uses the unsupported operator {name}. Use arithmetic, Pyomo's intrinsic functions, abs "
        "and Expr_if, or wrap the function in black_box()."
    )


def refuse_conditional_constraints(model: Any) -> None:
    """A transformed Disjunct is inactive, so a reliability constraint inside it would be passed over."""
    for disjunct in model.component_data_objects(Disjunct, descend_into=(Block, Disjunct)):
        is_in_force = disjunct.active or disjunct.transformation_block is not None
        if is_in_force and all(block.active for block in _plain_ancestors(disjunct)):
            for block in disjunct.component_data_objects(Block, descend_into=False):
                for constraint in active_constraints(block):
                    raise ModelingError(
                        f"'{constraint.name}' is inside the Disjunct '{disjunct.name}', where sborm cannot "
                        "enforce it. Move it outside, and relax its limit states with the binary: "
                        "g - M * (1 - disjunct.binary_indicator_var)."
                    )


def _plain_ancestors(block: Any) -> Iterable[Any]:
    while (block := block.parent_block()) is not None:
        if block.ctype is Block:
            yield block


def refuse_substituted_variables(constraint: Any, variables: Iterable[Any]) -> None:
    """Two Pyomo transformations substitute variables in ordinary constraints, but not in limit states."""
    block = constraint
    while (block := block.parent_block()) is not None:
        factors = getattr(block, "component_scaling_factor_map", None)
        aggregated = getattr(block.component("_var_aggregator_info"), "var_to_z", None)
        for variable in variables if factors or aggregated else ():
            if factors and factors.get(variable, 1) != 1:
                name = "core.scale_model"
            elif aggregated and variable in aggregated:
                name = "contrib.aggregate_vars"
            else:
                continue
            raise ModelingError(
                f"{name} has replaced '{variable.name}' everywhere but in the limit states of "
                f"'{constraint.name}'. Solve the original model: sborm does its own scaling and presolve."
            )
