"""The kinks of the design: each `abs`, max or min of design variables is a variable of its own,

    t[k] = max over the pieces p of kink k of  piece[p](x, t of inner kinks).

All other functions are smooth in x and t. Every design that is evaluated has the exact t, and only the
subproblem treats t as free, between rows for the pieces.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_sborm.algorithm.core.point import NO_SAMPLES
from pyomo_sborm.arrays import Bools, Floats, Ints
from pyomo_sborm.evaluation.programs.program import Program


@dataclass
class Kinks:
    #: Of each kink's variable.
    positions: Ints
    #: The pieces of all kinks, and the kink that each belongs to, in order.
    pieces: Program
    owners: Ints

    def __len__(self) -> int:
        return len(self.positions)

    @cached_property
    def firsts(self) -> Ints:
        return np.searchsorted(self.owners, np.arange(len(self)))

    @cached_property
    def depth(self) -> int:
        """How deeply kinks are nested. Inner ones come first."""
        pattern, depths = self.pieces.jacobian_pattern, dict.fromkeys(self.positions.tolist(), 1)
        for outer, inner in zip(
            self.positions[self.owners[pattern.outputs]].tolist(), pattern.variables.tolist()
        ):
            depths[outer] = max(depths[outer], 1 + depths.get(inner, 0))
        return max(depths.values(), default=0)

    def values(self, x: Floats) -> Floats:
        return self.pieces.values(x, NO_SAMPLES)[:, 0]

    def completed(self, x: Floats) -> Floats:
        """The design with each kink's variable at its exact value."""
        for _ in range(self.depth):
            x = x.copy()
            x[self.positions] = np.maximum.reduceat(self.values(x), self.firsts)
        return x

    def chosen(self, values: Floats) -> Bools:
        """The first largest piece of each kink."""
        attaining = np.flatnonzero(values == np.maximum.reduceat(values, self.firsts)[self.owners])
        return np.isin(np.arange(len(values)), attaining[np.searchsorted(attaining, self.firsts)])

    def through(self, variables: Bools) -> Bools:
        """The variables, with those of kinks replaced by all that the kinks depend on."""
        pattern, variables = self.pieces.jacobian_pattern, variables.copy()
        for _ in range(self.depth):
            variables[pattern.variables[variables[self.positions[self.owners[pattern.outputs]]]]] = True
        variables[self.positions] = False
        return variables

    def roles(self, harms: Bools, helps: Bools, slopes: Floats, chosen: Bools) -> tuple[Bools, Bools]:
        """For each kink, whether a larger value harms some function, and whether it helps some.

        `harms` and `helps` say so of each variable's direct uses, and `slopes` are those of the pieces.
        """
        pattern, harms, helps = self.pieces.jacobian_pattern, harms.copy(), helps.copy()
        outer = self.positions[self.owners[pattern.outputs]]
        for _ in range(self.depth - 1):
            upward, downward = harms[outer], helps[outer] & chosen[pattern.outputs]
            harms[pattern.variables[upward & (slopes > 0) | downward & (slopes < 0)]] = True
            helps[pattern.variables[upward & (slopes < 0) | downward & (slopes > 0)]] = True
        return harms[self.positions], helps[self.positions]
