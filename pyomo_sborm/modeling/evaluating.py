"""Evaluates a constraint at the variables' current values, on the samples that the user asks for."""

from __future__ import annotations

from contextlib import closing
from typing import Any

import numpy as np

from pyomo_sborm.arrays import Floats, Ints
from pyomo_sborm.errors import ModelingError
from pyomo_sborm.evaluation.doubt.reporting import with_surrogate_error
from pyomo_sborm.evaluation.evaluation import Evaluation, evaluate
from pyomo_sborm.evaluation.runner import Runner
from pyomo_sborm.evaluation.sampling.sample_source import errors_about, whole_number
from pyomo_sborm.evaluation.sampling.samples import Samples
from pyomo_sborm.evaluation.system import System
from pyomo_sborm.modeling.adaptive_samples import new_adaptive_samples, own_adaptive_samples
from pyomo_sborm.modeling.compiled import compile_constraint, default_sizes
from pyomo_sborm.modeling.compiler import Unknowns, value_of
from pyomo_sborm.modeling.reliability_block import ReliabilityBlock, checked_probability
from pyomo_sborm.modeling.sampling import fresh_samples, held_out_samples

_ROWS_COMPARED = 2048
# A size that puts this many plain samples in the tail gets plain ones, which check adaptive ones
# independently.
_PLAIN_TAIL = 100


def current_values(unknowns: Unknowns, constraint: ReliabilityBlock) -> Floats:
    return np.array([value_of(component, f"'{constraint.name}'") for component in unknowns.components])


def evaluate_constraint(
    constraint: ReliabilityBlock,
    size: int | None,
    seed: int | None,
    data: Any,
    weights: Any,
    likelihood_ratios: Any,
    confidence: float,
) -> Evaluation:
    _model = _living_model(constraint)  # held, so that it is not collected meanwhile
    name, is_fresh = constraint.name, size is not None or seed is not None
    confidence = checked_probability(confidence, f"The confidence for '{name}'")
    if is_fresh and data is not None:
        raise ModelingError(f"'{name}': size and seed are for fresh draws, samples for data. Give one kind.")
    if data is None and not (weights is None and likelihood_ratios is None):
        raise ModelingError(f"'{name}': weights and likelihood_ratios belong to samples=. Give that too.")

    unknowns = Unknowns()
    compiled = compile_constraint(constraint, unknowns, order=0)
    x = current_values(unknowns, constraint)
    samples = compiled.on_own_samples(default_sizes([compiled], adapts=True), adapts=True).samples
    source = "optimized" if constraint._holds_optimized_design() else "model"
    with errors_about(f"'{name}'"):
        size = None if size is None else whole_number(size, "size", least=1)
        seed = None if seed is None else whole_number(seed, "seed", least=0)
    if compiled.is_adaptive and data is None and (size or 0) * compiled.target < _PLAIN_TAIL:
        if is_fresh:
            samples, source = new_adaptive_samples(compiled, x, ("evaluate", seed or 0), size), "fresh"
        else:
            system, is_fitted = own_adaptive_samples(compiled, x)
            samples, source = system.samples, "optimized" if is_fitted else "model"
    elif is_fresh:
        source = "fresh"
        samples = fresh_samples(compiled.vectors, samples.size if size is None else size, seed, name)
    elif data is not None:
        own, columns = samples, compiled.function.columns
        samples = held_out_samples(compiled.vectors, data, columns, name, weights, likelihood_ratios)
        source = source if _begin_alike(samples, own, columns) else "held-out"
    with closing(Runner()) as runner:
        system = System(compiled.function, samples)
        found = evaluate(system, x, compiled.target, runner, confidence, source, constraint.is_buffered)
        return with_surrogate_error(found, system, x)


def _living_model(constraint: ReliabilityBlock) -> Any:
    """Components refer to their model weakly. Without it, random entries would pass for constants."""
    model: Any = constraint
    while model is not None:
        component = model.parent_component()
        if component is not None and component._parent is None:
            return model
        model = None if component is None else component.parent_block()
    raise ModelingError(
        "The model of this reliability constraint has been garbage-collected. Keep it in a variable: "
        "m = build(); m.safe.evaluate()."
    )


def _begin_alike(first: Samples, second: Samples, columns: Ints) -> bool:
    """Whether two sets of samples start with the same rows, and those are not all one row."""
    count = min(first.size, second.size, _ROWS_COMPARED)
    rows = first.read(0, count, columns)
    return bool((rows != rows[:, :1]).any()) and np.allclose(rows, second.read(0, count, columns), 1e-12, 0)
