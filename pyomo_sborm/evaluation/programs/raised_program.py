"""A program with a constant added to its outputs."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from pyomo_sborm.arrays import Floats
from pyomo_sborm.evaluation.programs.program import Program


class RaisedProgram(Program):
    """Shares the tapes of `program`, whose features and derivatives it has. `margin` may be a column."""

    def __init__(self, program: Program, margin: float | Floats) -> None:
        vars(self).update(vars(program))
        self._margin = margin
        self.source = program.source and program.source.transformed(1.0, margin)

    def at(self, x: Floats, finite_columns: bool = False) -> Callable[[Floats], Floats]:
        run = super().at(x, finite_columns)
        return lambda features: run(features) + self._margin

    def values(self, x: Floats, features: Floats) -> Floats:
        return super().values(x, features) + self._margin

    def value_matrix(self, x: Floats) -> sparse.csr_array:
        places = np.arange(self.count), np.full(self.count, self.feature_count)
        return super().value_matrix(x) + sparse.csr_array(
            (np.full((self.count, 1), self._margin)[:, 0], places)
        )
