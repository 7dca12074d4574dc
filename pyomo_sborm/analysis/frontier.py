"""The least cost as a function of the target."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, cast

import pandas as pd
from pyomo.core.base import Objective, Var
from pyomo.core.base.componentuid import ComponentUID
from pyomo.core.base.PyomoModel import ModelSolutions
from pyomo.opt import SolverFactory, TerminationCondition

from pyomo_sborm.analysis.subject import check_constructed
from pyomo_sborm.errors import ModelingError
from pyomo_sborm.evaluation.sampling.sample_source import DrawnSource
from pyomo_sborm.modeling.cloning import cloned
from pyomo_sborm.modeling.compiled import compile_constraint, default_sizes
from pyomo_sborm.modeling.compiler import Unknowns
from pyomo_sborm.modeling.constraint import ReliabilityComponent, ReliabilityData
from pyomo_sborm.modeling.reliability_block import active_constraints, checked_probability
from pyomo_sborm.modeling.shared_state import keeping_variables_fresh
from pyomo_sborm.modeling.variable_target import refuse_variable_target
from pyomo_sborm.modeling.walking import current_value

_Constraints = list[ReliabilityData]
_COLUMNS = ["cost", "status", "marginal_cost", "buffered_probability", "failure_probability"]
# Costs this close are those of one optimum, found twice.
_SAME_COST = 1e-6


@dataclass(frozen=True)
class _Row:
    status: str
    design: list[float | None] | None = None
    cost: float = math.nan
    marginal_cost: float = math.nan
    buffered_probability: float = math.nan
    failure_probability: float = math.nan


def frontier(
    model: Any, targets: Iterable[float], constraint: Any = None, **solver_options: Any
) -> pd.DataFrame:
    """Solve for each of the `targets`, on the same samples, and leave the model as it is.

    The result has a row for each target: `cost`, `status`, `marginal_cost`, the design's
    `buffered_probability` and `failure_probability`, and a column for each variable. A looser target
    never has a worse cost. A target for which no design was found has only its status. If the
    tightest gets adaptive samples, all do, and each has its own.

    Args:
        model: A model that the solver accepts.
        targets: The targets to solve for, buffered or conventional as the constraint is.
        constraint: The one whose target varies, or an indexed one or a list, whose members all get each
            target. It is needed if the model has several.
        **solver_options: Options for each solve.

    Examples:
        >>> import pyomo.environ as pyo
        >>> import pyomo_sborm as sborm
        >>> m = pyo.ConcreteModel()
        >>> m.x = pyo.Var(bounds=(0, 2000), initialize=950)
        >>> m.cost = pyo.Objective(expr=m.x)
        >>> m.v = sborm.RandomVector({"load": list(range(1000))})
        >>> m.safe = sborm.BufferedReliabilityConstraint(limit_states=m.v["load"] - m.x, target=0.2)
        >>> sborm.frontier(m, [0.2, 0.4])["cost"].round(1).tolist()
        [899.5, 799.5]
    """
    check_constructed(model, "frontier")
    asked = _checked_targets(targets)
    varied = _varied_constraints(model, constraint)
    for each in varied:
        refuse_variable_target(each, "frontier")
    for name in ("load_solutions", "raise_exception_on_nonoptimal_result"):
        if name in solver_options:
            raise ModelingError(
                f"frontier reports each solve as a row, so '{name}' does not apply. Remove it."
            )

    ascending = sorted(set(asked))
    with keeping_variables_fresh(model.model()):
        tracer = _Tracer(model, varied, solver_options)
        tracer.fix_sample_sizes(ascending[0], ascending[-1])
        rows = dict(zip(ascending, tracer.trace(ascending)))

    names = [f"{v.name} (variable)" if v.name in _COLUMNS else v.name for v in tracer.variables]
    index, chosen = pd.Index(asked, name="target"), [rows[target] for target in asked]
    summary = pd.DataFrame([[getattr(row, name) for name in _COLUMNS] for row in chosen], index, _COLUMNS)
    designs = pd.DataFrame([row.design or [None] * len(names) for row in chosen], index, names, float)
    table = pd.concat([summary, designs], axis=1)
    table.attrs["is_buffered"] = all(member.is_buffered for member in varied)
    return table


def _checked_targets(targets: Any) -> list[float]:
    listed = list(targets) if isinstance(targets, Iterable) and not isinstance(targets, str) else []
    if not listed:
        raise ModelingError(f"frontier: targets is {targets!r}. Give a list, such as [1e-2, 1e-3].")
    return [checked_probability(target, "frontier: one of the targets") for target in listed]


def _varied_constraints(model: Any, given: Any) -> _Constraints:
    active = active_constraints(model)
    if not active:
        raise ModelingError(f"frontier: '{model.name}' has no active reliability constraint. Add one.")
    names = ", ".join(f"'{member.name}'" for member in active[:5]) + (", ..." if len(active) > 5 else "")
    if given is None:
        if len(active) > 1:
            raise ModelingError(
                f"frontier: '{model.name}' has several reliability constraints ({names}). Say with "
                "constraint= which to vary: one, an indexed one, or a list."
            )
        return active
    varied = []
    for item in given if isinstance(given, (list, tuple)) and given else [given]:
        is_indexed = isinstance(item, ReliabilityComponent) and item.is_indexed()
        members = [member for member in item.values() if member.active] if is_indexed else [item]
        if not members or not all(any(member is known for known in active) for member in members):
            raise ModelingError(
                f"frontier: the {type(item).__name__} '{item}' is not an active reliability constraint of "
                f"'{model.name}'. Give the component itself, one of {names}."
            )
        varied += members
    return varied


class _Tracer:
    """Solves a clone of the whole model, in which random vectors keep their names and so their draws."""

    def __init__(self, model: Any, varied: _Constraints, options: dict[str, Any]) -> None:
        self._root = root = cloned(model.model())
        self._model = root if model is model.model() else ComponentUID(model).find_component_on(root)
        self._varied = [ComponentUID(constraint).find_component_on(root) for constraint in varied]
        self._options = options
        self.variables = [variable for variable in root.component_data_objects(Var) if not variable.fixed]

    def fix_sample_sizes(self, tightest: float, loosest: float) -> None:
        """Give the vectors whose size would follow the target the size that the tightest one needs."""
        constraints = active_constraints(self._model)

        self._set_target(tightest)
        for each in (compile_constraint(constraint, Unknowns(), 0) for constraint in self._varied):
            for vector in each.vectors if each.is_adaptive else []:  # then so are the looser targets
                vector._built_source = source = copy.copy(cast(DrawnSource, vector._source))
                source.is_adaptive = True

        def uses(target: float) -> list[tuple[list[Any], int]]:
            self._set_target(target)
            compiled = [compile_constraint(constraint, Unknowns(), 0) for constraint in constraints]
            sizes, fixed = default_sizes(compiled, adapts=True), (c for c in compiled if not c.is_adaptive)
            return [(each.vectors, each.on_own_samples(sizes).samples.size) for each in fixed]

        loose, tight = uses(loosest), uses(tightest)
        for (vectors, size), (_, loose_size) in zip(tight, loose):
            for vector in vectors if size != loose_size else []:
                if any(other != size and any(v is vector for v in users) for users, other in tight):
                    raise ModelingError(
                        f"frontier: RandomVector '{vector.name}' has no size, and takes different ones in "
                        "different constraints. Give it size=, so that all targets use the same samples."
                    )
                vector._built_source = copy.copy(vector._source)  # the user's model shares the original
                vector._built_source.size = size

    def trace(self, ascending: list[float]) -> list[_Row]:
        """From the tightest target on, since each design is a feasible start for the next."""
        start = [variable.value for variable in self.variables]
        rows = []
        for target in ascending:
            rows.append(self._solve(target, start))
            start = rows[-1].design or start
        # Those before the first design had only the user's start. Approach them from the other side.
        first = next((place for place, row in enumerate(rows) if row.design is not None), 0)
        for place in reversed(range(first)):
            retried = self._solve(ascending[place], rows[place + 1].design or start)
            if retried.design is None:
                break
            rows[place] = retried

        sense = next(self._model.component_data_objects(Objective, active=True)).sense
        for place in range(1, len(rows)):
            rows[place] = _no_worse(rows[place], rows[place - 1], int(sense))
        return rows

    def _set_target(self, target: float) -> None:
        for constraint in self._varied:
            constraint.target.set_value(target)

    def _solve(self, target: float, start: list[float | None]) -> _Row:
        self._set_target(target)
        for variable, value in zip(self.variables, start):
            variable.set_value(value, skip_validation=True)
        results = SolverFactory("sborm").solve(self._model, load_solutions=False, **self._options)
        condition = results.solver.termination_condition
        if not len(results.solution) or condition == TerminationCondition.unbounded:
            return _Row(condition.value)
        ModelSolutions(self._root).load_from(results)
        costs = results.extra_info.marginal_costs
        evaluations = [constraint.evaluate() for constraint in self._varied]
        return _Row(
            condition.value,
            [variable.value for variable in self.variables],
            float(current_value(next(self._model.component_data_objects(Objective, active=True)).expr)),
            math.nan if costs is None else float(costs[[c.name for c in self._varied]].sum()) + 0.0,
            max(evaluation.buffered_probability for evaluation in evaluations),
            max(evaluation.failure_probability for evaluation in evaluations),
        )


def _no_worse(row: _Row, tighter: _Row, sense: int) -> _Row:
    """A tighter target's design meets a looser one too, so it stands unless the solve did better."""
    excess = sense * (row.cost - tighter.cost)
    if tighter.design is None or excess <= 0 or row.status == TerminationCondition.unbounded.value:
        return row
    if excess <= _SAME_COST * abs(tighter.cost):
        return replace(tighter, status=row.status, marginal_cost=row.marginal_cost)
    return replace(tighter, status=TerminationCondition.feasible.value, marginal_cost=math.nan)
