"""A program whose outputs are each divided by a positive number."""

from __future__ import annotations

from collections.abc import Callable

from scipy import sparse

from pyomo_sborm.arrays import Floats
from pyomo_sborm.evaluation.programs.program import Program


class ScaledProgram(Program):
    """Has the features of `program`, and the signs of its outputs."""

    def __init__(self, program: Program, units: Floats) -> None:
        vars(self).update(vars(program))
        self._unscaled, self._factors = program, 1 / units[:, None]
        self.source = program.source and program.source.transformed(self._factors, 0.0)

    def at(self, x: Floats, finite_columns: bool = False) -> Callable[[Floats], Floats]:
        run = self._unscaled.at(x, finite_columns)
        return lambda features: run(features) * self._factors

    def values(self, x: Floats, features: Floats) -> Floats:
        return self._unscaled.values(x, features) * self._factors

    def jacobian(self, x: Floats, features: Floats) -> Floats:
        return self._unscaled.jacobian(x, features) * self._factors[self.jacobian_pattern.outputs]

    def hessians(self, x: Floats, features: Floats) -> Floats:
        return self._unscaled.hessians(x, features) * self._factors[self.hessian_pattern.outputs]

    def value_matrix(self, x: Floats) -> sparse.csr_array:
        return sparse.csr_array(self._unscaled.value_matrix(x).multiply(self._factors))

    def slope_matrix(self, x: Floats) -> sparse.csr_array:
        factors = self._factors[self.jacobian_pattern.outputs]
        return sparse.csr_array(self._unscaled.slope_matrix(x).multiply(factors))
