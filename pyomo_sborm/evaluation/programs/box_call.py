"""A black box in a program: its values and derivatives, from its function, its record or its surrogate."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial

import numpy as np

from pyomo_sborm.arrays import Bools, Floats
from pyomo_sborm.evaluation.black_box import Signature
from pyomo_sborm.evaluation.deadline import in_batches
from pyomo_sborm.evaluation.programs.box_function import call
from pyomo_sborm.evaluation.programs.box_runs import points_of, recorded_values, surrogate_at
from pyomo_sborm.evaluation.programs.differences import Differences
from pyomo_sborm.evaluation.programs.steps import BoundInstruction, Coefficients, Rows
from pyomo_sborm.evaluation.runner import spread

_adds_noise: ContextVar[bool] = ContextVar("adds_noise", default=False)
#: From a box with a budget, the points that it is asked for and the outputs that are wanted, to its values.
Interceptor = Callable[[Signature, Floats, list[int]], Floats]
_interceptor: ContextVar[Interceptor | None] = ContextVar("interceptor", default=None)


@dataclass(frozen=True, eq=False)
class Box:
    """A signature with the bounds that its variables have in one solve."""

    signature: Signature
    lower: Floats
    upper: Floats
    integer: Bools

    @property
    def variable_count(self) -> int:
        return self.signature.variable_count

    def values(self, x: Floats, random: Floats, outputs: Collection[int] | None = None) -> Floats:
        """An array of outputs by samples. A surrogate computes only these `outputs`, if they are given."""
        signature = self.signature
        if signature.ledger is None:
            return self._call("function", x, random, ())
        points = points_of(x, random)
        if not signature.has_budget:
            return recorded_values(signature, points)
        wanted = sorted(range(signature.output_count) if outputs is None else outputs)
        if (interceptor := _interceptor.get()) is not None:
            return interceptor(signature, points, wanted)
        return surrogate_at(signature, points).values(points, wanted)

    def jacobian(
        self, x: Floats, random: Floats, positions: set[int], outputs: set[int] | None = None
    ) -> Mapping[int, Floats]:
        """The derivatives of `values` in the variables at `positions`, for use in these `outputs` or all."""
        if self.signature.has_budget:
            return self._surrogate_jacobian(points_of(x, random), positions, outputs)
        if self.signature.steps is not None:
            return self._differences(x, random).with_steps(sorted(positions), self.signature.steps)
        if self.signature.gradient is None:
            return self._differences(x, random).automatic(sorted(positions), self._mask(outputs))
        tail = () if self.signature.variables == "single" else (self.variable_count,)
        derivatives = self._call("gradient", x, random, tail)
        derivatives = derivatives.reshape(*derivatives.shape[:2], self.variable_count)
        return {position: derivatives[:, :, position] for position in positions}

    def noise(self, x: Floats, random: Floats, outputs: set[int]) -> Floats:
        """The standard deviation of each output's noise near `x`. Zero if it is smooth, or not asked for."""
        if self.signature.has_budget:
            return np.zeros(self.signature.output_count + 1)
        free = np.flatnonzero(~self.integer & (self.lower < self.upper)).tolist()
        return self._differences(x, random).noise(free, self._mask(outputs) & bool(free))

    def _surrogate_jacobian(
        self, points: Floats, positions: set[int], outputs: set[int] | None
    ) -> dict[int, Floats]:
        surrogate = surrogate_at(self.signature, points)
        slopes = surrogate.slopes(points, range(self.signature.output_count) if outputs is None else outputs)
        # The runs say nothing of a Param that they all share, so an explanation must not call it harmless.
        is_unknown = ~surrogate.varies[: self.variable_count] & (self.upper - self.lower == np.inf)
        return {i: slopes[i] + np.nan if is_unknown[i] else slopes[i] for i in positions}

    def _differences(self, x: Floats, random: Floats) -> Differences:
        return Differences(self.values, x, random, self.lower, self.upper, self.integer)

    def _mask(self, outputs: set[int] | None) -> Bools:
        return np.array([outputs is None or i in outputs for i in range(self.signature.output_count)])

    def _call(self, role: str, x: Floats, random: Floats, tail: tuple[int, ...]) -> Floats:
        on_workers = partial(spread, partial(self._call_here, role, x, tail))
        return in_batches((self.signature, role), on_workers, random)

    def _call_here(self, role: str, x: Floats, tail: tuple[int, ...], random: Floats) -> Floats:
        """A method, since a box is sent to each worker only once."""
        return call(self.signature, role, x, tail, random)


@contextmanager
def adding_noise() -> Iterator[None]:
    """Inside, every box's outputs are off by their estimated noise, with signs that are always the same."""
    token = _adds_noise.set(True)
    try:
        yield
    finally:
        _adds_noise.reset(token)


@contextmanager
def intercepting(interceptor: Interceptor) -> Iterator[None]:
    """Inside, it answers for every box that has a budget."""
    token = _interceptor.set(interceptor)
    try:
        yield
    finally:
        _interceptor.reset(token)


class BoxCall:
    """The tape step for some outputs of a box, as (output,), or derivatives, as (output, *variables)."""

    def __init__(
        self, box: Box, design: Coefficients, random: Rows, wanted: Sequence[tuple[int, ...]]
    ) -> None:
        self.box = box
        self.design = design
        self.random = random
        self.wanted = wanted

    def bind(self, coefficients: Floats, isolate_nan: bool) -> BoundInstruction:
        x = coefficients[self.design.positions]

        def run(blocks: list[Floats]) -> Floats:
            random = self.random.gather(blocks)
            outputs = [entry[0] for entry in self.wanted]
            if len(self.wanted[0]) == 1:
                values = self.box.values(x, random, set(outputs))
                if _adds_noise.get():
                    signs = np.random.default_rng(0).choice([-1, 1], values.shape)
                    values = values + signs * self.box.noise(x, random, set(outputs))[:, None]
                return values[outputs]
            if len(self.wanted[0]) == 3:
                surrogate = surrogate_at(self.box.signature, points := points_of(x, random))
                return surrogate.curvatures(points, len(x), set(outputs))[tuple(np.transpose(self.wanted))]
            derivatives = self.box.jacobian(
                x, random, {position for _, position in self.wanted}, set(outputs)
            )
            return np.array([derivatives[position][output] for output, position in self.wanted])

        return run
