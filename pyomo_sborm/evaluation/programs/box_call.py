"""Calls a user's vectorized function, and differentiates it."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pyomo_sborm.arrays import Bools, Floats
from pyomo_sborm.errors import EvaluationError
from pyomo_sborm.evaluation.black_box import Layout, Signature
from pyomo_sborm.evaluation.deadline import in_batches
from pyomo_sborm.evaluation.programs.differences import Differences
from pyomo_sborm.evaluation.programs.steps import BoundInstruction, Coefficients, Rows
from pyomo_sborm.evaluation.runner import spread
from pyomo_sborm.evaluation.tally import count

_adds_noise: ContextVar[bool] = ContextVar("adds_noise", default=False)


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

    def values(self, x: Floats, random: Floats) -> Floats:
        """An array of outputs by samples."""
        return self._call("function", x, random, ())

    def jacobian(
        self, x: Floats, random: Floats, positions: set[int], outputs: set[int] | None = None
    ) -> Mapping[int, Floats]:
        """The derivatives of `values` in the variables at `positions`, for use in these `outputs` or all."""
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
        free = np.flatnonzero(~self.integer & (self.lower < self.upper)).tolist()
        return self._differences(x, random).noise(free, self._mask(outputs) & bool(free))

    def _differences(self, x: Floats, random: Floats) -> Differences:
        return Differences(self.values, x, random, self.lower, self.upper, self.integer)

    def _mask(self, outputs: set[int] | None) -> Bools:
        return np.array([outputs is None or i in outputs for i in range(len(self.signature.outputs or [0]))])

    def _call(self, role: str, x: Floats, random: Floats, tail: tuple[int, ...]) -> Floats:
        call = partial(spread, partial(self._call_here, role, x, tail))
        return in_batches((self.signature, role), call, random)

    def _call_here(self, role: str, x: Floats, tail: tuple[int, ...], random: Floats) -> Floats:
        signature, size = self.signature, random.shape[1]
        label = f"The {role} of black box '{signature.name}'"
        count({f"black_box_{role}_calls": 1, f"black_box_{role}_samples": size})
        # Copies, so that a function that works in place cannot change the samples.
        arguments = _arranged(x.copy(), signature.variables), _arranged(random.copy(), signature.random)
        try:
            result = getattr(signature, role)(*arguments)
        except Exception as error:
            raise EvaluationError(
                f"{label} raised {type(error).__name__} at {x.tolist()}: {error}. "
                "To have the solver step back from a design instead, return NaN there."
            ) from error
        try:
            return _as_outputs(result, signature.outputs, (size, *tail))
        except (ValueError, TypeError) as error:
            raise EvaluationError(f"{label} returned an unusable result: {error}.") from error


def _arranged(values: Floats, layout: Layout) -> Any:
    if layout == "single":
        return values[0]
    return values if layout == "array" else dict(zip(layout, values))


def _as_outputs(result: Any, outputs: tuple[Hashable, ...] | None, shape: tuple[int, ...]) -> Floats:
    if outputs is None:
        return _with_shape(result, shape, "it")[None]
    if hasattr(result, "keys"):
        if missing := [name for name in outputs if name not in result]:
            raise ValueError(f"the outputs {missing} are missing; it has {list(result.keys())}")
        return np.array([_with_shape(result[name], shape, f"output {name!r}") for name in outputs])
    return _with_shape(result, (len(outputs), *shape), "it (a row for each output)")


def _with_shape(result: Any, shape: tuple[int, ...], subject: str) -> Floats:
    if result is None or np.iscomplexobj(result) or np.asarray(result).dtype == bool:
        raise TypeError(f"{subject} must be real numbers, above zero where the limit state fails")
    array: Floats = np.ma.filled(np.ma.asarray(result, dtype=float), np.nan)
    if array.shape != shape:
        raise ValueError(f"{subject} has shape {array.shape}, but must have shape {shape} for these samples")
    return array


@contextmanager
def adding_noise() -> Iterator[None]:
    """Inside, every box's outputs are off by their estimated noise, with signs that are always the same."""
    token = _adds_noise.set(True)
    try:
        yield
    finally:
        _adds_noise.reset(token)


class BoxCall:
    """The tape step for some outputs of a box, as (output,), or derivatives, as (output, variable)."""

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
                values = self.box.values(x, random)
                if _adds_noise.get():
                    signs = np.random.default_rng(0).choice([-1, 1], values.shape)
                    values = values + signs * self.box.noise(x, random, set(outputs))[:, None]
                return values[outputs]
            derivatives = self.box.jacobian(
                x, random, {position for _, position in self.wanted}, set(outputs)
            )
            return np.array([derivatives[position][output] for output, position in self.wanted])

        return run
