"""A relaxation of an expectation whose size does not grow with the samples.

Every sample is in an expectation's tail, so slots for each would make the inner solves slow. But if a vertex
gives a function that is affine in the design, then so does the mean over a group of samples, each with its
own best vertex. That is a cut of the multicut L-shaped method (Birge and Louveaux, chapter 5), and here the
groups take the place of the samples, and their cuts that of the limit states.
"""

from __future__ import annotations

import math

import numpy as np

from pyomo_sborm.algorithm.strategies.recourse.relaxation import Relaxation
from pyomo_sborm.algorithm.strategies.recourse.slots import SAME, TIED, patience_in
from pyomo_sborm.algorithm.strategies.recourse.survey import Survey
from pyomo_sborm.arrays import Floats
from pyomo_sborm.evaluation.programs.graph import Graph
from pyomo_sborm.evaluation.programs.program import Program
from pyomo_sborm.evaluation.sampling.stored import stored_samples
from pyomo_sborm.evaluation.statistics.tail import select, total
from pyomo_sborm.evaluation.system import System, SystemFunction
from pyomo_sborm.system.circuit import Circuit
from pyomo_sborm.system.gates import Gate
from pyomo_sborm.system.simplify import simplify

# More groups take fewer rounds, and longer inner solves.
_GROUPS, _FEWEST_PER_GROUP = 250, 4
# A group gets one cut a round, where a sample gets several vertices, so it keeps them this much longer.
_MORE_PATIENCE = 15


class Averages(Relaxation):
    def __init__(self, survey: Survey) -> None:
        super().__init__(survey)
        #: With one slot.
        self._piece = self._function()
        size = len(survey.values)
        self._groups = np.arange(size) * _GROUPS // size
        self._masses = np.bincount(self._groups, np.broadcast_to(survey.weights, size), _GROUPS)
        #: By slot and group: a cut's value at zero and its slopes, and the last round that wanted it.
        self._cuts = np.empty((0, 1 + len(self._piece.program.variables), _GROUPS))
        self._used, self._round = np.empty((0, _GROUPS)), 0

    @classmethod
    def of(cls, survey: Survey) -> Averages | None:
        """None unless it suits this system."""
        size = len(survey.values)
        is_a_mean = survey.tail == 1 and math.isclose(total(survey.weights, size), 1, rel_tol=1e-12)
        if not is_a_mean or size < _FEWEST_PER_GROUP * _GROUPS:
            return None
        averages = cls(survey)
        program = averages._piece.program
        is_affine = not (len(program.nonlinear) or program.has_kinks or program.boxes)
        return averages if is_affine and averages._piece.circuit.is_series else None

    @property
    def system(self) -> System:
        count = len(self._cuts)
        if self._compiled is None or self._compiled[0] != count:
            self._compiled = count, self._cuts_as_limit_states(count)
        columns = self._cuts.reshape(-1, _GROUPS).copy()
        return System(self._compiled[1], stored_samples(list(enumerate(columns)), self._masses, None))

    def learn(self) -> bool:
        new, self._round = self._new_cuts(), self._round + 1
        x = np.append(1.0, self.survey.x[self._piece.program.variables])
        below, size = x @ new - x @ self._cuts, np.abs(x) @ np.abs(new)
        lags = below / np.maximum(size + np.abs(below), np.finfo(float).tiny)
        self._used[lags <= TIED] = self._round
        lacking = np.flatnonzero(lags.min(axis=0, initial=np.inf) > SAME)
        oldest = self._used[:, lacking].min(axis=0, initial=np.inf)
        if (oldest >= self._round - _MORE_PATIENCE - patience_in(self._round)).any():
            # Where it is not needed, the new slot is lowered so as not to tie with another.
            spare = new.copy()
            spare[0] -= size
            self._cuts = np.concatenate([self._cuts, spare[None]])
            self._used = np.vstack([self._used, np.full(_GROUPS, -np.inf)])
        slots = self._used[:, lacking].argmin(axis=0)
        self._cuts[slots, :, lacking], self._used[slots, lacking] = new[:, lacking].T, self._round
        return bool(len(lacking))

    def _new_cuts(self) -> Floats:
        """Those of the survey's last look."""
        survey, program = self.survey, self._piece.program
        pattern, sums = program.jacobian_pattern, np.zeros(self._cuts.shape[1:])
        places = 1 + np.searchsorted(program.variables, pattern.variables)
        for numbers, entries in survey.chunks(np.arange(len(survey.values))):
            vertices = self._slots.columns_of(survey.chosen[:, numbers], survey.sides(entries))
            features = program.features(np.vstack([entries, *vertices])[self._piece.columns])
            leaves = program.values(survey.x, features)
            slopes = program.jacobian(survey.x, features) * (
                pattern.outputs[:, None] == leaves.argmax(axis=0)
            )
            groups, firsts = np.unique(self._groups[numbers], return_index=True)
            terms = np.vstack([leaves.max(axis=0), slopes]) * select(survey.weights, numbers)
            np.add.at(sums, np.ix_(np.append(0, places), groups), np.add.reduceat(terms, firsts, axis=1))
        sums[0] -= survey.x[program.variables] @ sums[1:]
        return sums / np.where(self._masses > 0, self._masses, 1)

    def _cuts_as_limit_states(self, count: int) -> SystemFunction:
        graph, variables = Graph(), self._piece.program.variables.tolist()
        factors = [graph.constant(1.0), *map(graph.variable, variables)]
        outputs = [
            graph.add([graph.multiply(graph.column((slot, n)), factor) for n, factor in enumerate(factors)])
            for slot in range(count)
        ]
        leaves = range(count)
        circuit = Circuit(*simplify(Gate(1, tuple(leaves)), {leaf: leaf for leaf in leaves}, count), count)
        program = Program(graph, outputs, 2)
        return SystemFunction(
            self._piece.name, list(leaves), program, circuit, np.arange(len(program.columns))
        )
