"""The kinks as a subproblem sees them: rows for their pieces, linearized at the center.

Where a larger t only harms, the rows t >= piece make the model exact on both sides of the kink. Where it only
helps, t = the piece that is largest at the center is an upper bound, as a gate's chosen member is. Where it
does both, the step stays on that piece's side.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence

import numpy as np

from pyomo_sborm.algorithm.core.point import NO_SAMPLES, Entries, Point, finite_jacobian
from pyomo_sborm.algorithm.core.problem import Problem, directions
from pyomo_sborm.algorithm.masters.master import Rows, Writer
from pyomo_sborm.algorithm.subproblem.convex_model import ConvexModel
from pyomo_sborm.arrays import Bools, Floats, Ints


class KinkModel:
    """`gaps` are the pieces less their kinks' variables, and `jacobian` is theirs. A `bias` breaks ties."""

    def __init__(
        self, problem: Problem, center: Point, models: Sequence[ConvexModel], bias: Floats | None
    ) -> None:
        kinks = self.kinks = problem.kinks
        self.center = x = center.x
        self.gaps = kinks.values(x) - x[kinks.positions][kinks.owners]
        pattern, pieces = kinks.pieces.jacobian_pattern, np.arange(len(self.gaps))
        slopes = finite_jacobian(kinks.pieces, x, NO_SAMPLES, center.host)[:, 0]
        self.jacobian = Entries(
            np.concatenate([pattern.outputs, pieces]),
            np.concatenate([pattern.variables, kinks.positions[kinks.owners]]),
            np.concatenate([slopes, -np.ones(len(pieces))]),
        )
        self.chosen = kinks.chosen(self.gaps if bias is None else self.gaps + bias)
        uses = [(center.jacobian.variables, center.jacobian.values[:, None])]
        uses += [
            (m.linearization.function.program.jacobian_pattern.variables, m.linearization.jacobian)
            for m in models
        ]
        self.harms, self.helps = kinks.roles(*directions(len(x), uses), slopes, self.chosen)
        # A convex problem's master must stay a relaxation.
        self.helps &= not problem.is_convex

    def gaps_at(self, x: Floats) -> Floats:
        return self.gaps + self.jacobian.times(x - self.center, len(self.gaps))

    def corrected(self, x: Floats) -> KinkModel:
        """With each piece shifted by its error at `x`."""
        model, kinks = copy.copy(self), self.kinks
        model.gaps = self.gaps + kinks.values(x) - x[kinks.positions][kinks.owners] - self.gaps_at(x)
        return model

    def swings(self, scales: Floats) -> Floats:
        """How much each gap changes when all variables move by their scales."""
        return self.jacobian._replace(values=np.abs(self.jacobian.values)).times(scales, len(self.gaps))

    def rows(self, scales: Floats, wanted: Bools) -> tuple[Rows, Floats]:
        """The scaled terms of these pieces' gaps, and what they come to where the gaps are zero."""
        functions, variables, values = (part[wanted[self.jacobian.functions]] for part in self.jacobian)
        sizes = self.swings(scales)
        rows = Rows.from_entries(
            int(wanted.sum()), ((np.cumsum(wanted) - 1)[functions], variables, values / sizes[functions])
        )
        return rows, (-self.gaps_at(np.zeros(len(scales))) / sizes)[wanted]

    def write(self, writer: Writer, scales: Floats) -> tuple[Ints, Bools]:
        """Returns the rows, and which pieces have them."""
        owners = self.kinks.owners
        is_tight = self.chosen & self.helps[owners]
        wanted = is_tight | (self.harms | ~self.helps)[owners]
        rows, levels = self.rows(scales, wanted)
        return writer.add_rows("piece", rows, np.where(is_tight[wanted], levels, -np.inf), levels), wanted

    def hessian(self, multipliers: Floats) -> Entries:
        """Of the pieces' part of the Lagrangian."""
        pattern = self.kinks.pieces.hessian_pattern
        values = (
            self.kinks.pieces.hessians(self.center, NO_SAMPLES)[:, 0] if len(pattern.outputs) else np.empty(0)
        )
        with np.errstate(invalid="ignore"):
            return Entries(pattern.variables, pattern.second_variables, multipliers[pattern.outputs] * values)
