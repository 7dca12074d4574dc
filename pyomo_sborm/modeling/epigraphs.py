"""Replaces the statistics in a row or an objective by ordinary expressions.

Where a larger superquantile S(f) is only worse, it may be replaced by a variable t with

    S(f - t) <= 0,

which is a buffered reliability constraint with the tail as its target. An expectation is the tail 1, and
where larger is better it is -E[-f]. It is taken term by term, so each kink stays exact however many there
are. A term that is affine in the design needs no variable: its coefficients are replaced by their means.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import expr as operations
from pyomo.core.base import Constraint

from pyomo_sborm.errors import ModelingError
from pyomo_sborm.evaluation.programs.derivatives import nonlinear_variables
from pyomo_sborm.evaluation.system import System
from pyomo_sborm.modeling.compiler import AuxiliaryVariable, Unknowns
from pyomo_sborm.modeling.monotonicity import constant_value, is_free, sign_of, slope_sign
from pyomo_sborm.modeling.optimum import Optimum, nodes_with_inputs
from pyomo_sborm.modeling.random_vector import RandomEntry
from pyomo_sborm.modeling.sampled_statistic import SampledStatistic, means
from pyomo_sborm.modeling.statistic import Statistic
from pyomo_sborm.modeling.walking import addends_of, distinct_nodes, holders, rebuilt
from pyomo_sborm.system.gates import Gate


@dataclass(frozen=True)
class Epigraph:
    """The superquantile of `system` at `tail` is a statistic less the variable at `position`."""

    position: int
    system: System
    tail: float
    is_in_a_row: bool


class Epigraphs:
    """Collects those of one model. An inner statistic's come before the outer one's."""

    def __init__(self, unknowns: Unknowns) -> None:
        self.found: list[Epigraph] = []
        #: Each statistic, with the row or objective that it is in.
        self.uses: list[tuple[SampledStatistic, Any]] = []
        self._unknowns = unknowns
        # By id and direction. Each node is kept beside its copy, so that its id is not reused.
        self._copies: dict[tuple[int, int], tuple[Any, Any]] = {}

    def rewritten(self, expression: Any, direction: int, owner: Any) -> Any:
        """`direction` is 1 if a larger value of the expression is worse, -1 if better, and 0 if either."""
        holds_one = holders(distinct_nodes(expression), Statistic)
        copies: dict[tuple[int, int], Any] = {}
        pending = [(expression, direction)]
        while pending:
            node, way = pending[-1]
            below = [
                (arg, _direction_below(node, position, way) if id(arg) in holds_one else 0)
                for position, arg in enumerate(node.args)
            ]
            missing = [(arg, d) for arg, d in below if id(arg) in holds_one and (id(arg), d) not in copies]
            if missing:
                pending += missing
                continue
            pending.pop()
            if (id(node), way) not in copies:
                args = [copies.get((id(arg), d), arg) for arg, d in below]
                copies[id(node), way] = (
                    self._replacement(node, args[0], way, owner)
                    if isinstance(node, Statistic)
                    else rebuilt(node, args)
                )
        return copies[id(expression), direction]

    def _replacement(self, node: Statistic, expression: Any, direction: int, owner: Any) -> Any:
        statistic = SampledStatistic(node, expression, owner.name)
        self.uses.append((statistic, owner))
        if (id(node), direction) not in self._copies:
            variables = list(filter(is_free, nodes_with_inputs(expression)))
            for variable in variables:  # each gets a value, even if its mean coefficient is zero
                self._unknowns.position(variable)
            if statistic.tail == 1:
                copy = self._expectation(statistic, direction)
            elif not variables:
                copy = statistic.current_value()
            elif direction == 1:
                copy = self._bound(statistic, expression)
            else:
                raise _wrong_way(statistic, direction)
            self._copies[id(node), direction] = node, copy
        return self._copies[id(node), direction][1]

    def _expectation(self, statistic: SampledStatistic, direction: int) -> Any:
        parts, terms = _terms(statistic.expression)
        unknowns = Unknowns()
        compiler = statistic.compiler(unknowns)
        graph, smooth = compiler.graph, []
        affine: dict[int, list[Any]] = {}
        for factor, term in terms:
            node = compiler.compile(term, statistic.label)
            if not nonlinear_variables(graph, [node]):
                affine.setdefault(node, []).append(factor)
            elif not direction:
                raise _wrong_way(statistic, direction)
            elif (sign := direction * sign_of(factor)) and (
                isinstance(term, Optimum) or isinstance(statistic.pieces(compiler, node), Gate)
            ):
                parts.append(factor * sign * self._bound(statistic, sign * term))
            else:
                smooth.append(factor * term)
        if smooth:
            parts.append(direction * self._bound(statistic, direction * operations.SumExpression(smooth)))
        if affine:
            system = statistic.system(compiler, Gate(1, tuple(affine)), 1)
            offsets, slopes = means(system, np.zeros(len(unknowns.components)))
            addends, pattern = (
                [[offset] for offset in offsets.tolist()],
                system.function.program.jacobian_pattern,
            )
            for output, variable, slope in zip(pattern.outputs, pattern.variables, slopes.tolist()):
                addends[output].append(slope * unknowns.components[variable])
            parts += [_sum(factors) * _sum(mean) for factors, mean in zip(affine.values(), addends)]
        return _sum(parts)

    def _bound(self, statistic: SampledStatistic, expression: Any) -> Any:
        """A variable that is at least the statistic of `expression`."""
        variable = AuxiliaryVariable(name=f"{statistic.kind} in {statistic.owner}")
        variable.construct()
        compiler = statistic.compiler(self._unknowns)
        pieces = statistic.pieces(compiler, compiler.compile(expression - variable, statistic.label))
        system = statistic.system(compiler, Gate(1, (pieces,)), 2)
        self.found.append(
            Epigraph(
                self._unknowns.position(variable),
                system,
                statistic.tail,
                self.uses[-1][1].ctype is Constraint,
            )
        )
        return variable


def _direction_below(node: Any, position: int, direction: int) -> int:
    if isinstance(node, operations.ProductExpression) and constant_value(node.args[1 - position]) == 0:
        return 1  # either is right, and this one is never refused
    return direction * slope_sign(node, position)


def _terms(expression: Any) -> tuple[list[Any], list[tuple[Any, Any]]]:
    """The addends that are not random, and each random one as a factor that is not and the rest."""
    nodes = distinct_nodes(expression)
    is_random = holders(nodes, (RandomEntry, Optimum))
    if id(expression) not in is_random:
        return [expression], []
    factors: dict[int, list[Any]] = {id(expression): [1.0]}
    certain, terms = [], []
    for node in reversed(nodes):
        if id(node) not in factors:
            continue
        factor = _sum(factors[id(node)])
        if (addends := addends_of(node, is_random)) is None:
            terms.append((factor, node))
        for arg, weight in addends or ():
            weight = weight if (value := constant_value(weight)) is None else value
            if id(arg) in is_random:
                factors.setdefault(id(arg), []).append(factor * weight)
            else:
                certain.append(factor * weight * arg)
    return certain, terms[::-1]


def _sum(addends: list[Any]) -> Any:
    if all(isinstance(addend, float) for addend in addends):
        return sum(addends)
    return addends[0] if len(addends) == 1 else operations.SumExpression(addends)


def _wrong_way(statistic: SampledStatistic, direction: int) -> ModelingError:
    if direction:
        return ModelingError(
            f"{statistic.label} is maximized or bounded from below, but it is the mean of the largest "
            "values, so larger must be worse. For the mean of the lowest, write -superquantile(-expr, tail)."
        )
    return ModelingError(
        f"{statistic.label} is not linear in the variables, so a larger value must be plainly worse or "
        "plainly better. Here it is in an equality or a range, or in a function or product that could go "
        "either way. Write one inequality for each side, and multiply it only by numbers, Params and "
        "variables whose bounds fix their sign."
    )
