"""Looks at one system with recourse at one design, ever more closely.

A look solves the linear programs of some samples, and bounds the others from below by the vertices found so
far. As the system rises with each optimum, any look can reject a design. Only a complete one can accept it:
there each sample is solved, or an earlier response shows that it lies outside the tail.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from pyomo_sborm.algorithm.strategies.recourse.knowledge import Responses, Vertices
from pyomo_sborm.algorithm.strategies.recourse.workers import mapped
from pyomo_sborm.arrays import Floats, Ints
from pyomo_sborm.evaluation.deadline import check_deadline
from pyomo_sborm.evaluation.programs.graph import DESIGN
from pyomo_sborm.evaluation.programs.program import Program
from pyomo_sborm.evaluation.progress import with_bar, with_notes
from pyomo_sborm.evaluation.recourse.batches import failure_message, solve_all
from pyomo_sborm.evaluation.recourse.linear_program import LinearProgram, optima
from pyomo_sborm.evaluation.recourse.simplex import BATCH, Solved
from pyomo_sborm.evaluation.runner import Runner
from pyomo_sborm.evaluation.sampling.samples import pieces
from pyomo_sborm.evaluation.statistics.tail import Tail, largest, tail_of
from pyomo_sborm.evaluation.sweeps.scan import sample_weights
from pyomo_sborm.evaluation.system import System, UndefinedSample

# The first look solves this many samples, others at each design. Each closer one solves this many times more.
_GLANCE, _GROWTH = 128, 8
#: The worst samples, as a multiple of the tail, that are kept in view.
TAILS_IN_VIEW = 1.5
# With a longer tail or fewer samples, a ceiling spares fewer solves than it takes.
_LONGEST_TAIL_FOR_CEILINGS, _FEWEST_FOR_CEILINGS = 0.2, 1000
_ENTRIES_PER_CHUNK, _LONGEST_CHUNK = 1 << 20, 1 << 14
# The keys of added columns, which sort after those of every random vector.
_ADDED = 1 << 30


class Survey:
    """After a look, `values` bound the system's limit state from below, and are exact where it matters."""

    def __init__(self, system: System, tail: float, is_conventional: bool, runner: Runner) -> None:
        function, size = system.function, system.samples.size
        assert function.program.source is not None
        self.system, self.tail, self.is_conventional, self._runner = system, tail, is_conventional, runner
        self.source, self.nodes = function.program.source, function.program.source.varying_optima
        graph = self.source.graph
        self.side_nodes = [graph.nodes[node].args for node in self.nodes]
        self.programs: list[LinearProgram] = [graph.nodes[node].detail for node in self.nodes]
        #: For each program, which of its sides depend on the design.
        self.varies = [np.array([graph.depends[n] & DESIGN for n in own]) > 0 for own in self.side_nodes]
        self.vertices = [Vertices(program) for program in self.programs]
        #: For each program, the vertices that kept a sample from being cleared.
        self.near_misses = [np.empty(0, int) for _ in self.programs]
        self.weights = sample_weights(system.samples, 0, size)
        self._places = {key: place for place, key in enumerate(function.program.columns)}
        self._sides = Program(graph, [node for own in self.side_nodes for node in own], 0)
        as_columns = {node: self.added_column(b) for b, node in enumerate(self.nodes)}
        self._limit_states = Program(graph, self.source.substituted(as_columns), 0)
        self._responses: list[Responses] = []
        if tail <= _LONGEST_TAIL_FOR_CEILINGS and size >= _FEWEST_FOR_CEILINGS:
            responses = [Responses(*each, size) for each in zip(self.programs, self.varies)]
            self._responses = responses if all(each.are_worth_keeping for each in responses) else []
        width = sum(len(program.units) for program in self.programs)
        self._chunk = BATCH * max(2, min(_ENTRIES_PER_CHUNK // width, _LONGEST_CHUNK) // BATCH)

        self.x, self._first, self._closeness = np.empty(0), 0, -1
        #: For each program and sample, the best vertex known and its value.
        self.chosen, self.optima = np.zeros((len(self.nodes), size), int), np.zeros((len(self.nodes), size))
        self.values, self._is_settled = np.zeros(size), np.zeros(size, bool)
        #: Set last in a look: a limit may end one with all samples solved, and `values` not yet renewed.
        self.is_complete = False

    def added_column(self, number: int) -> int:
        """The node of a column that follows the system's entries."""
        return self.source.graph.column((_ADDED, number))

    def rows_of(self, program: Program) -> Ints:
        """Where the program's columns are, in a table of the system's entries and then the added columns."""
        places = self._places
        return np.array(
            [places[key] if key in places else len(places) + key[1] for key in program.columns], int
        )

    @property
    def worst(self) -> Tail:
        return tail_of(self.values, self.weights, self.tail)

    def in_view(self) -> Ints:
        return np.sort(largest(self.values, self.weights, TAILS_IN_VIEW * self.tail))

    def look(self, x: Floats, closeness: int) -> None:
        """Raises `UndefinedSample` for a sample with no optimum."""
        size = len(self.values)
        if self._closeness < 0 or not np.array_equal(x, self.x):
            self.x, self._closeness, self._first = x.copy(), -1, (self._first + _GLANCE) % size
            self._is_settled[:], self.optima[:], self.is_complete = False, -np.inf, False
            for vertices in self.vertices:
                vertices.age()
        while self._closeness < closeness and not self.is_complete:
            count = _GLANCE * _GROWTH ** (self._closeness + 1)
            is_wanted = np.zeros(size, bool)
            is_wanted[(self._first + np.arange(size if 2 * count > size else count)) % size] = True
            if self._closeness >= 0 and not self.is_conventional:
                is_wanted[self.in_view()] = True
            self._settle(np.flatnonzero(is_wanted & ~self._is_settled))
            self._bound_the_others()
            self._closeness, self.is_complete = self._closeness + 1, bool(self._is_settled.all())

    def chunks(self, numbers: Ints) -> Iterator[tuple[Ints, Floats]]:
        """Some of the ascending `numbers` at a time, with their entries."""
        samples, columns = self.system.samples, self.system.function.columns
        for first in range(0, len(numbers), self._chunk):
            check_deadline()
            own = numbers[first : first + self._chunk]
            parts = [
                samples.read(start, stop, columns)[:, inside - start]
                for start, stop in pieces(int(own[0]), int(own[-1]) + 1, samples.block)
                if len(inside := own[slice(*own.searchsorted([start, stop]))])
            ]
            yield own, np.hstack(parts)

    def sides(self, entries: Floats) -> list[Floats]:
        """Of each program."""
        table = self._sides.values(self.x, self._sides.features(entries[self.rows_of(self._sides)]))
        return np.split(table, np.cumsum([program.side_count for program in self.programs])[:-1])

    def limit_states(self, entries: Floats, optima: Floats) -> Floats:
        program = self._limit_states
        return program.values(self.x, program.features(np.vstack([entries, optima])[self.rows_of(program)]))

    def _settle(self, numbers: Ints) -> None:
        level = None
        if self._responses and self._closeness >= 0:
            level = 0.0 if self.is_conventional else self.worst.quantile
        length, label = -(-len(numbers) // self._chunk), f"  recourse on {len(numbers):,} samples"
        chunks = with_notes(self.chunks(numbers), length, label, self._runner.note)
        for own, entries in with_bar(chunks, length, "sborm: recourse"):
            sides = self.sides(entries)
            is_open = np.ones(len(own), bool) if level is None else ~self._clear(own, entries, sides, level)
            for b, program in enumerate(self.programs):
                solved = self._solve(program, sides[b][:, is_open])
                if solved.statuses.any():
                    raise self._failure(program, solved, own[is_open], entries[:, is_open])
                self.chosen[b, own[is_open]] = self.vertices[b].add(solved.vertices)
                self.optima[b, own[is_open]] = solved.values
            self._is_settled[own] = True

    def _clear(self, numbers: Ints, entries: Floats, sides: list[Floats], level: float) -> Floats:
        """Whether a response, kept or found now with room to spare, puts each sample at `level` or below."""

        def is_below() -> Floats:
            ceilings = np.array([kept.ceilings(numbers, own) for kept, own in zip(self._responses, sides)])
            is_known = ~np.isnan(ceilings).any(axis=0)
            leaves = self.limit_states(entries, np.where(is_known, ceilings, self.optima[:, numbers]))
            return is_known & (self.system.function.circuit.system_values(leaves) <= level)

        is_likely = ~is_below() & (self.values[numbers] <= level)
        found = []
        for program, kept, own in zip(self.programs, self._responses, sides):
            found.append(self._solve(program, tightened := kept.tightened(own[:, is_likely])))
            kept.keep(numbers[is_likely], tightened, found[-1])
        is_clear = is_below()
        for b, solved in enumerate(found):
            rows = self.vertices[b].add(solved.vertices[~is_clear[is_likely] & (solved.statuses == 0)])
            self.near_misses[b] = np.union1d(self.near_misses[b], rows)
        return is_clear

    def _solve(self, program: LinearProgram, sides: Floats) -> Solved:
        return solve_all(program, sides, partial(mapped, self._runner))

    def _bound_the_others(self) -> None:
        function, tried = self.system.function, [vertices.most_useful() for vertices in self.vertices]
        for own, entries in self.chunks(np.arange(len(self.values))):
            if (is_open := ~self._is_settled[own]).any():
                others = own[is_open]
                for b, (vertices, sides) in enumerate(zip(self.vertices, self.sides(entries[:, is_open]))):
                    if not np.isfinite(sides).all():
                        self._settle(others[~np.isfinite(sides).all(axis=0)][:1])  # raises
                    # A sample's last vertex may be too rare to be among those that all try.
                    former = [self.chosen[b, others]] if len(tried[b]) < len(vertices.table) else []
                    for rows in (*former, *vertices.best(tried[b], sides)):
                        bounds = optima(vertices.table[rows], sides)
                        is_higher = bounds > self.optima[b, others]
                        self.chosen[b, others[is_higher]] = rows[is_higher]
                        self.optima[b, others[is_higher]] = bounds[is_higher]
            leaves = self.limit_states(entries, self.optima[:, own])
            if not np.isfinite(leaves).all():
                first = np.flatnonzero(~np.isfinite(leaves).all(axis=0))[:1]
                raise function.undefined(self.x, function.program.features(entries[:, first]), own[first])
            self.values[own] = function.circuit.system_values(leaves)
        for vertices, chosen in zip(self.vertices, self.chosen):
            vertices.note_use(chosen)

    def _failure(self, program: LinearProgram, solved: Solved, numbers: Ints, entries: Floats) -> Exception:
        first = int((solved.statuses > 0).argmax())
        number, features = int(numbers[first]), self.system.function.program.features(entries[:, [first]])
        return UndefinedSample(
            failure_message(program, solved.statuses[first], number), number, features[:, 0]
        )
