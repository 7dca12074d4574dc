"""Reads a recourse block into a linear program, and the expressions of that program's sides."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import expr as operations
from pyomo.core.base import Block, Constraint, Objective, Suffix
from pyomo.core.base.component import ActiveComponent
from scipy import sparse

from pyomo_sborm.errors import ModelingError
from pyomo_sborm.evaluation.programs.graph import MIXED, Graph
from pyomo_sborm.evaluation.recourse.linear_program import NO_SIDE, LinearProgram
from pyomo_sborm.modeling.monotonicity import constant_value, is_free
from pyomo_sborm.modeling.optimum import Optimum, members, own_variables
from pyomo_sborm.modeling.random_vector import first_random_entry
from pyomo_sborm.modeling.reliability_block import ReliabilityBlock
from pyomo_sborm.modeling.walking import addends_of, distinct_nodes, is_operation

# As for the model's other rows, a bound of this size stands for no bound.
_INFINITY = 1e20


class CompiledRecourse(NamedTuple):
    """The block's optimum is the node `optimum`: `offset`, plus or minus that of `program` at `sides`."""

    block: Any
    program: LinearProgram
    #: The program's columns.
    variables: list[Any]
    sides: list[int]
    offset: int
    optimum: int
    #: The Params and fixed variables whose values are in the program's matrix and costs.
    built_in: list[Any]


def compile_recourse(block: Any, graph: Graph, compile: Callable[[Any, str], int]) -> CompiledRecourse:
    """`compile` gives the node of an expression that holds none of the block's variables."""
    reader, objective = _Reader(block, graph, compile), _checked_objective(block)
    costs, offset = reader.split(objective.expr, objective, "cost")
    for row in members(block, Constraint):
        reader.add_row(row)
    if not reader.variables:
        raise ModelingError(f"Recourse '{block.name}' has no variable in use. Declare its Vars inside it.")
    program, sides = reader.program(costs, not objective.is_minimizing())
    node = graph.node("recourse", tuple(sides), program, MIXED)
    optimum = graph.add([graph.negate(node) if program.is_maximized else node, offset])
    return CompiledRecourse(block, program, reader.variables, sides, offset, optimum, reader.built_in)


def _checked_objective(block: Any) -> Any:
    if block.parent_component() is None or block.parent_block() is None:
        raise ModelingError(
            "The optimum of a Recourse is used, but that block is in no model. Add it to one."
        )
    label = f"Recourse '{block.name}'"
    others = [each for each in members(block, Block) if isinstance(each, ReliabilityBlock)]
    for ctype in block.collect_ctypes() - {Block, Constraint, Objective, Suffix}:
        if issubclass(ctype, ActiveComponent):
            others += members(block, ctype)
    if others:
        raise ModelingError(
            f"{label} holds '{others[0].name}', but can hold only continuous variables, linear rows and one "
            "objective. Move that outside the block, or write it as linear rows."
        )
    objectives = list(members(block, Objective))
    if len(objectives) != 1:
        raise ModelingError(f"{label} has {len(objectives)} active objectives. Give it exactly one.")
    return objectives[0]


class _Reader:
    """A bound is a node of the graph, or None."""

    def __init__(self, block: Any, graph: Graph, compile: Callable[[Any, str], int]) -> None:
        self._block, self._graph, self._compile = block, graph, compile
        self._own = {id(variable) for variable in own_variables(block) if not variable.fixed}
        self._columns: dict[int, int] = {}
        self.variables: list[Any] = []
        self.built_in: list[Any] = []
        self._column_bounds: list[list[int | None]] = []
        self._rows: list[tuple[dict[int, float], list[int | None]]] = []

    def add_row(self, row: Any) -> None:
        statement, graph = row.expr, self._graph
        args = statement.args
        if len(args) == 3 and not any(self._holders(distinct_nodes(end)) for end in args[::2]):
            terms, rest = self.split(args[1], row)
            ends = [self._bound(end, sign, _label(row)) for end, sign in zip(args[::2], (-1, 1))]
            self._add(
                terms, [end if end is None else graph.add([end, graph.negate(rest)]) for end in ends], row
            )
            return
        for low, high in pairwise(args):
            if not (low is None or high is None or _is_huge(low, -1) or _is_huge(high, 1)):
                terms, rest = self.split(operations.SumExpression([low, -high]), row)
                side = graph.negate(rest)
                self._add(
                    terms, [side if isinstance(statement, operations.EqualityExpression) else None, side], row
                )

    def split(self, expression: Any, owner: Any, role: str = "coefficient") -> tuple[dict[int, float], int]:
        """The coefficient of each column, and the node of all the rest."""
        nodes, label = distinct_nodes(expression), _label(owner)
        holders, factors = self._holders(nodes), {id(expression): 1.0}
        terms: dict[int, float] = {}
        rest = [] if holders else [(expression, 1.0)]
        for node in reversed(nodes):
            if id(node) not in factors or id(node) not in holders:
                continue
            if id(node) in self._own:
                terms[self._column(node)] = factors[id(node)]
                continue
            for arg, factor in self._addends(node, holders, label, role):
                if id(arg) in holders:
                    factors[id(arg)] = factors.get(id(arg), 0.0) + factors[id(node)] * factor
                else:
                    rest.append((arg, factors[id(node)] * factor))
        if not all(map(math.isfinite, terms.values())):
            raise ModelingError(f"{label} has a {role} that is NaN or infinite. Check its data.")
        graph = self._graph
        parts = [graph.multiply(graph.constant(factor), self._node(arg, label)) for arg, factor in rest]
        return {column: factor for column, factor in terms.items() if factor}, graph.add(parts)

    def program(self, costs: dict[int, float], is_maximized: bool) -> tuple[LinearProgram, list[int]]:
        """And the nodes of its sides."""
        places: dict[int, int] = {}
        pairs = [*self._column_bounds, *(bounds for _, bounds in self._rows)]
        bounds, sides = np.array([[-np.inf, np.inf]] * len(pairs)).T, np.full((2, len(pairs)), NO_SIDE)
        for position, pair in enumerate(pairs):
            for end, node in enumerate(pair):
                if node is not None and (value := self._graph.value(node)) is not None:
                    bounds[end, position] = value
                elif node is not None:
                    sides[end, position] = places.setdefault(node, len(places))
        if np.isnan(bounds).any():
            raise ModelingError(f"Recourse '{self._block.name}' has a bound that is NaN. Check its data.")
        matrix = sparse.lil_array((len(self._rows), len(self.variables)))
        for number, (terms, _) in enumerate(self._rows):
            matrix[number, list(terms)] = list(terms.values())
        cost = np.zeros(len(self.variables))
        cost[list(costs)] = [-each if is_maximized else each for each in costs.values()]
        names = tuple(each.getname(fully_qualified=True, relative_to=self._block) for each in self.variables)
        program = LinearProgram(
            self._block.name, names, matrix.tocsr(), cost, bounds, sides, len(places), is_maximized
        )
        return program, list(places)

    def _add(self, terms: dict[int, float], bounds: list[int | None], row: Any) -> None:
        """A row on one variable becomes its bound, if it has none on that side: the program is smaller."""
        if not terms and any(is_free(n) and id(n) not in self._own for n in distinct_nodes(row.expr)):
            raise ModelingError(
                f"{_label(row)} has no variable of the Recourse '{self._block.name}', so no response can "
                "mend it. Move it outside the block, as a constraint or a limit state."
            )
        if len(terms) == 1:
            ((column, factor),) = terms.items()
            own, ends = self._column_bounds[column], bounds[:: 1 if factor > 0 else -1]
            if all(old is None or new is None for old, new in zip(own, ends)):
                for end, node in enumerate(ends):
                    if node is not None:
                        own[end] = self._graph.divide(node, self._graph.constant(factor))
                return
        self._rows.append((terms, bounds))

    def _column(self, variable: Any) -> int:
        if id(variable) not in self._columns:
            label = f"Variable '{variable.name}'"
            if not variable.is_continuous():
                raise ModelingError(
                    f"{label} is not continuous, and a Recourse is a linear program. Relax its domain, or "
                    "move it outside the block to make it part of the design."
                )
            column = self._columns[id(variable)] = len(self.variables)
            self.variables.append(variable)
            domain = variable.domain.bounds()
            self._column_bounds.append([None if end is None else self._graph.constant(end) for end in domain])
            for end, (given, sign) in enumerate([(variable._lb, -1), (variable._ub, 1)]):
                if given is not None and self._holders(distinct_nodes(given)):
                    raise ModelingError(
                        f"A bound of '{variable.name}' uses '{self._first_own(given)}', another variable of "
                        "the response. State that as a Constraint in the block."
                    )
                if (node := self._bound(given, sign, f"A bound of '{variable.name}'")) is None:
                    continue
                if (old := self._column_bounds[column][end]) is None:
                    self._column_bounds[column][end] = node
                elif self._graph.value(node) is not None:
                    self._column_bounds[column][end] = self._graph.apply("min" if end else "max", old, node)
                else:
                    self._rows.append(({column: 1.0}, [None, node] if end else [node, None]))
        return self._columns[id(variable)]

    def _bound(self, given: Any, sign: int, label: str) -> int | None:
        return None if given is None or _is_huge(given, sign) else self._node(given, label)

    def _node(self, expression: Any, label: str) -> int:
        if inner := next((n.getname() for n in distinct_nodes(expression) if isinstance(n, Optimum)), None):
            raise ModelingError(
                f"{label} uses {inner}, but a Recourse cannot depend on an optimum. Put both stages of the "
                "response in one block."
            )
        return self._compile(expression, label)

    def _holders(self, nodes: list[Any]) -> set[int]:
        found: set[int] = set()
        for node in nodes:
            if id(node) in self._own or (is_operation(node) and any(id(arg) in found for arg in node.args)):
                found.add(id(node))
        return found

    def _addends(self, node: Any, holders: set[int], label: str, role: str) -> list[tuple[Any, float]]:
        """The arguments of an operation on the block's variables, each with its factor."""
        if (addends := addends_of(node, holders)) is None:
            raise ModelingError(
                f"{label} is not linear in '{self._first_own(node)}', and a Recourse is a linear program. "
                "Write an absolute value, a maximum or a convex cost with further variables and rows."
            )
        return [(arg, self._factor(factor, arg, label, role)) for arg, factor in addends]

    def _factor(self, factor: Any, other: Any, label: str, role: str) -> float:
        if type(factor) is float:  # as for each term of a sum
            return factor
        if (value := constant_value(factor)) is not None:
            self.built_in += [node for node in distinct_nodes(factor) if hasattr(node, "parent_block")]
            return value
        entry, design = first_random_entry(factor), next(filter(is_free, distinct_nodes(factor)), None)
        if entry is None and design is None:
            self._node(factor, label)  # raises, if it can say why
            raise ModelingError(f"{label} has a {role}, {factor}, that is not a number. Check its data.")
        culprit = f"the variable '{design}'" if entry is None else f"the random entry '{entry.name}'"
        remedy = (
            "A factor of the whole cost can multiply the optimum instead."
            if role == "cost"
            else "Let it scale a capacity instead, as in flow <= available * capacity."
        )
        raise ModelingError(
            f"{label}: the {role} of '{self._first_own(other)}' depends on {culprit}. In a Recourse, random "
            f"entries and the design may enter only right-hand sides and bounds. {remedy}"
        )

    def _first_own(self, expression: Any) -> str:
        return str(next(node for node in distinct_nodes(expression) if id(node) in self._own).name)


def _is_huge(bound: Any, sign: int) -> bool:
    return (value := constant_value(bound)) is not None and sign * value >= _INFINITY


def _label(component: Any) -> str:
    return f"{component.ctype.__name__} '{component.name}'"
