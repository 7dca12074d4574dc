"""Relaxations of a system with recourse, in which each optimum is the largest of some of its vertices.

If a limit state g rises with the optimum Q, then for any dual vertices with values Q[j],

    max over j of g(Q[j]) = g(max over j of Q[j]) <= g(Q).

So each limit state becomes a series of smooth ones, which are linear if g and the sides are. There may be as
many vertices as samples, but few matter to any one sample. So each sample that has been near the tail has a
few slots, and each slot is a limit state whose coefficients are columns of the samples. The other samples are
left out, which only relaxes the system further.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from pyomo_sborm.algorithm.strategies.recourse.slots import Slots
from pyomo_sborm.algorithm.strategies.recourse.survey import Survey
from pyomo_sborm.arrays import Floats, Ints
from pyomo_sborm.evaluation.programs.program import Program
from pyomo_sborm.evaluation.recourse.linear_program import optima
from pyomo_sborm.evaluation.statistics.tail import largest
from pyomo_sborm.evaluation.system import System, SystemFunction
from pyomo_sborm.system.circuit import Circuit
from pyomo_sborm.system.gates import Gate
from pyomo_sborm.system.simplify import simplify

# A sample also gets the vertices that are next best for it, where the design may go next.
_RANKS = 3
# The bands of a conventional target reach to 1.5 tails, and the design needs room to move.
_TAILS_IF_CONVENTIONAL = 2.5
_MOST_BYTES_HOISTED = 128 << 20


class Relaxation:
    """For a superquantile or an expectation, which need the value of each sample in the tail."""

    def __init__(self, survey: Survey) -> None:
        self.survey, self._slots = survey, Slots(survey)
        #: Whether each limit state is in the relaxation.
        self._is_in_force = np.ones(len(survey.source.outputs), bool)
        self._compiled: tuple[int, SystemFunction] | None = None

    @property
    def system(self) -> System:
        if self._compiled is None or self._compiled[0] != len(self._slots):
            self._compiled = len(self._slots), self._function()
        function, samples = self._compiled[1], self._slots.samples()
        fits = 8 * function.program.feature_count * samples.size <= _MOST_BYTES_HOISTED
        return System(replace(function, hoisted={} if fits else None), samples)

    def inherit(self, pilot: Relaxation) -> None:
        """Start from the vertices of the same system on other samples."""
        self.survey.vertices, self.survey.near_misses = pilot.survey.vertices, pilot.survey.near_misses

    def learn(self) -> bool:
        """Take in the vertices of the survey's last look. False if none is news."""
        survey, has_learned = self.survey, False
        self._slots.round += 1
        for numbers, entries in survey.chunks(self._in_view()):
            sides = survey.sides(entries)
            has_learned |= self._slots.offer(numbers, entries, sides, self._ranked(numbers, entries, sides))
        self._slots.drop_idle_members()
        return has_learned

    def _in_view(self) -> Ints:
        return self.survey.in_view()

    def _ranked(self, numbers: Ints, entries: Floats, sides: list[Floats]) -> Ints:
        """The vertices for these samples, by rank and program."""
        pairs = zip(self.survey.vertices, sides)
        ranked = np.stack([known.best(known.most_useful(), own, _RANKS) for known, own in pairs], axis=1)
        ranked[0] = self.survey.chosen[:, numbers]
        return ranked

    def _function(self) -> SystemFunction:
        true, never = self.survey.system.function, self.survey.source.graph.constant(-1.0)
        gates: list[Hashable] = []
        outputs: list[int] = []
        names: list[Hashable] = []
        for name, pieces, is_in_force in zip(true.limit_states, self._pieces(), self._is_in_force):
            pieces = pieces if is_in_force else [never]
            gates.append(Gate(1, tuple(range(len(outputs), len(outputs) + len(pieces)))))
            outputs += pieces
            names += [name] * len(pieces)
        for layer in true.circuit.layers:
            gates += [Gate(layer.threshold, tuple(gates[n] for n in own)) for own in layer.children.tolist()]
        count, top = len(outputs), Gate(1, (gates[true.circuit.root],))
        circuit = Circuit(*simplify(top, {leaf: leaf for leaf in range(count)}, count), count)
        program = Program(self.survey.source.graph, outputs, 2)
        return SystemFunction(true.name, names, program, circuit, self.survey.rows_of(program))

    def _pieces(self) -> list[list[int]]:
        """Of each limit state, with its columns in the order of the slots' samples."""
        survey, graph, count, copies = self.survey, self.survey.source.graph, 0, []
        for _ in range(len(self._slots)):
            nodes = {}
            for node, sides, axes in zip(survey.nodes, survey.side_nodes, self._slots.axes):
                offset, *slopes = (survey.added_column(count + n) for n in range(1 + len(axes)))
                terms = (graph.multiply(slope, sides[axis]) for slope, axis in zip(slopes, axes))
                nodes[node], count = graph.add([offset, *terms]), count + 1 + len(slopes)
            copies.append(survey.source.substituted(nodes))
        return [list(dict.fromkeys(own)) for own in zip(*copies)]


class ConventionalRelaxation(Relaxation):
    """For a conventional target, where only the sign of a limit state counts.

    It takes only vertices that have shown a failure. So the one that is zero on all safe samples of a loss of
    load stays out, and a safe sample has a value below zero, which says how near it is to failing.
    """

    def __init__(self, survey: Survey) -> None:
        super().__init__(survey)
        below = [set(survey.source.graph.under([output])) for output in survey.source.outputs]
        #: Whether each limit state uses each program.
        self._uses = np.array([[node in nodes for node in survey.nodes] for nodes in below])
        self._is_in_force &= ~self._uses.any(axis=1)
        self._failing = [np.empty(0, int) for _ in survey.nodes]

    def inherit(self, pilot: Relaxation) -> None:
        assert isinstance(pilot, ConventionalRelaxation)
        super().inherit(pilot)
        self._failing = pilot._failing

    def _in_view(self) -> Ints:
        survey = self.survey
        for numbers, entries in survey.chunks(np.flatnonzero(survey.values > 0)):
            self._note_failures(numbers, survey.limit_states(entries, survey.optima[:, numbers]) > 0)
        values = np.empty(len(survey.values))
        for numbers, entries in survey.chunks(np.arange(len(values))):
            sides = survey.sides(entries)
            (rows,) = self._among_failing(numbers, sides, 1)
            signed = [optima(known.table[own], b) for known, own, b in zip(survey.vertices, rows, sides)]
            leaves = survey.limit_states(entries, np.array(signed))
            leaves = np.where(self._is_in_force[:, None], leaves, -np.finfo(float).max)
            values[numbers] = survey.system.function.circuit.system_values(leaves)
        values = np.where(survey.values > 0, survey.values, values)
        return np.sort(largest(values, survey.weights, _TAILS_IF_CONVENTIONAL * survey.tail))

    def _note_failures(self, numbers: Ints, fails: Floats) -> None:
        """`fails` has a row for each limit state."""
        if (fails.any(axis=1) & ~self._is_in_force).any():  # the slots hold vertices of its safe samples
            self._is_in_force |= fails.any(axis=1)
            self._slots, self._compiled = Slots(self.survey), None
        for b, known in enumerate(self.survey.vertices):
            rows = self.survey.chosen[b, numbers[fails[self._uses[:, b]].any(axis=0)]]
            rows = np.union1d(rows, self.survey.near_misses[b])
            self._failing[b] = np.union1d(self._failing[b], rows[known.table[rows, :-2].any(axis=1)])

    def _among_failing(self, numbers: Ints, sides: list[Floats], ranks: int) -> Ints:
        ranked = np.tile(self.survey.chosen[:, numbers], (ranks, 1, 1))
        for b, (known, rows) in enumerate(zip(self.survey.vertices, self._failing)):
            if len(rows):
                ranked[:, b] = known.best(known.most_useful(rows), sides[b], ranks)
        return ranked

    def _ranked(self, numbers: Ints, entries: Floats, sides: list[Floats]) -> Ints:
        survey, ranked = self.survey, self._among_failing(numbers, sides, _RANKS)
        fails = survey.limit_states(entries, survey.optima[:, numbers]) > 0
        ranked[0] = np.where(self._uses.T @ fails, survey.chosen[:, numbers], ranked[0])
        return ranked
