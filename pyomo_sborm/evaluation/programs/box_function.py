"""Calls a user's function, and checks what it returns."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np

from pyomo_sborm.arrays import Floats
from pyomo_sborm.errors import EvaluationError
from pyomo_sborm.evaluation.black_box import Layout, Signature
from pyomo_sborm.evaluation.deadline import check_deadline
from pyomo_sborm.evaluation.tally import count

_ONE_AT_A_TIME = "It was given arrays of samples: if it takes one sample at a time, set vectorized=False."


def call(signature: Signature, role: str, x: Floats, tail: tuple[int, ...], random: Floats) -> Floats:
    """The "function" or "gradient" on these samples: outputs by samples, and then the axes in `tail`."""
    if signature.vectorized:
        return _call_once(signature, role, x, tail, random)
    results = np.empty((signature.output_count, random.shape[1], *tail))
    for n, sample in enumerate(random.T):
        check_deadline()
        results[:, n] = _call_once(signature, role, x, tail, sample)
    return results


def _call_once(signature: Signature, role: str, x: Floats, tail: tuple[int, ...], random: Floats) -> Floats:
    """`random` has an axis over the samples only if the function is vectorized."""
    label = f"The {role} of black box '{signature.name}'"
    hint = f" {_ONE_AT_A_TIME}" if signature.vectorized else ""
    count({f"black_box_{role}_calls": 1, f"black_box_{role}_samples": random[0].size})
    # Copies, so that a function that works in place cannot change the samples.
    arguments = _arranged(x.copy(), signature.variables), _arranged(random.copy(), signature.random)
    try:
        result = getattr(signature, role)(*arguments)
    except Exception as error:
        sample = "" if signature.vectorized else f" on the sample {random.tolist()}"
        raise EvaluationError(
            f"{label} raised {type(error).__name__} at {x.tolist()}{sample}: {error}. "
            f"To have the solver step back from a design instead, return NaN there.{hint}"
        ) from error
    if not signature.vectorized and isinstance(result, float) and np.isnan(result):
        return np.full((signature.output_count, *tail), np.nan)  # one NaN stands for all outputs
    try:
        return _as_outputs(result, signature.outputs, (*random.shape[1:], *tail))
    except (ValueError, TypeError) as error:
        raise UnusableResult(f"{label} returned an unusable result: {error}.{hint}") from error


class UnusableResult(EvaluationError):
    """The function has a fault, where one that raises may just have met a point that it cannot analyze."""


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
