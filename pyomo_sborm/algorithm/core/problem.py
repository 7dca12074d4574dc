"""The optimization problem as arrays, and its translation from a Pyomo model."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_sborm.algorithm.core.kinks import Kinks
from pyomo_sborm.algorithm.core.point import NO_SAMPLES
from pyomo_sborm.arrays import Bools, Floats, Ints
from pyomo_sborm.errors import ModelingError
from pyomo_sborm.evaluation.programs.program import Program
from pyomo_sborm.evaluation.system import System
from pyomo_sborm.modeling.compiled import CompiledConstraint, compile_constraint, default_sizes
from pyomo_sborm.modeling.compiler import Unknowns
from pyomo_sborm.modeling.epigraphs import Epigraph, Epigraphs
from pyomo_sborm.modeling.host import Host, HostComponents, read_host
from pyomo_sborm.modeling.reliability_block import ReliabilityBlock, active_constraints
from pyomo_sborm.modeling.sampled_statistic import SampledStatistic
from pyomo_sborm.modeling.shared_state import pausing_collection
from pyomo_sborm.modeling.variable_target import target_variable

_HOISTING_BYTES = 256 << 20
_SAMPLES_FOR_SIGNS = 4096


@dataclass
class Problem:
    """The host, with the superquantile of each system at its target at most zero. Holds no components."""

    host: Host
    systems: list[System]
    targets: list[float]
    kinks: Kinks
    #: The systems whose quantile is bounded instead. A search never sees one: a strategy stands in for them.
    conventional: tuple[int, ...] = ()
    #: The systems whose target is a variable. A strategy stands in for them too.
    variable_targets: tuple[int, ...] = ()
    #: The systems that hold only a pilot, until a strategy draws their samples.
    adaptive: tuple[int, ...] = ()
    #: Those of the statistics. A strategy puts them among the `systems` of each search.
    epigraphs: tuple[Epigraph, ...] = ()
    #: Once they are there: the position of each one's variable. Their systems are the last.
    statistic_positions: tuple[int, ...] = ()

    @property
    def all_systems(self) -> list[System]:
        return [*self.systems, *(epigraph.system for epigraph in self.epigraphs)]

    @property
    def programs(self) -> list[Program]:
        return [system.function.program for system in self.all_systems]

    @property
    def variable_count(self) -> int:
        """Of the model's own."""
        return len(self.host.lower) - len(self.kinks) - len(self.epigraphs) - self.host.window_count

    @cached_property
    def in_limit_states(self) -> Bools:
        return self.kinks.through(self._mask([program.variables for program in self.programs]))

    @cached_property
    def nonlinear_in_limit_states(self) -> Bools:
        return self.kinks.through(self._mask([program.nonlinear for program in self.programs]))

    @cached_property
    def nonlinear(self) -> Bools:
        """The variables that enter some function nonlinearly."""
        return self.nonlinear_in_limit_states | self.kinks.through(
            self._mask([self.host.functions.nonlinear, self.kinks.pieces.nonlinear])
        )

    @cached_property
    def has_parallel_gates(self) -> bool:
        return not all(system.function.circuit.is_series for system in self.all_systems)

    @cached_property
    def has_hidden_kinks(self) -> bool:
        """Whether the derivative of some function can jump, at a place that is not among the `kinks`."""
        return any(program.has_kinks for program in self._all_programs)

    @property
    def is_relaxable(self) -> bool:
        """Whether integers may be fractional. A black box might refuse that."""
        boxes = (box for program in self._all_programs for box in program.boxes)
        return not any(box.integer.any() for box in boxes)

    @property
    def has_nonlinear_rows(self) -> bool:
        return self.host.functions.count > 1

    @cached_property
    def is_convex(self) -> bool:
        """Whether the problem is convex and piecewise linear, apart from integrality.

        The signs of random coefficients on kinks are judged from some samples. If that is wrong, the master
        is still a relaxation, and its bound is never met.
        """
        if self.conventional or self.has_parallel_gates or self.nonlinear.any():
            return False
        if not self.kinks:
            return True
        x, functions, pieces = np.zeros(len(self.host.lower)), self.host.functions, self.kinks.pieces
        uses = [(functions.jacobian_pattern.variables, functions.jacobian(x, NO_SAMPLES))]
        for system, program in zip(self.all_systems, self.programs):
            columns = system.samples.read(
                0, min(system.samples.size, _SAMPLES_FOR_SIGNS), system.function.columns
            )
            uses.append((program.jacobian_pattern.variables, program.jacobian(x, program.features(columns))))
        slopes = pieces.jacobian(x, NO_SAMPLES)[:, 0]
        return not self.kinks.roles(*directions(len(x), uses), slopes, np.ones(pieces.count, bool))[1].any()

    def holding_integers(self, x: Floats) -> Problem:
        """The continuous problem that is left with the integers at their values in `x`."""
        host = self.host
        lower, upper = np.where(host.integer, x, host.lower), np.where(host.integer, x, host.upper)
        return replace(
            self, host=replace(host, lower=lower, upper=upper, integer=np.zeros_like(host.integer))
        )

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

    @property
    def _all_programs(self) -> list[Program]:
        return [*self.programs, self.host.functions, self.kinks.pieces]

    def _mask(self, groups: list[Any]) -> Bools:
        mask = np.zeros(len(self.host.lower), bool)
        for positions in groups:
            mask[positions] = True
        return mask


def directions(count: int, uses: list[tuple[Ints, Floats]]) -> tuple[Bools, Bools]:
    """Whether some function rises with each variable, and whether some falls.

    Each of the `uses` is some variables, and a row of slopes for each.
    """
    rises, falls = np.zeros((2, count), bool)
    for variables, slopes in uses:
        rises[variables[(slopes > 0).any(axis=1)]] = True
        falls[variables[(slopes < 0).any(axis=1)]] = True
    return rises, falls


@dataclass
class Translation:
    """A problem, and the components of the model that it came from."""

    problem: Problem
    host: HostComponents
    constraints: list[CompiledConstraint]
    #: Each expectation or superquantile, with the row or objective that it is in.
    statistics: list[tuple[SampledStatistic, Any]] = field(default_factory=list)


@pausing_collection()
def translate(
    model: Any,
    constraints: list[ReliabilityBlock] | None = None,
    with_kinks: bool = True,
    with_strategies: bool = False,
    adapts: bool = False,
) -> Translation:
    """Compile the model with these reliability constraints, by default all active ones. It is only read.

    Without kinks, its variables are the model's own and no more. Statistics and variable targets need
    strategies, and are otherwise refused. A caller that `adapts` draws the adaptive samples itself.
    """
    if not model.is_constructed():
        raise ModelingError(f"Model '{model.name}' is abstract. Solve the result of create_instance().")
    unknowns = Unknowns(with_kinks=with_kinks)
    constraints = active_constraints(model) if constraints is None else constraints
    compiled = [compile_constraint(constraint, unknowns, 2, with_strategies) for constraint in constraints]
    for each in compiled:
        if (variable := target_variable(each.component.target, each.component.name)) is not None:
            each.target_position = unknowns.position(variable)
    epigraphs = Epigraphs(unknowns)
    host, components = read_host(model, unknowns, epigraphs if with_strategies else None)
    sizes = default_sizes(compiled, adapts)
    systems = [constraint.on_own_samples(sizes, adapts) for constraint in compiled]

    spare_bytes = _HOISTING_BYTES
    for system in [*systems, *(epigraph.system for epigraph in epigraphs.found)]:
        program = system.function.program
        needed = 8 * program.feature_count * system.samples.size
        if program.hoists and system.samples.in_memory and needed <= spare_bytes:
            system.function.hoisted = {}
            spare_bytes -= needed
    problem = Problem(host, systems, [constraint.target for constraint in compiled], _kinks(unknowns))
    problem.conventional = tuple(k for k, each in enumerate(compiled) if not each.component.is_buffered)
    problem.variable_targets = tuple(k for k, each in enumerate(compiled) if each.target_position is not None)
    problem.adaptive = tuple(k for k, each in enumerate(compiled) if adapts and each.is_adaptive)
    problem.epigraphs = tuple(epigraphs.found)
    return Translation(problem, components, compiled, epigraphs.uses)


def _kinks(unknowns: Unknowns) -> Kinks:
    found = list(unknowns.kinks.values())
    pieces = Program(unknowns.pieces.graph, [node for _, nodes in found for node in nodes], order=2)
    owners = np.arange(len(found)).repeat([len(nodes) for _, nodes in found] or 0)
    return Kinks(np.array([position for position, _ in found], int), pieces, owners)
