"""A linear program whose bounds change from sample to sample.

With z = (y, A y), its columns and then its rows, the optimum is

    Q = min c y  subject to  lower <= z <= upper.

Each bound is a constant or one of the `sides` b. As A and c are fixed, so is the dual polyhedron, and

    Q(b) = max over its vertices of  w b + w0

wherever the program is feasible (Birge and Louveaux, Introduction to Stochastic Programming, chapter 3). So
any vertex bounds Q from below on every sample, and any feasible z bounds it from above on its own.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_sborm.arrays import Floats, Ints
from pyomo_sborm.evaluation.recourse.scaled_form import ScaledForm

#: The side of a bound that is a constant.
NO_SIDE = -1

# Of an optimum's terms. Their sum is right to about 15, so a zero or a tie in the data comes out exactly.
_DIGITS = 13


@dataclass(frozen=True, eq=False)
class LinearProgram:
    """`bounds` and `sides` have two rows, lower and upper, with a column for each entry of z.

    A vertex is a row of the weights w, then w0, then the sum of the sizes of the terms in w0.
    """

    name: str
    #: The names of the entries of y.
    columns: tuple[str, ...]
    matrix: sparse.csr_array
    cost: Floats
    bounds: Floats
    sides: Ints
    side_count: int
    #: Whether the block is maximized, so that `cost` is minus its own.
    is_maximized: bool

    def bounds_on(self, sides: Floats) -> tuple[Floats, Floats]:
        """The lower and upper bounds with a row for each sample, given the sides with a column for each."""
        lower, upper = (np.tile(constants, (sides.shape[1], 1)) for constants in self.bounds)
        for table, own in zip((lower, upper), self.sides):
            table[:, own != NO_SIDE] = sides[own[own != NO_SIDE]].T
        return lower, upper

    def vertices(self, duals: Floats) -> Floats:
        """From rows of multipliers of z, which are positive at lower bounds and negative at upper ones."""
        table = np.zeros((self.side_count + 2, len(duals)))
        for sign, constants, own in zip((1, -1), self.bounds, self.sides):
            part, varies = np.where(sign * duals > 0, duals, 0.0), own != NO_SIDE
            np.add.at(table, own[varies], part.T[varies])
            terms = part * np.where(varies | np.isinf(constants), 0.0, constants)
            table[-2] += terms.sum(axis=1)
            table[-1] += np.abs(terms).sum(axis=1)
        return table.T + 0.0

    @cached_property
    def scaled(self) -> ScaledForm:
        """Kept, since making it takes longer than solving a batch of a small program."""
        return ScaledForm(self.matrix, self.cost)

    @property
    def units(self) -> Floats:
        return self.scaled.units


def optima(vertices: Floats, sides: Floats) -> Floats:
    """The value of each vertex on its own sample, rounded to the digits that its terms leave certain."""
    terms = vertices[:, :-2] * sides.T
    values, sizes = terms.sum(axis=1) + vertices[:, -2], np.abs(terms).sum(axis=1) + vertices[:, -1]
    places = _DIGITS - 1 - np.floor(np.log10(np.where(sizes > 1e-280, sizes, 1e-280)))
    # Only positive powers of ten are exact.
    up, down = 10.0 ** np.maximum(places, 0), 10.0 ** np.maximum(-places, 0)
    return np.round(values * up / down) * down / up + 0.0
