"""Translates Pyomo expressions into an expression graph."""

from __future__ import annotations

from functools import reduce
from numbers import Real
from typing import Any

import numpy as np
from pyomo.core import expr as nodes
from pyomo.core.base.var import ScalarVar
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from pyomo_sborm.errors import ModelingError
from pyomo_sborm.evaluation.black_box import Signature
from pyomo_sborm.evaluation.programs.box_call import Box
from pyomo_sborm.evaluation.programs.graph import DESIGN, ONE, Graph
from pyomo_sborm.evaluation.programs.operations import STEPWISE, UNARY
from pyomo_sborm.modeling.black_box import BoxOutput
from pyomo_sborm.modeling.optimum import Optimum, refuse_recourse_variable
from pyomo_sborm.modeling.random_vector import RandomEntry, RandomVector
from pyomo_sborm.modeling.recourse_rows import CompiledRecourse, compile_recourse
from pyomo_sborm.modeling.refusals import unsupported_operator
from pyomo_sborm.modeling.statistic import Statistic


class AuxiliaryVariable(ScalarVar):
    """Stands for one `abs`, max or min of design variables, or for a statistic. It belongs to no model."""


class Unknowns:
    """Numbers the components that compiled programs take as their argument x.

    These are the unfixed variables; `with_parameters` adds fixed ones and mutable Params. `with_kinks` adds a
    variable for each kink of the design, which is the largest of some pieces.
    """

    def __init__(self, with_parameters: bool = False, with_kinks: bool = False) -> None:
        self.with_parameters = with_parameters
        self.with_kinks = with_kinks
        #: By the id of an expression: its variable's position, and its pieces' nodes in the graph of
        #: `pieces`.
        self.kinks: dict[int, tuple[int, list[int]]] = {}
        self.pieces = Compiler(self)
        self.components: list[Any] = []
        self._positions: dict[int, int] = {}

    def position(self, component: Any) -> int:
        position = self._positions.get(id(component))
        if position is None:
            position = self._positions[id(component)] = len(self.components)
            self.components.append(component)
        return position

    def kink(self, item: Any, owner: str) -> int:
        """The position of the variable for `abs(a)` or `max(a, b)`, or for `max(-a, -b)` in place of a
        minimum."""
        if id(item) not in self.kinks:
            args, negate = [self.pieces.compile(arg, owner) for arg in item.args], self.pieces.graph.negate
            if isinstance(item, MinExpression):
                args = [negate(arg) for arg in args]
            elif not isinstance(item, MaxExpression):
                args.append(negate(args[0]))
            variable = AuxiliaryVariable(name=f"kink_{len(self.kinks)}")
            variable.construct()
            variable.expression = item  # so that its id is not reused
            self.kinks[id(item)] = self.position(variable), args
        return self.kinks[id(item)][0]


def value_of(component: Any, owner: str) -> float:
    try:
        value = component(exception=False)
    except ArithmeticError as error:
        raise ModelingError(f"{owner} uses '{component}', which is undefined: {error}.") from None
    if value is None and component.is_expression_type():
        raise ModelingError(
            f"{owner} uses '{component}', which has no value. Check its Params and fixed Vars."
        )
    if value is None:
        raise ModelingError(f"{owner} uses '{component}', which has no value. Give it one, or solve first.")
    try:
        return float(value)
    except (TypeError, ValueError):
        raise ModelingError(f"{owner} uses '{component}', whose value {value!r} is not a number.") from None


class Compiler:
    """Adds expressions to one graph. A column's key is its vector's place in `vectors`, and its own."""

    def __init__(self, unknowns: Unknowns) -> None:
        self.graph = Graph()
        self.unknowns = unknowns
        self.vectors: list[RandomVector] = []
        #: The positions of the model's variables that the expressions use.
        self.variables: set[int] = set()
        self.recourses: dict[int, CompiledRecourse] = {}
        self._boxes: dict[Signature, Box] = {}
        # Each expression is kept beside its node, so that its id is not reused.
        self._compiled: dict[tuple[int, bool], tuple[int, Any]] = {}

    def compile(self, expression: Any, owner: str) -> int:
        """The node of `expression`. Errors name the `owner`."""
        # Beneath a comparison or rounding, the last bit matters: there the arithmetic stays as written.
        pending = [(expression, False)]
        while pending:
            item, as_written = pending[-1]
            if (id(item), as_written) in self._compiled:
                pending.pop()
                continue
            if not hasattr(item, "is_expression_type") or not item.is_expression_type():
                self._compiled[id(item), as_written] = self._leaf(item, owner), item
                continue
            below = as_written or _is_stepwise(item)
            missing = [(arg, below) for arg in reversed(item.args) if (id(arg), below) not in self._compiled]
            if missing:
                pending.extend(missing)
                continue
            args = [self._compiled[id(arg), below][0] for arg in item.args]
            self._compiled[id(item), as_written] = self._operation(item, args, as_written, owner), item
        return self._compiled[id(expression), False][0]

    def recourse(self, block: Any) -> CompiledRecourse:
        if id(block) not in self.recourses:
            self.recourses[id(block)] = compile_recourse(block, self.graph, self.compile)
        return self.recourses[id(block)]

    def _leaf(self, item: Any, owner: str) -> int:
        if isinstance(item, (Real, np.bool_)):
            return self.graph.constant(float(item))
        if item is None or not hasattr(item, "is_numeric_type") or not item.is_numeric_type():
            raise ModelingError(
                f"{owner} contains {item} ({type(item).__name__}), which is not a number, a variable, "
                "a Param or a random entry. Arrays of samples belong in a RandomVector."
            )
        if item.is_variable_type() and not item.fixed:
            refuse_recourse_variable(item, owner)
            self.variables.add(self.unknowns.position(item))
            return self.graph.variable(self.unknowns.position(item))
        if isinstance(item, RandomEntry):
            if (vector := item.parent_component()) is None:
                raise ModelingError(
                    f"{owner} uses an entry of a RandomVector that no longer exists. Keep the model in a "
                    "variable, and after replacing a vector, declare its constraints again."
                )
            if not any(vector is known for known in self.vectors):
                self.vectors.append(vector)
            place = [id(known) for known in self.vectors].index(id(vector))
            return self.graph.column((place, vector.column(item.index())))
        is_tunable = item.is_variable_type() or (item.is_parameter_type() and not item.is_constant())
        if self.unknowns.with_parameters and is_tunable:
            return self.graph.variable(self.unknowns.position(item))
        return self.graph.constant(value_of(item, owner))

    def _operation(self, item: Any, args: list[int], as_written: bool, owner: str) -> int:
        graph = self.graph
        if item.is_named_expression_type():
            return args[0]
        is_kink = isinstance(item, (nodes.AbsExpression, MaxExpression, MinExpression)) and not as_written
        if is_kink and self.unknowns.with_kinks and max(graph.depends[arg] for arg in args) == DESIGN:
            variable = graph.variable(self.unknowns.kink(item, owner))
            return graph.negate(variable) if isinstance(item, MinExpression) else variable
        if isinstance(item, nodes.SumExpression):
            return self._folded("add", args) if as_written and args else graph.add(args)
        if isinstance(item, nodes.ProductExpression):
            return graph.apply("multiply", *args) if as_written else graph.multiply(*args)
        if isinstance(item, nodes.NegationExpression):
            return graph.negate(*args)
        if isinstance(item, nodes.DivisionExpression):
            return graph.apply("divide", *args) if as_written else graph.divide(*args)
        if isinstance(item, nodes.PowExpression):
            return graph.apply("power", *args) if as_written else graph.power(*args)
        if isinstance(item, nodes.UnaryFunctionExpression) and item.getname() in UNARY:
            return graph.apply(item.getname(), *args)
        if isinstance(item, (MaxExpression, nodes.OrExpression)):
            return self._paired("max", args)
        if isinstance(item, (MinExpression, nodes.AndExpression)):
            return self._paired("min", args)
        if isinstance(item, nodes.NotExpression):
            return graph.add([ONE, graph.negate(*args)])
        if isinstance(item, nodes.Expr_ifExpression):
            return graph.apply("if", *args)
        if isinstance(item, nodes.InequalityExpression):
            return graph.apply("<" if item.strict else "<=", *args)
        if isinstance(item, nodes.RangedExpression):
            comparisons = zip(item.strict, args, args[1:])
            return graph.apply(
                "min", *(graph.apply("<" if strict else "<=", a, b) for strict, a, b in comparisons)
            )
        if isinstance(item, (nodes.EqualityExpression, nodes.NotEqualExpression)):
            return graph.apply("==" if isinstance(item, nodes.EqualityExpression) else "!=", *args)
        if isinstance(item, nodes.ExternalFunctionExpression) and isinstance(item._fcn, BoxOutput):
            return graph.node("box", tuple(args), (self._box(item), item._fcn.position))
        if isinstance(item, Optimum):
            return self.recourse(item.block).optimum
        if isinstance(item, Statistic):
            raise ModelingError(
                f"{owner} uses {item.getname()}(), which belongs in an objective or an ordinary constraint. "
                "Put a variable in its place, and tie that to it with a Constraint."
            )
        raise unsupported_operator(item, owner)

    def _folded(self, op: str, args: list[int]) -> int:
        return reduce(lambda a, b: self.graph.apply(op, a, b), args)

    def _paired(self, op: str, args: list[int]) -> int:
        """As a balanced tree, which stays shallow however many the arguments."""
        if len(args) == 1:
            return args[0]
        half = (len(args) + 1) // 2
        return self.graph.apply(op, self._paired(op, args[:half]), self._paired(op, args[half:]))

    def _box(self, item: Any) -> Box:
        signature = item._fcn.signature
        if signature not in self._boxes:
            design = item.args[: signature.variable_count]
            is_variable = [hasattr(arg, "bounds") and arg.is_variable_type() for arg in design]
            bounds = [arg.bounds if known else (None, None) for arg, known in zip(design, is_variable)]
            self._boxes[signature] = Box(
                signature,
                np.array([-np.inf if lower is None else lower for lower, _ in bounds], float),
                np.array([np.inf if upper is None else upper for _, upper in bounds], float),
                np.array([known and arg.is_integer() for arg, known in zip(design, is_variable)], bool),
            )
        return self._boxes[signature]


def _is_stepwise(item: Any) -> bool:
    if isinstance(item, nodes.UnaryFunctionExpression):
        return item.getname() in STEPWISE
    return isinstance(item, nodes.relational_expr.RelationalExpression)
