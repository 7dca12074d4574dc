"""Schedules graph nodes as a few whole-array steps, one for each kind of operation at each depth."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_sborm.arrays import Floats
from pyomo_sborm.evaluation.programs.box_call import BoxCall
from pyomo_sborm.evaluation.programs.graph import ONE, Graph
from pyomo_sborm.evaluation.programs.recourse_call import RecourseCall
from pyomo_sborm.evaluation.programs.steps import Coefficients, Elementwise, Instruction, Linear, Rows


class Tape:
    """Computes the `outputs` nodes from the `inputs` nodes; both are rows with a column per sample.

    Nodes for which `is_coefficient` holds are the same in every column. They are listed in
    `coefficients`, and their values go to `bind`. With `nan_may_spread`, a NaN in one output may
    show in others too, which allows dense matrix products.
    """

    def __init__(
        self,
        graph: Graph,
        inputs: Sequence[int],
        outputs: Sequence[int],
        is_coefficient: Callable[[int], bool],
        nan_may_spread: bool = False,
    ) -> None:
        planner = _Planner(graph, inputs, is_coefficient)
        self.steps, self.result = planner.plan(outputs, nan_may_spread)
        self.coefficients = list(planner.coefficients)
        self.width = len(planner.place) + len(outputs)
        self._input_count = len(inputs)

    def matrix(self, coefficients: Floats) -> sparse.csr_array:
        """A tape of sums alone, as a matrix with a column for each input and a last one for the offsets."""
        blocks = [sparse.csr_array(sparse.eye(self._input_count, self._input_count + 1))]
        for step in self.steps:
            assert isinstance(step, Linear)
            blocks.append(step.matrix(coefficients, blocks))
        return blocks[self.result]

    def bind(
        self, coefficients: Floats, isolate_nan: bool = False, finite_inputs: bool = False
    ) -> Callable[[Floats], Floats]:
        """The tape as a function of its inputs. Its result may be, or share memory with, the inputs.

        Inputs that are known to be finite need not be read where their coefficients are zero.
        """
        steps = [
            step.bind(coefficients, isolate_nan, finite_inputs)
            if isinstance(step, Linear)
            else step.bind(coefficients, isolate_nan)
            for step in self.steps
        ]
        if not steps:
            return lambda inputs: inputs

        def run(inputs: Floats) -> Floats:
            blocks = [inputs]
            with np.errstate(all="ignore"):
                for step in steps:
                    blocks.append(step(blocks))
            return blocks[self.result]

        return run


class _Planner:
    def __init__(self, graph: Graph, inputs: Sequence[int], is_coefficient: Callable[[int], bool]) -> None:
        self.graph = graph
        self.is_coefficient = is_coefficient
        self.place = {node: (0, row) for row, node in enumerate(inputs)}
        self.blocks = [list(inputs)]
        self.coefficients: dict[int, int] = {}

    def plan(self, outputs: Sequence[int], nan_may_spread: bool) -> tuple[list[Instruction], int]:
        sums = [self._as_sum(node) for node in outputs]
        steps = []
        for nodes in self._groups(term for entries in sums for term, _ in entries):
            steps.append(self._step(nodes))
            self.place.update((node, (len(self.blocks), row)) for row, node in enumerate(nodes))
            self.blocks.append(nodes)
        if list(outputs) in self.blocks:
            return steps, self.blocks.index(list(outputs))
        return [*steps, self._linear(sums, nan_may_spread)], len(self.blocks)

    def _as_sum(self, node: int) -> list[tuple[int, int]]:
        if self.is_coefficient(node):
            return [(ONE, node)]
        if node not in self.place and self.graph.nodes[node].op == "linear":
            return self.graph.entries(node)
        return [(node, ONE)]

    def _groups(self, wanted: Any) -> list[list[int]]:
        pending, needed = list(wanted), set()
        while pending:
            node = pending.pop()
            if node not in needed and node not in self.place and not self.is_coefficient(node):
                needed.add(node)
                pending.extend(self.graph.nodes[node].args)

        depth: dict[int, int] = {}
        groups: dict[tuple[int, str, Hashable], list[int]] = defaultdict(list)
        for node in sorted(needed):
            op, args, detail = self.graph.nodes[node]
            depth[node] = 1 + max((depth.get(arg, 0) for arg in args), default=0)
            shape: Hashable = None
            if op in ("box", "box_slope"):
                shape = (detail[0], len(detail), args)
            elif op in ("recourse", "recourse_slope"):
                shape = (detail if op == "recourse" else detail[0], args)
            elif op != "linear":
                shape = tuple(map(self.is_coefficient, args))
            groups[depth[node], op, shape].append(node)
        return [groups[key] for key in sorted(groups, key=lambda key: key[0])]

    def _step(self, nodes: list[int]) -> Instruction:
        op, args, detail = self.graph.nodes[nodes[0]]
        if op == "linear":
            return self._linear([self.graph.entries(node) for node in nodes], False)
        if op in ("box", "box_slope"):
            box, count = detail[0], detail[0].variable_count
            design = Coefficients([self._coefficient(arg) for arg in args[:count]])
            wanted = [self.graph.nodes[node].detail[1:] for node in nodes]
            return BoxCall(box, design, Rows([self.place[arg] for arg in args[count:]]), wanted)
        if op in ("recourse", "recourse_slope"):
            return self._recourse_call(nodes)
        operands: list[Rows | Coefficients] = []
        for column in zip(*(self.graph.nodes[node].args for node in nodes)):
            if self.is_coefficient(column[0]):
                operands.append(Coefficients([self._coefficient(arg) for arg in column]))
            else:
                operands.append(Rows([self.place[arg] for arg in column]))
        return Elementwise(op, operands)

    def _recourse_call(self, nodes: list[int]) -> RecourseCall:
        op, args, detail = self.graph.nodes[nodes[0]]
        operands: list[tuple[list[int], Rows | Coefficients]] = []
        if same := [n for n, arg in enumerate(args) if self.is_coefficient(arg)]:
            operands.append((same, Coefficients([self._coefficient(args[n]) for n in same])))
        if random := [n for n, arg in enumerate(args) if not self.is_coefficient(arg)]:
            operands.append((random, Rows([self.place[args[n]] for n in random])))
        if op == "recourse":
            return RecourseCall(detail, operands, None)
        return RecourseCall(detail[0], operands, [self.graph.nodes[node].detail[1] for node in nodes])

    def _linear(self, sums: list[list[tuple[int, int]]], nan_may_spread: bool) -> Linear:
        offsets, products = {}, defaultdict(list)
        for row, entries in enumerate(sums):
            for term, coefficient in entries:
                if term == ONE:
                    offsets[row] = self._coefficient(coefficient)
                else:
                    block, source = self.place[term]
                    products[block].append((row, source, self._coefficient(coefficient)))
        return Linear(len(sums), offsets, products, nan_may_spread)

    def _coefficient(self, node: int) -> int:
        return self.coefficients.setdefault(node, len(self.coefficients))
