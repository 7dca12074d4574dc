"""A compiled system: limit states, their failure event and their samples."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field

import numpy as np

from pyomo_sborm.arrays import Floats, Ints
from pyomo_sborm.errors import EvaluationError
from pyomo_sborm.evaluation.deadline import check_deadline
from pyomo_sborm.evaluation.programs.program import Program
from pyomo_sborm.evaluation.programs.recourse_call import collecting_failures
from pyomo_sborm.evaluation.recourse.batches import failure_message
from pyomo_sborm.evaluation.sampling.samples import Samples
from pyomo_sborm.evaluation.tally import count
from pyomo_sborm.system.circuit import Circuit

_CACHE_ENTRIES = 1 << 19
_SHORTEST_CHUNK = 512
_SHORTEST_CHUNK_FOR_BOXES = 8192
# Each layer of gates costs a few NumPy calls per chunk, which longer chunks amortize.
_CHUNK_PER_LAYER = 32
# In entries. Only thousands of limit states reach this, and would take gigabytes without it.
_LARGEST_TABLE = 1 << 24
_FEWEST_AT_ONCE = 64


@dataclass
class SystemFunction:
    """All of a system but its samples. This is what travels to workers."""

    name: str
    limit_states: list[Hashable]
    program: Program
    circuit: Circuit
    columns: Ints
    #: Features by range of samples, or None if they are not kept between sweeps.
    hoisted: dict[tuple[int, int], Floats] | None = field(default=None, repr=False)

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"hoisted": None}

    @property
    def most_at_once(self) -> int:
        """How many samples a table with a row for each limit state should have at most."""
        return max(_FEWEST_AT_ONCE, _LARGEST_TABLE // self.program.count)

    @property
    def chunk(self) -> int:
        """How many samples to evaluate at once, so that the working arrays stay in the cache."""
        fitting = _CACHE_ENTRIES // self.program.width
        wanted = max(fitting, _SHORTEST_CHUNK, min(_CHUNK_PER_LAYER * len(self.circuit.layers), 16 * fitting))
        wanted = min(wanted, self.most_at_once)
        wanted = max(wanted, _SHORTEST_CHUNK_FOR_BOXES) if self.program.boxes else wanted
        return 1 << wanted.bit_length() - 1

    def features(
        self, samples: Samples, start: int, stop: int, stretch: int = 1
    ) -> Iterator[tuple[int, Floats]]:
        """The features of a range of samples in chunks, each with the number of its first sample.

        Light work may `stretch` the chunks, unless they are kept.
        """
        chunk = self.chunk * (1 if self.program.hoists else stretch)
        stride = max(samples.block, chunk)
        for first in range(start, stop, stride):
            last, columns = min(first + stride, stop), None
            for offset in range(first, last, chunk):
                check_deadline()
                key = (offset, min(offset + chunk, last))
                features = None if self.hoisted is None else self.hoisted.get(key)
                if features is None:
                    if columns is None:
                        columns = samples.read(first, last, self.columns)
                    features = self.program.features(columns[:, offset - first : offset - first + chunk])
                    if self.hoisted is not None:
                        self.hoisted[key] = features
                yield offset, features

    def limit_states_at(self, x: Floats, finite_columns: bool = False) -> Callable[[Floats], Floats | None]:
        """A function from features to limit states, which gives None unless all are finite."""
        run = self.program.at(x, finite_columns)

        def checked(features: Floats) -> Floats | None:
            count({"limit_state_evaluations": features.shape[1]})
            leaves = run(features)
            # The sum of squares is the quickest test, but it can overflow by itself.
            is_finite = math.isfinite(np.vdot(leaves, leaves)) or np.isfinite(leaves).all()
            return leaves if is_finite else None

        return checked

    def limit_states_on(
        self, x: Floats, samples: Samples, start: int, stop: int
    ) -> Iterator[tuple[int, Floats, Floats]]:
        """Each chunk's first sample, features and limit states. Raises `UndefinedSample`."""
        limit_states = self.limit_states_at(x)
        for offset, features in self.features(samples, start, stop):
            leaves = limit_states(features)
            if leaves is None:
                raise self.undefined(x, features, offset + np.arange(features.shape[1]))
            yield offset, features, leaves

    def undefined(self, x: Floats, features: Floats, numbers: Ints) -> UndefinedSample:
        """The first of these samples on which a limit state is not finite."""
        leaves = self.program.values(x, features)
        position, leaf = divmod(int(np.isfinite(leaves.T).argmin()), len(leaves))
        message = (
            f"Limit state {self.limit_states[leaf]!r} of '{self.name}' is {leaves[leaf, position]} on sample "
            f"{numbers[position]} (counting from 0). Look for a log, root, power or division outside its "
            "domain, or an overflow, and give the variables values and bounds at which it is defined."
        )
        if self.program.source is not None:
            with collecting_failures() as failures:
                self.program.values(x, features[:, [position]])
            message = failure_message(*failures[0], int(numbers[position])) if failures else message
        return UndefinedSample(message, int(numbers[position]), features[:, position].copy())


class UndefinedSample(EvaluationError):
    """A limit state is NaN or infinite on the sample with this number and these features."""

    def __init__(self, message: str, number: int, features: Floats) -> None:
        super().__init__(message)
        self.number = number
        self.features = features

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return UndefinedSample, (str(self), self.number, self.features)


@dataclass(frozen=True)
class System:
    function: SystemFunction
    samples: Samples
