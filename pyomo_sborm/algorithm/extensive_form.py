"""The exact sample problem of a reliability constraint, as Pyomo components.

    quantile + sum of p[n] * overshoot[n] / target <= 0
    g[q](x, sample n) <= quantile + overshoot[n] + M[q, n] * (1 - holds[q, n])

`holds` says that a limit state or gate is among those that keep sample n safe. It is 1 for the
system, and a gate that holds needs so many of its children to hold that it cannot fail.

For a conventional target the system holds unless the binary fails[n] is 1. With u[q] a limit state's unit,

    sum of p[n] * fails[n] <= target
    g[q](x, sample n) / u[q] <= M[q, n] / u[q] * (1 - holds[q, n])

A statistic is a variable with such a buffered constraint. The optimum of a recourse block is the objective of
a copy of it, which the solver has every reason to make as good as it needs.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from pyomo.common.errors import InfeasibleConstraintException
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr, fbbt
from pyomo.core.base import (
    Binary,
    Block,
    Constraint,
    ConstraintList,
    Expression,
    NonNegativeReals,
    NonPositiveReals,
    Objective,
    ObjectiveList,
    Var,
)
from pyomo.core.base.expression import ExpressionData
from pyomo.core.base.set import Any as AnyIndex

from pyomo_sborm.algorithm.core.recourse_use import refuse_wrong_uses
from pyomo_sborm.algorithm.masters.block_writer import weighted_sum
from pyomo_sborm.algorithm.masters.copies import limit_states_with_copies
from pyomo_sborm.arrays import Floats
from pyomo_sborm.errors import EvaluationError, ModelingError
from pyomo_sborm.evaluation.sweeps.scan import sample_weights
from pyomo_sborm.evaluation.system import System
from pyomo_sborm.evaluation.units import limit_state_units
from pyomo_sborm.modeling.compiled import CompiledConstraint, compile_constraint, default_sizes
from pyomo_sborm.modeling.compiler import Unknowns
from pyomo_sborm.modeling.epigraphs import Epigraphs
from pyomo_sborm.modeling.reliability_block import ReliabilityBlock
from pyomo_sborm.modeling.statistic import Statistic
from pyomo_sborm.modeling.walking import distinct_nodes, replacing, substituted
from pyomo_sborm.system.circuit import Circuit

# Pyomo's objects, and the copies that a solver interface and a solver make of them.
_BYTES_PER_ROW, _BYTES_PER_VARIABLE, _BYTES_PER_TERM = 1000, 600, 200
_ALWAYS = -1


class SampleProblem:
    def __init__(
        self, compiled: CompiledConstraint | None, system: System, target: float, variables: list[Any]
    ) -> None:
        """A statistic has no `compiled` constraint."""
        self.compiled, self._target = compiled, target
        self.system = system
        self.name = system.function.name
        self._variables = variables
        self._is_buffered = compiled is None or compiled.component.is_buffered
        self._switch_of, self._gate_rows = _switches(system.function.circuit)
        self._switches = sorted(set(self._switch_of.values()) - {_ALWAYS})
        if system.function.program.boxes:
            raise ModelingError(
                f"'{self.name}' uses a black box, which has no extensive form. Solve with sborm."
            )
        program = system.function.program
        if program.source is not None:
            lower, upper = np.array([variable.bounds for variable in variables], float).reshape(-1, 2).T
            refuse_wrong_uses(system, program.source.optima, lower, upper)
        elif compiled is None and len(program.nonlinear):
            raise ModelingError(
                f"'{self.name}' has a statistic that is not piecewise linear, for which no extensive form "
                "is written. Solve the model with SolverFactory('sborm')."
            )

    @classmethod
    def for_each(cls, constraints: Sequence[ReliabilityBlock]) -> list[SampleProblem]:
        unknowns = Unknowns()
        compiled = [compile_constraint(constraint, unknowns, order=1) for constraint in constraints]
        sizes = default_sizes(compiled)
        return [cls(each, each.on_own_samples(sizes), each.target, unknowns.components) for each in compiled]

    @property
    def estimated_bytes(self) -> int:
        program = self.system.function.program
        rows = program.count + len(self._gate_rows)
        terms = (
            len(program.jacobian_pattern.outputs)
            + 3 * program.count
            + sum(len(r[2]) + 1 for r in self._gate_rows)
        )
        terms += 2 * program.width if len(program.nonlinear) else 0
        variables = 1 + len(self._switches)
        for copy in program.source.programs if program.source else ():
            rows, variables = rows + copy.matrix.shape[0] + copy.side_count, variables + len(copy.cost)
            terms += copy.matrix.nnz + 2 * copy.side_count
        each = _BYTES_PER_ROW * rows + _BYTES_PER_VARIABLE * variables + _BYTES_PER_TERM * terms
        return each * self.system.samples.size

    def write(self, block: Any, model: Any) -> None:
        system, size = self.system, self.system.samples.size
        leaves = [leaf for leaf in range(system.function.circuit.leaf_count) if leaf in self._switch_of]
        expressions = self._limit_states(block)
        is_buffered = self._is_buffered
        big_m = self._big_m(expressions, leaves, model) if self._switches or not is_buffered else np.empty(0)
        shares = np.broadcast_to(sample_weights(system.samples, 0, size), size) / self._target
        (self._write_superquantile if is_buffered else self._write_count)(block, shares)
        # A solver's tolerances are absolute, and would let a limit state in tiny units fail.
        factors = [] if is_buffered else (1 / limit_state_units(system, self._start(), self._target)).tolist()
        block.holds = Var(self._switches, range(size), domain=Binary)
        block.limit_state, block.gate = ConstraintList(), ConstraintList()
        for n in range(size):
            always = 1 if is_buffered else 1 - block.fails[n]
            holds = {
                node: always if s == _ALWAYS else block.holds[s, n] for node, s in self._switch_of.items()
            }
            for leaf in leaves:
                waiver = float(big_m[leaf, n]) * (1 - holds[leaf]) if self._is_waivable(leaf) else 0
                if is_buffered:
                    block.limit_state.add(
                        expressions[leaf][n] <= block.quantile + block.overshoot[n] + waiver
                    )
                elif big_m[leaf, n] > 0:  # otherwise it cannot fail
                    block.limit_state.add(factors[leaf] * (expressions[leaf][n] - waiver) <= 0)
            for gate, needed, children in self._gate_rows:
                block.gate.add(sum(holds[child] for child in children) >= needed * holds[gate])

    def _write_superquantile(self, block: Any, shares: Floats) -> None:
        block.quantile = Var(domain=NonPositiveReals)
        block.overshoot = Var(range(len(shares)), domain=NonNegativeReals)
        block.superquantile = Constraint(
            expr=block.quantile + weighted_sum(shares, block.overshoot.values()) <= 0
        )

    def _write_count(self, block: Any, shares: Floats) -> None:
        block.fails = Var(range(len(shares)), domain=Binary)
        if np.ptp(shares) == 0:  # whole numbers are beyond a solver's tolerances
            block.probability = Constraint(
                expr=sum(block.fails.values()) <= math.floor((1 + 1e-12) / shares[0])
            )
        else:
            block.probability = Constraint(expr=weighted_sum(shares, block.fails.values()) <= 1)

    def _is_waivable(self, leaf: int) -> bool:
        return self._switch_of[leaf] != _ALWAYS or not self._is_buffered

    def _start(self) -> Floats:
        """The variables' values, else the middle of their bounds, else one."""
        middles = [sum(v.bounds) / 2 if v.has_lb() and v.has_ub() else 1.0 for v in self._variables]
        return np.array(
            [middle if v.value is None else v.value for v, middle in zip(self._variables, middles)], float
        )

    def _limit_states(self, block: Any) -> list[list[Any]]:
        """For each limit state, its expression on each sample."""
        model, samples = self.system.function, self.system.samples
        if model.program.source is not None:
            return limit_states_with_copies(self.system, self._variables, block)
        program, columns = model.program, samples.read(0, samples.size, model.columns)
        if len(program.nonlinear):
            assert self.compiled is not None
            entries = [entry for vector in self.compiled.vectors for entry in _in_column_order(vector)]
            keys = [id(entries[column]) for column in model.columns]
            samples_by_entry = [dict(zip(keys, values)) for values in columns.T.tolist()]
            block.shared = Expression(AnyIndex)
            return [
                [self._on_sample(key, n, sample, block.shared) for n, sample in enumerate(samples_by_entry)]
                for key in model.limit_states
            ]
        origin, features = np.zeros(len(self._variables)), program.features(columns)
        constants, slopes = program.values(origin, features), program.jacobian(origin, features)
        if not np.isfinite(constants).all():
            raise model.undefined(origin, features, np.arange(samples.size))
        expressions = []
        for leaf, row in enumerate(constants.tolist()):
            own = program.jacobian_pattern.outputs == leaf
            variables = [self._variables[i] for i in program.jacobian_pattern.variables[own]]
            expressions.append([weighted_sum(slope, variables) + c for slope, c in zip(slopes[own].T, row)])
        return expressions

    def _on_sample(self, key: Any, number: int, sample: dict[int, float], shared: Any) -> Any:
        assert self.compiled is not None
        expression = self.compiled.component.limit_states[key].expr
        try:
            return substituted([expression], sample, lambda part: shared.add(len(shared), part))[0]
        except (ValueError, ArithmeticError) as error:
            raise EvaluationError(
                f"Limit state {key!r} of '{self.name}' is undefined on sample {number} (counting from 0): "
                f"{error}. Rewrite it so that it is finite on every sample."
            ) from None

    def _big_m(self, expressions: list[list[Any]], leaves: list[int], model: Any) -> Floats:
        """How far each limit state can exceed the system's, or for a conventional target zero."""
        everything = list(model.model().component_data_objects(Var))
        saved = [(variable._lb, variable._ub) for variable in everything]
        try:
            if not all(
                self._variables[i].has_lb() and self._variables[i].has_ub()
                for i in self.system.function.program.variables
            ):
                _tighten_bounds(model)
            bounds = np.array([[_interval(e) for e in row] for row in expressions], float)
        finally:
            for variable, (lower, upper) in zip(everything, saved):
                variable._lb, variable._ub = lower, upper
        lowest = np.where(np.isnan(bounds[..., 0]), -np.inf, bounds[..., 0])
        highest = np.where(np.isnan(bounds[..., 1]), np.inf, bounds[..., 1])
        floor = self.system.function.circuit.system_values(lowest) if self._is_buffered else 0.0
        big_m = np.maximum(0, highest - floor)
        for leaf in leaves:
            if self._is_waivable(leaf) and not (big_m[leaf] < 1e15).all():
                variables = [self._variables[i] for i in self.system.function.program.variables]
                loose = [f"'{v.name}'" for v in variables if not (v.has_lb() and v.has_ub())]
                if self.system.function.program.source is not None:
                    loose = [*loose[:4], "the variables in its recourse block's objective"]
                raise ModelingError(
                    f"No big-M can be derived for limit state {self.system.function.limit_states[leaf]!r} of "
                    f"'{self.name}'. Give {', '.join(loose[:5]) or 'its variables'} bounds that "
                    "keep it finite."
                )
        return big_m


class Statistics:
    """The model's rows and objectives that hold statistics, and the sample `problems` that bound those."""

    def __init__(self, model: Any) -> None:
        unknowns = Unknowns()
        epigraphs = Epigraphs(unknowns)
        self._rewritten: list[tuple[Any, Any]] = []
        for owner in model.component_data_objects((Constraint, Objective), active=True):
            if not any(isinstance(node, Statistic) for node in distinct_nodes(owner.expr)):
                continue
            if owner.ctype is Objective:
                self._rewritten.append((owner, epigraphs.rewritten(owner.expr, int(owner.sense), owner)))
            else:
                lower, body, upper = owner.to_bounded_expression()
                body = epigraphs.rewritten(body, owner.has_ub() - owner.has_lb(), owner)
                self._rewritten.append((owner, (lower, body, upper)))
        self.owners = [owner for owner, _ in self._rewritten]
        self._variables = [unknowns.components[each.position] for each in epigraphs.found]
        self.problems = [SampleProblem(None, e.system, e.tail, unknowns.components) for e in epigraphs.found]

    def write(self, block: Any, model: Any) -> None:
        if not self.owners:
            return
        block.statistic = Block(range(len(self.problems)))
        for own, variable, problem in zip(block.statistic.values(), self._variables, self.problems):
            own.bound = variable
            problem.write(own, model)
        block.rows, block.objectives = ConstraintList(), ObjectiveList()
        for owner, expression in self._rewritten:
            if owner.ctype is Objective:
                block.objectives.add(expression, owner.sense)
            else:
                block.rows.add(expression)


def _in_column_order(vector: Any) -> list[Any]:
    return [vector[name] for name in sorted(vector, key=vector.column)]


def _interval(expression: Any) -> tuple[Any, Any]:
    """Pyomo would walk a shared part once for each path to it, so a variable with its bounds stands in."""
    if isinstance(expression, (int, float)):
        return expression, expression

    def bounded(part: Any) -> Any:
        variable = Var(bounds=compute_bounds_on_expr(part))
        variable.construct()
        return variable

    return compute_bounds_on_expr(replacing(expression, ExpressionData, bounded))


def _tighten_bounds(model: Any) -> None:
    rows = model.component_data_objects(Constraint, active=True)
    rows = [row for row in rows if not isinstance(row.parent_block(), ReliabilityBlock)]
    with suppress(InfeasibleConstraintException):  # the solver will say so
        for row in [*rows, *reversed(rows)]:
            fbbt(row)


def _switches(circuit: Circuit) -> tuple[dict[int, int], list[tuple[int, int, list[int]]]]:
    """The binary that says whether each node holds, and the linking rows (gate, how many, children)."""
    gates = [
        (layer.nodes.start + offset, layer.spare + 1, children)
        for layer in reversed(circuit.layers)
        for offset, children in enumerate(layer.children.tolist())
    ]
    parents = Counter(child for _, _, children in gates for child in children)
    switch_of = {circuit.root: _ALWAYS}
    rows: list[tuple[int, int, list[int]]] = []
    for gate, needed, children in gates:
        needs_all = needed == len(children)
        for child in children:
            if needs_all and (switch_of[gate] == _ALWAYS or parents[child] == 1):
                switch_of[child] = switch_of[gate]
            else:
                switch_of.setdefault(child, child)
        rows += [(gate, 1, [child]) for child in children] if needs_all else [(gate, needed, children)]

    def is_needed(gate: int, needed: int, children: list[int]) -> bool:
        return sum(switch_of[child] in (_ALWAYS, switch_of[gate]) for child in children) < needed

    return switch_of, [row for row in rows if is_needed(*row)]
