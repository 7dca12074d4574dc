"""An expression graph that shares subexpressions and separates the design from the samples.

Sums and products are kept as `linear` nodes, sum(coefficient * term), in which the coefficients do
not depend on the samples. Most limit states thereby become one row of a matrix product.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from pyomo_sborm.evaluation.deadline import check_deadline
from pyomo_sborm.evaluation.programs.operations import OPERATIONS

CONSTANT, DESIGN, SAMPLE, MIXED = 0, 1, 2, 3
ONE = 0  # the node of the constant 1, and the term of a linear node's offset

# Copying longer sums into their users would make chains of them quadratic.
_LONGEST_SUM_TO_EXPAND = 32
_LARGEST_POWER_TO_MULTIPLY = 4


class Node(NamedTuple):
    """`args` are nodes; those of a linear node alternate between term and coefficient."""

    op: str
    args: tuple[int, ...]
    detail: Any


class Graph:
    """Nodes are numbered so that each comes after its arguments."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.depends: list[int] = []
        self._known: dict[tuple[str, tuple[int, ...], Hashable], int] = {}
        self._constants: dict[float, int] = {}
        #: A sum and a factor, and their product. Derivatives ask for the same ones many times.
        self._products: dict[tuple[int, int], int] = {}
        self.constant(1.0)

    def node(self, op: str, args: tuple[int, ...], detail: Hashable = None, depends: int = CONSTANT) -> int:
        """The node for exactly this operation, with no rewriting."""
        key = op, args, detail
        number = self._known.get(key)
        if number is None:
            for arg in args:
                depends |= self.depends[arg]
            number = self._known[key] = len(self.nodes)
            self.nodes.append(Node._make(key))
            self.depends.append(depends)
        return number

    def constant(self, value: float) -> int:
        number = self._constants.get(value := float(value))
        if number is None:
            number = self._constants[value] = len(self.nodes)
            self.nodes.append(Node._make(("constant", (), value)))
            self.depends.append(CONSTANT)
        return number

    def variable(self, position: int) -> int:
        return self.node("variable", (), position, DESIGN)

    def column(self, key: Hashable) -> int:
        return self.node("column", (), key, SAMPLE)

    def value(self, node: int) -> float | None:
        """The value of a constant node, else None."""
        return self.nodes[node].detail if self.depends[node] == CONSTANT else None

    def apply(self, op: str, *args: int) -> int:
        """An elementwise operation, worked out now if its arguments are constant."""
        if not any(self.depends[arg] for arg in args):
            with np.errstate(all="ignore"):
                return self.constant(OPERATIONS[op](*(np.float64(self.nodes[a].detail) for a in args)))
        if op == "if" and (condition := self.value(args[0])) is not None and not math.isnan(condition):
            return args[1] if condition else args[2]
        return self.node(op, args)

    def entries(self, node: int) -> list[tuple[int, int]]:
        """The (term, coefficient) pairs of a linear node."""
        args = self.nodes[node].args
        return list(zip(args[::2], args[1::2]))

    def add(self, addends: Sequence[int]) -> int:
        if len(addends) == 1:
            return addends[0]
        depends = CONSTANT
        for addend in addends:
            depends |= self.depends[addend]
        if depends == CONSTANT:
            return self.constant(sum([self.nodes[addend].detail for addend in addends]))
        coefficients: dict[int, list[int]] = {}
        for addend in addends:
            for term, coefficient in self._expanded(addend, depends):
                coefficients.setdefault(term, []).append(coefficient)
        return self._linear(
            [(term, self.add(parts) if len(parts) > 1 else parts[0]) for term, parts in coefficients.items()]
        )

    def negate(self, a: int) -> int:
        return self.multiply(self.constant(-1.0), a)

    def multiply(self, a: int, b: int) -> int:
        if a == ONE or b == ONE:
            return b if a == ONE else a
        if self.depends[a] > self.depends[b]:
            a, b = b, a
        if self.depends[b] == CONSTANT:
            return self.constant(self.nodes[a].detail * self.nodes[b].detail)
        if self._is_coefficient(a, self.depends[b]):
            return self._scaled(b, a)
        (a, a_factor), (b, b_factor) = self._monomial(a), self._monomial(b)
        product = self.node("multiply", (min(a, b), max(a, b)))
        return self.multiply(self.multiply(a_factor, b_factor), product)

    def _scaled(self, node: int, factor: int) -> int:
        op, args, _ = self.nodes[node]
        if op != "linear" or len(args) > 2 * _LONGEST_SUM_TO_EXPAND:
            return self.node("linear", (node, factor))
        scaled = self._products.get((node, factor))
        if scaled is None:
            entries = [(term, self.multiply(factor, own)) for term, own in zip(args[::2], args[1::2])]
            scaled = self._products[node, factor] = self._linear(entries)
        return scaled

    def divide(self, a: int, b: int) -> int:
        if self.depends[b] == CONSTANT == self.depends[a]:
            return self.apply("divide", a, b)
        if self._is_coefficient(b, self.depends[a]):
            return self.multiply(self.apply("divide", ONE, b), a)
        b, b_factor = self._monomial(b)
        a, a_factor = (ONE, a) if self._is_coefficient(a, self.depends[b]) else self._monomial(a)
        ratio = a_factor if b_factor == ONE else self.divide(a_factor, b_factor)
        return self.multiply(ratio, self.node("divide", (a, b)))

    def power(self, base: int, exponent: int) -> int:
        value = self.value(exponent)
        if value == 0.5:
            return self.apply("sqrt", base)
        if value is None or not value.is_integer() or not 0 < abs(value) <= _LARGEST_POWER_TO_MULTIPLY:
            return self.apply("power", base, exponent)
        product = base
        for _ in range(int(abs(value)) - 1):
            product = self.multiply(product, base)
        return product if value > 0 else self.divide(ONE, product)

    def under(self, roots: Iterable[int]) -> list[int]:
        """The `roots` and all that they are computed from, arguments first."""
        check_deadline()  # each stage of compiling a program begins here
        seen, nodes = set(roots), self.nodes
        new = seen
        while new:
            new = set(chain.from_iterable([nodes[node].args for node in new])) - seen
            seen |= new
        return sorted(seen)

    def _is_coefficient(self, node: int, beside: int) -> bool:
        return self.depends[node] == CONSTANT or (self.depends[node] == DESIGN and beside >= SAMPLE)

    def _expanded(self, node: int, beside: int) -> list[tuple[int, int]]:
        if self._is_coefficient(node, beside):
            return [(ONE, node)]
        op, args, _ = self.nodes[node]
        if op == "linear" and len(args) <= 2 * _LONGEST_SUM_TO_EXPAND:
            return self.entries(node)
        return [(node, ONE)]

    def _monomial(self, node: int) -> tuple[int, int]:
        op, args, _ = self.nodes[node]
        return (args[0], args[1]) if op == "linear" and len(args) == 2 else (node, ONE)

    def _linear(self, entries: Iterable[tuple[int, int]]) -> int:
        # A term with a zero coefficient stays: it may be NaN, and NaN must not vanish.
        kept = sorted(entries)
        if kept and kept[0][0] == ONE and self.value(kept[0][1]) == 0:
            del kept[0]
        if len(kept) == 1 and kept[0][1] == ONE:
            return kept[0][0]
        return self.node("linear", tuple(chain.from_iterable(kept)))
