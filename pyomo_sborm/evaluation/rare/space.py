"""Limit states as functions of independent standard normals u.

Entry i is F_i^-1(Phi(z_i)), with the normal scores z = L u of its Gaussian copula. Points are columns, in
single precision, which halves the work on them.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from pyomo_sborm.arrays import Bools, Floats, Ints
from pyomo_sborm.evaluation.deadline import check_deadline
from pyomo_sborm.evaluation.sampling.correlation import square_root
from pyomo_sborm.evaluation.sampling.joint_distribution import Copula
from pyomo_sborm.evaluation.sampling.marginals import LARGEST_SCORE, Marginal
from pyomo_sborm.evaluation.sampling.samples import pieces
from pyomo_sborm.evaluation.system import SystemFunction
from pyomo_sborm.evaluation.tally import count

_STEP_KNOTS = np.linspace(-LARGEST_SCORE, LARGEST_SCORE, 4097)


class Coordinate(NamedTuple):
    """An entry: a `place` in a copula of the vector with this number."""

    vector: int
    copula: Copula
    place: int


class StandardSpace:
    """It has a dimension for each entry in use."""

    def __init__(self, coordinates: Sequence[Coordinate]) -> None:
        self.dimension = len(coordinates)
        joined: dict[tuple[int, Copula], list[int]] = defaultdict(list)
        alike: dict[Hashable, tuple[Marginal, list[int]]] = {}
        self._locs, self._scales = np.empty((2, self.dimension, 1))
        for row, (vector, copula, place) in enumerate(coordinates):
            joined[vector, copula].append(row)
            key, standard, self._locs[row], self._scales[row] = copula.marginal(place).standardized()
            alike.setdefault(key, (standard, []))[1].append(row)
        self._families = [(_quantiles(standard), np.array(rows)) for standard, rows in alike.values()]
        self._factors: list[tuple[Ints, Floats]] = []
        for (_, copula), rows in joined.items():
            if len(rows) > 1:
                factor = square_root(copula.score_correlation([coordinates[row].place for row in rows]))
                assert factor is not None, "it is part of a valid matrix"
                self._factors.append((np.array(rows), factor))

    def entries(self, points: Floats) -> Floats:
        table = points.astype(np.float64)
        for rows, factor in self._factors:
            table[rows] = factor @ table[rows]
        with np.errstate(all="ignore"):
            for quantiles, rows in self._families:
                which = slice(None) if len(rows) == len(table) else rows
                table[which] = quantiles(table[which].ravel()).reshape(len(rows), -1)
        table *= self._scales
        table += self._locs
        return table

    def dimensions_behind(self, uses: Bools) -> Bools:
        """Given the entries that each row uses."""
        uses = uses.copy()
        for rows, factor in self._factors:
            uses[:, rows] = uses[:, rows] @ np.abs(factor) > 0
        return uses


def _quantiles(marginal: Marginal) -> Callable[[Floats], Floats]:
    if not marginal.is_discrete:
        return marginal.at_scores
    steps = marginal.at_scores(_STEP_KNOTS)

    def from_table(scores: Floats) -> Floats:
        """SciPy searches for each discrete quantile, so it is asked only in the cells that have a step."""
        cells = _STEP_KNOTS.searchsorted(scores).clip(1, len(steps) - 1)
        values = steps[cells]
        if (has_step := values != steps[cells - 1]).any():
            values[has_step] = marginal.at_scores(scores[has_step])
        return values

    return from_table


class Response:
    """The limit states at the design `x`. A point at which one is not finite has NaN in all."""

    def __init__(self, function: SystemFunction, space: StandardSpace, x: Floats) -> None:
        self.function, self.space, self.x = function, space, x
        self._run = function.program.at(x)

    def __call__(self, points: Floats) -> Floats:
        program = self.function.program
        leaves = np.empty((program.count, points.shape[1]))
        for start, stop in pieces(0, points.shape[1], self.function.chunk):
            check_deadline()
            leaves[:, start:stop] = self._run(program.features(self.space.entries(points[:, start:stop])))
        count({"limit_state_evaluations": points.shape[1]})
        leaves[:, ~np.isfinite(leaves).all(axis=0)] = np.nan
        return leaves
