"""A constraint's adaptive samples outside a solve: those of the last solve, or new ones for the design."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_sborm.arrays import Bools, Floats
from pyomo_sborm.evaluation.sampling.adaptive import AdaptiveSamples
from pyomo_sborm.evaluation.sampling.joint_distribution import Copula
from pyomo_sborm.evaluation.sampling.sample_source import DrawnSource
from pyomo_sborm.evaluation.system import System, SystemFunction
from pyomo_sborm.modeling.compiled import CompiledConstraint

if TYPE_CHECKING:
    from pyomo_sborm.evaluation.rare.sampler import Sampler

_COMPARED = 512


class Remembered:
    """Samples, and what the system was on some of them. They suit it for as long as that stays the same."""

    def __init__(self, compiled: CompiledConstraint, system: System, x: Floats) -> None:
        self.samples = system.samples
        self._sources = [vector._source for vector in compiled.vectors]
        self._target, self._columns = compiled.target, system.function.columns
        self._values = self._values_of(system.function, x)

    def __deepcopy__(self, memo: dict[int, Any]) -> Remembered:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()  # pickles hold no draws

    def suits(self, compiled: CompiledConstraint, x: Floats) -> bool:
        return (
            self._target == compiled.target
            and self._sources == [vector._source for vector in compiled.vectors]
            and np.array_equal(self._columns, compiled.function.columns)
            and np.allclose(
                self._values_of(compiled.function, x), self._values, 1e-9, 1e-9 * np.abs(self._values).min()
            )
        )

    def _values_of(self, function: SystemFunction, x: Floats) -> Floats:
        size, program = self.samples.size, function.program
        table = self.samples.read(0, size, function.columns)[:, :: max(1, size // _COMPARED)]
        return function.circuit.system_values(
            program.at(x)(program.features(np.ascontiguousarray(table)))
        ).copy()


def sampler_for(
    compiled: CompiledConstraint,
    purpose: object,
    function: SystemFunction | None = None,
    size: int | None = None,
) -> Sampler:
    """`function` stands in for the constraint's own. `size` is the least number of samples in a draw."""
    from pyomo_sborm.evaluation.rare.sampler import Inputs, Sampler
    from pyomo_sborm.evaluation.rare.space import Coordinate, StandardSpace

    sources: list[Any] = [vector._source for vector in compiled.vectors]
    assert all(isinstance(source, DrawnSource) for source in sources)
    coordinates = []
    for place, column in compiled.function.program.columns:
        copula: Copula = sources[place].group_of(column)
        coordinates.append(Coordinate(place, copula, copula.columns.index(column)))
    space = StandardSpace(coordinates)
    inputs = Inputs(
        space,
        space.dimensions_behind(_entries_used(compiled)),
        sum(map(len, compiled.vectors)),
        size or max(source.size or 0 for source in sources) or None,
        tuple((vector.name, source.seed) for vector, source in zip(compiled.vectors, sources)),
    )
    return Sampler(function or compiled.function, inputs, purpose)


def own_adaptive_samples(compiled: CompiledConstraint, x: Floats) -> tuple[System, bool]:
    """And whether the design was optimized on them."""
    constraint = compiled.component
    for kept in (constraint._fitted_samples, constraint._latest_samples):
        if kept is not None and kept.suits(compiled, x):
            return System(compiled.function, kept.samples), kept is constraint._fitted_samples
    system = System(compiled.function, new_adaptive_samples(compiled, x, "model"))
    constraint._latest_samples = Remembered(compiled, system, x)
    return system, False


def new_adaptive_samples(
    compiled: CompiledConstraint, x: Floats, purpose: object, size: int | None = None
) -> AdaptiveSamples:
    from pyomo_sborm.evaluation.rare.focus import samples_for_evaluation

    sampler = sampler_for(compiled, purpose, size=size)
    return samples_for_evaluation(
        sampler, compiled.function, x, compiled.target, compiled.component.is_buffered
    )


def _entries_used(compiled: CompiledConstraint) -> Bools:
    """A row for each limit state."""
    graph, columns = compiled.graph, compiled.function.program.columns
    rows = {column: row for row, column in enumerate(columns)}
    below: dict[int, int] = {}  # as bits
    for node in graph.under(compiled.outputs):
        op, args, detail = graph.nodes[node]
        below[node] = 1 << rows[detail] if op == "column" else 0
        for arg in args:
            below[node] |= below[arg]
    octets = b"".join(below[node].to_bytes(len(rows) // 8 + 1, "little") for node in compiled.outputs)
    table = np.frombuffer(octets, np.uint8).reshape(len(compiled.outputs), -1)
    return np.unpackbits(table, axis=1, count=len(rows), bitorder="little").view(bool)
