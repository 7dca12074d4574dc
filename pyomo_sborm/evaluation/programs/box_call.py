"""Calls a user's vectorized function, and differentiates it."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pyomo_sborm.arrays import Bools, Floats
from pyomo_sborm.errors import EvaluationError
from pyomo_sborm.evaluation.black_box import Layout, Signature
from pyomo_sborm.evaluation.deadline import in_batches
from pyomo_sborm.evaluation.programs.steps import BoundInstruction, Coefficients, Rows
from pyomo_sborm.evaluation.runner import spread
from pyomo_sborm.evaluation.tally import count

_RELATIVE_STEP = 1e-5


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

    def jacobian(self, x: Floats, random: Floats, positions: set[int]) -> Mapping[int, Floats]:
        """The derivatives of `values` in the variables at `positions`."""
        if self.signature.gradient is None:
            return {position: self._difference(x, random, position) for position in sorted(positions)}
        tail = () if self.signature.variables == "single" else (self.variable_count,)
        derivatives = self._call("gradient", x, random, tail)
        derivatives = derivatives.reshape(*derivatives.shape[:2], self.variable_count)
        return {position: derivatives[:, :, position] for position in positions}

    def _difference(self, x: Floats, random: Floats, position: int) -> Floats:
        lower, upper = self.lower[position], self.upper[position]
        least_size = 1e-5 * (upper - lower) if np.isfinite(upper - lower) else 1e-3
        step = 1.0 if self.integer[position] else _RELATIVE_STEP * max(abs(x[position]), least_size)
        below, above = x.copy(), x.copy()
        below[position] = max(x[position] - step, min(lower, x[position]))
        above[position] = min(x[position] + step, max(upper, x[position]))
        width = above[position] - below[position]
        high, low = self.values(above, random), self.values(below, random)
        with np.errstate(all="ignore"):
            derivatives = (high - low) / (width or 1.0)
        if np.isfinite(derivatives).all():
            return derivatives
        # The function may be undefined on one side only.
        middle = self.values(x, random)
        with np.errstate(all="ignore"):
            forward = (high - middle) / (above[position] - x[position])
            backward = (middle - low) / (x[position] - below[position])
        return np.select([np.isfinite(derivatives), np.isfinite(forward)], [derivatives, forward], backward)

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
            if len(self.wanted[0]) == 1:
                return self.box.values(x, random)[[entry[0] for entry in self.wanted]]
            derivatives = self.box.jacobian(x, random, {position for _, position in self.wanted})
            return np.array([derivatives[position][output] for output, position in self.wanted])

        return run
