"""The optimum of a recourse block as a node of a graph. Its arguments are the sides of its linear program."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from pyomo_sborm.arrays import Floats
from pyomo_sborm.evaluation.programs.graph import DESIGN, Graph
from pyomo_sborm.evaluation.programs.steps import BoundInstruction, Coefficients, Rows
from pyomo_sborm.evaluation.recourse.batches import batches_of, solve_all
from pyomo_sborm.evaluation.recourse.linear_program import LinearProgram

# An evaluation sweeps the same samples at the same design several times. This keeps four million optima.
_MOST_BATCHES_KEPT = 8192
_kept: WeakKeyDictionary[LinearProgram, dict[bytes, Floats]] = WeakKeyDictionary()
_failures: ContextVar[list[tuple[LinearProgram, int]] | None] = ContextVar("failures", default=None)


class Source(NamedTuple):
    """What a program with recourse was made of."""

    graph: Graph
    outputs: list[int]

    @property
    def optima(self) -> list[int]:
        return [node for node in self.graph.under(self.outputs) if self.graph.nodes[node].op == "recourse"]

    @property
    def programs(self) -> list[LinearProgram]:
        return [self.graph.nodes[node].detail for node in self.optima]

    @property
    def varying_optima(self) -> list[int]:
        """Those that depend on the design."""
        graph = self.graph
        return [n for n in self.optima if any(graph.depends[arg] & DESIGN for arg in graph.nodes[n].args)]

    def transformed(self, factors: float | Floats, offsets: float | Floats) -> Source:
        graph, count = self.graph, len(self.outputs)
        pairs = zip(*(np.broadcast_to(np.ravel(each), count) for each in (factors, offsets)))
        return Source(
            graph,
            [
                graph.add([graph.multiply(graph.constant(factor), output), graph.constant(offset)])
                for output, (factor, offset) in zip(self.outputs, pairs)
            ],
        )

    def substituted(self, nodes: Mapping[int, int], outputs: Sequence[int] | None = None) -> list[int]:
        """The outputs, or these, with some nodes replaced by others. The graph gains what that takes."""
        graph, copies = self.graph, dict(nodes)
        outputs = self.outputs if outputs is None else outputs
        for node in graph.under(outputs):
            op, args, detail = graph.nodes[node]
            if node in copies or copies.keys().isdisjoint(args):
                continue
            args = tuple(copies.get(arg, arg) for arg in args)
            if op == "linear":
                copies[node] = graph.add([graph.multiply(c, t) for t, c in zip(args[::2], args[1::2])])
            elif op in ("multiply", "divide"):
                copies[node] = (graph.multiply if op == "multiply" else graph.divide)(*args)
            else:
                copies[node] = graph.apply(op, *args) if detail is None else graph.node(op, args, detail)
        return [copies.get(output, output) for output in outputs]


class RecourseCall:
    """The tape step for the optimum, or for its derivatives in the sides at some `positions`.

    A sample with no optimum gives NaN.
    """

    def __init__(
        self,
        program: LinearProgram,
        operands: Sequence[tuple[list[int], Rows | Coefficients]],
        positions: list[int] | None,
    ) -> None:
        self.program = program
        self.operands = operands
        self.positions = positions

    def bind(self, coefficients: Floats, isolate_nan: bool) -> BoundInstruction:
        operands = [(rows, operand.bind(coefficients)) for rows, operand in self.operands]
        compute: Callable[[Floats], Floats] = self._optima if self.positions is None else self._slopes

        def run(blocks: list[Floats]) -> Floats:
            sides = np.empty((self.program.side_count, blocks[0].shape[1]))
            for rows, operand in operands:
                sides[rows] = operand(blocks)
            nothing = np.empty((len(self.positions or [0]), 0))
            return np.hstack([nothing, *map(compute, batches_of(sides))])

        return run

    def _optima(self, sides: Floats) -> Floats:
        kept = _kept.setdefault(self.program, {})
        key = hashlib.sha256(sides.tobytes() + b"%d" % sides.shape[1]).digest()
        if (values := kept.get(key)) is None or _failures.get() is not None:
            solved = solve_all(self.program, sides)
            if (failures := _failures.get()) is not None:
                failures += [(self.program, status) for status in solved.statuses.tolist() if status]
            if len(kept) >= _MOST_BATCHES_KEPT:
                kept.clear()
            values = kept[key] = solved.values[None]
        return values

    def _slopes(self, sides: Floats) -> Floats:
        solved = solve_all(self.program, sides)
        return np.where(np.isnan(solved.values), np.nan, solved.vertices.T[self.positions])


@contextmanager
def collecting_failures() -> Iterator[list[tuple[LinearProgram, int]]]:
    """Each program that has no optimum on a sample inside, with its status."""
    failures: list[tuple[LinearProgram, int]] = []
    token = _failures.set(failures)
    try:
        yield failures
    finally:
        _failures.reset(token)
