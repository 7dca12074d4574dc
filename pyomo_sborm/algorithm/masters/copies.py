"""Writes a system with recourse as Pyomo expressions, with a copy of each recourse block for each sample."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
from pyomo.core import expr as operations
from pyomo.core.base import Block, ConstraintList, Var
from pyomo.core.base.set import Set

from pyomo_sborm.errors import EvaluationError
from pyomo_sborm.evaluation.programs.graph import MIXED, SAMPLE
from pyomo_sborm.evaluation.programs.operations import OPERATIONS, UNARY
from pyomo_sborm.evaluation.programs.program import Program
from pyomo_sborm.evaluation.recourse.batches import failure_message
from pyomo_sborm.evaluation.recourse.linear_program import NO_SIDE, LinearProgram
from pyomo_sborm.evaluation.recourse.simplex import Status
from pyomo_sborm.evaluation.system import System

# Writers know no maximum or minimum, so those are spelled with `abs`.
_SPELLINGS: dict[str, Callable[..., Any]] = {name: getattr(operations, name, abs) for name in UNARY} | {
    "linear": lambda *args: sum(map(operator.mul, args[1::2], args[::2])),
    "add": operator.add,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
    "max": lambda a, b: (a + b + abs(a - b)) / 2,
    "min": lambda a, b: (a + b - abs(a - b)) / 2,
    "<": operator.lt,
    "<=": operator.le,
    "==": operator.eq,
    "!=": lambda a, b: operations.NotEqualExpression((a, b)),
    "if": lambda test, a, b: (
        (a if test else b) if isinstance(test, float) else operations.Expr_if(test, a, b)
    ),
}


def limit_states_with_copies(system: System, variables: list[Any], block: Any) -> list[list[Any]]:
    """Each limit state on each sample. The copies go in `block.recourse`, by the block's name and sample."""
    function, size = system.function, system.samples.size
    assert function.program.source is not None
    graph, outputs = function.program.source
    nodes = graph.under(outputs)
    random = [node for node in nodes if graph.depends[node] == SAMPLE]
    program = Program(graph, random, 0)
    columns = function.columns[[function.program.columns.index(key) for key in program.columns]]
    table = program.values(np.empty(0), program.features(system.samples.read(0, size, columns)))

    values: dict[int, Any] = {}
    for node in nodes:
        op, args, detail = graph.nodes[node]
        if op in ("constant", "variable"):
            values[node] = detail if op == "constant" else variables[detail]
        elif graph.depends[node] < SAMPLE:
            values[node] = _applied(op, [values[arg] for arg in args])
    names = [each.name for each in function.program.source.programs]
    block.recourse = Block(names, range(size))
    mixed, on_samples = [node for node in nodes if graph.depends[node] == MIXED], []
    for n, sample in enumerate(table.T.tolist()):
        if not all(map(math.isfinite, sample)):
            entries = system.samples.read(n, n + 1, function.columns)
            raise function.undefined(
                np.ones(len(variables)), function.program.features(entries), np.array([n])
            )
        values.update(zip(random, sample))
        for node in mixed:
            op, args, detail = graph.nodes[node]
            operands = [values[arg] for arg in args]
            is_optimum = op == "recourse"
            values[node] = (
                _copy(detail, operands, block.recourse[detail.name, n], n)
                if is_optimum
                else _applied(op, operands)
            )
        on_samples.append([values[output] for output in outputs])
    return [list(own) for own in zip(*on_samples)]


def _applied(op: str, operands: list[Any]) -> Any:
    if op != "linear" and all(isinstance(operand, float) for operand in operands):
        return float(OPERATIONS[op](*operands))
    return _SPELLINGS[op](*operands)


def _copy(program: LinearProgram, sides: list[Any], block: Any, number: int) -> Any:
    """The copy's objective, as one to minimize."""
    block.names = Set(initialize=program.columns)
    block.response, block.rows = Var(block.names), ConstraintList()
    y, matrix = list(block.response.values()), program.matrix
    starts, columns, entries = matrix.indptr.tolist(), matrix.indices.tolist(), matrix.data.tolist()
    rows = [
        operations.LinearExpression([entries[k] * y[columns[k]] for k in range(first, last)])
        if first < last
        else 0.0
        for first, last in pairwise(starts)
    ]
    for position, (body, constants, own) in enumerate(
        zip(y + rows, program.bounds.T.tolist(), program.sides.T.tolist())
    ):
        lower, upper = (
            constant if side == NO_SIDE else sides[side] for constant, side in zip(constants, own)
        )
        if position >= len(y) and (own[0] == own[1] != NO_SIDE or (own[0] == own[1] and lower == upper)):
            statements = [body == lower]
        elif position >= len(y):
            statements = [lower <= body] if _is_a_bound(lower) else []
            statements += [body <= upper] if _is_a_bound(upper) else []
        else:
            body.bounds = [
                end if isinstance(end, float) and math.isfinite(end) else None for end in (lower, upper)
            ]
            statements = [] if isinstance(lower, float) else [lower <= body]
            statements += [] if isinstance(upper, float) else [body <= upper]
        for statement in statements:
            if statement is False:
                raise EvaluationError(failure_message(program, Status.INFEASIBLE, number))
            if statement is not True:
                block.rows.add(statement)
    return sum(cost * variable for cost, variable in zip(program.cost.tolist(), y) if cost)


def _is_a_bound(end: Any) -> bool:
    return not isinstance(end, float) or math.isfinite(end)
