"""Checks that a system gets worse as the optimum of each recourse block does.

A minimized optimum is convex in its sides, and a maximized one concave. Only in such a use do dual vertices
give a relaxation, and does a solver that is given a copy of the block choose the best response.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyomo_sborm.arrays import Floats
from pyomo_sborm.errors import ModelingError
from pyomo_sborm.evaluation.programs.graph import ONE, SAMPLE
from pyomo_sborm.evaluation.programs.program import Program
from pyomo_sborm.evaluation.sampling.samples import pieces
from pyomo_sborm.evaluation.system import System


def refuse_wrong_uses(system: System, optima: list[int], lower: Floats, upper: Floats) -> None:
    """`optima` are nodes of the system's source. `lower` and `upper` bound the variables."""
    source = system.function.program.source
    assert source is not None
    graph, signs = source.graph, _Signs(system, lower, upper)
    holders = set(optima)
    for node in graph.under(source.outputs):
        if not holders.isdisjoint(graph.nodes[node].args):
            holders.add(node)
    directions = {output: {1} for output in source.outputs}
    for node in sorted(holders.difference(optima), reverse=True):
        for arg, slope in signs.slopes(node, holders):
            directions.setdefault(arg, set()).update(slope * each for each in directions[node])
    for node in optima:
        if directions[node] != {1}:
            program = graph.nodes[node].detail
            sense, worse = ("maximized", "lower") if program.is_maximized else ("minimized", "higher")
            raise ModelingError(
                f"'{system.function.name}' does not plainly get worse as {program.name}.optimum gets "
                f"{worse}. That block is {sense}, so a {worse} optimum must count against the design: bound "
                f"it from {'below' if program.is_maximized else 'above'}, or have it {sense} in the "
                "objective. Use it only in sums, maxima and minima, with factors of one sign."
            )


class _Signs:
    """1 for never negative, -1 for never positive, and 0 if that is not plain to see."""

    def __init__(self, system: System, lower: Floats, upper: Floats) -> None:
        assert system.function.program.source is not None
        self._system, self._graph = system, system.function.program.source.graph
        self._lower, self._upper = lower, upper

    def slopes(self, node: int, holders: set[int]) -> Iterator[tuple[int, int]]:
        """Each argument among the `holders`, with the sign of the node's slope in it."""
        op, args, _ = self._graph.nodes[node]
        for position, arg in enumerate(args):
            if arg not in holders:
                continue
            if op in ("linear", "multiply") or (op == "divide" and not position):
                yield arg, self.of(args[position ^ 1])
            else:
                yield arg, int(op in ("add", "max", "min", "exp") or (op == "if" and position > 0))

    def of(self, node: int) -> int:
        op, args, detail = self._graph.nodes[node]
        if op == "constant":
            return 1 if detail >= 0 else -1
        if op == "variable":
            return 1 if self._lower[detail] >= 0 else -1 if self._upper[detail] <= 0 else 0
        if self._graph.depends[node] == SAMPLE:
            return self._on_the_samples(node)
        if op in ("multiply", "divide"):
            return self.of(args[0]) * self.of(args[1])
        if op == "linear":
            signs = {self.of(c) * (1 if t == ONE else self.of(t)) for t, c in self._graph.entries(node)}
            return signs.pop() if len(signs) == 1 else 0
        return int(op in ("exp", "sqrt", "abs"))

    def _on_the_samples(self, node: int) -> int:
        function, samples = self._system.function, self._system.samples
        program, signs = Program(self._graph, [node], 0), set()
        columns = function.columns[[function.program.columns.index(key) for key in program.columns]]
        for start, stop in pieces(0, samples.size, samples.block):
            values = program.values(np.empty(0), program.features(samples.read(start, stop, columns)))
            signs |= {np.sign(values.min()), np.sign(values.max())}
        return 1 if -1 not in signs else -1 if 1 not in signs else 0
