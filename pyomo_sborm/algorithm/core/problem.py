"""The optimization problem as arrays, and its translation from a Pyomo model."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_sborm.arrays import Bools, Floats
from pyomo_sborm.errors import ModelingError
from pyomo_sborm.evaluation.programs.program import Program
from pyomo_sborm.evaluation.system import System
from pyomo_sborm.modeling.compiled import CompiledConstraint, compile_constraint, default_sizes
from pyomo_sborm.modeling.compiler import Unknowns
from pyomo_sborm.modeling.host import Host, HostComponents, read_host
from pyomo_sborm.modeling.reliability_block import ReliabilityBlock, active_constraints

_HOISTING_BYTES = 256 << 20


@dataclass
class Problem:
    """The host, with the superquantile of each system at its target at most zero. Holds no components."""

    host: Host
    systems: list[System]
    targets: list[float]

    @property
    def programs(self) -> list[Program]:
        return [system.function.program for system in self.systems]

    @cached_property
    def in_limit_states(self) -> Bools:
        return self._mask([program.variables for program in self.programs])

    @cached_property
    def nonlinear_in_limit_states(self) -> Bools:
        return self._mask([program.nonlinear for program in self.programs])

    @cached_property
    def nonlinear(self) -> Bools:
        """The variables that enter some function nonlinearly."""
        return self.nonlinear_in_limit_states | self._mask([self.host.functions.nonlinear])

    @cached_property
    def has_parallel_gates(self) -> bool:
        return not all(system.function.circuit.is_series for system in self.systems)

    @cached_property
    def has_kinks(self) -> bool:
        """Whether the derivative of some function can jump."""
        return any(program.has_kinks for program in [*self.programs, self.host.functions])

    @property
    def is_relaxable(self) -> bool:
        """Whether integers may be fractional. A black box might refuse that."""
        boxes = (box for program in [*self.programs, self.host.functions] for box in program.boxes)
        return not any(box.integer.any() for box in boxes)

    @property
    def has_nonlinear_rows(self) -> bool:
        return self.host.functions.count > 1

    @property
    def is_convex(self) -> bool:
        """Whether the problem is known to be convex, apart from integrality."""
        return not (self.has_parallel_gates or self.nonlinear.any())

    def default_start(self) -> Floats:
        """The variables' values, else the middle of their bounds."""
        lower, upper = self.host.lower, self.host.upper
        with np.errstate(invalid="ignore"):
            # A nonlinear variable keeps off its only bound, where 1 / x or log(x) is undefined.
            above = lower + self.nonlinear * np.maximum(1, np.abs(lower))
            below = upper - self.nonlinear * np.maximum(1, np.abs(upper))
            middle = np.select(
                [np.isfinite(upper - lower), lower >= 0, upper <= 0], [(lower + upper) / 2, above, below], 0.0
            )
        return np.where(np.isfinite(self.host.start), self.host.start, middle)

    def _mask(self, groups: list[Any]) -> Bools:
        mask = np.zeros(len(self.host.lower), bool)
        for positions in groups:
            mask[positions] = True
        return mask


@dataclass
class Translation:
    """A problem, and the components of the model that it came from."""

    problem: Problem
    host: HostComponents
    constraints: list[CompiledConstraint]


def translate(model: Any, constraints: list[ReliabilityBlock] | None = None) -> Translation:
    """Compile the model with these reliability constraints, by default all active ones. It is only read."""
    if not model.is_constructed():
        raise ModelingError(f"Model '{model.name}' is abstract. Solve the result of create_instance().")
    unknowns = Unknowns()
    constraints = active_constraints(model) if constraints is None else constraints
    compiled = [compile_constraint(constraint, unknowns, order=2) for constraint in constraints]
    host, components = read_host(model, unknowns)
    sizes = default_sizes(compiled)
    systems = [constraint.on_own_samples(sizes) for constraint in compiled]

    spare_bytes = _HOISTING_BYTES
    for system in systems:
        program = system.function.program
        needed = 8 * program.feature_count * system.samples.size
        if program.hoists and system.samples.in_memory and needed <= spare_bytes:
            system.function.hoisted = {}
            spare_bytes -= needed
    problem = Problem(host, systems, [constraint.target for constraint in compiled])
    return Translation(problem, components, compiled)
