"""Limit states that a Python function computes."""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from numbers import Integral, Real
from typing import Any

import numpy as np
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.expr.numeric_expr import ExternalFunctionExpression, NumericValue

from pyomo_sborm.errors import ModelingError
from pyomo_sborm.evaluation.black_box import Layout, Signature
from pyomo_sborm.evaluation.programs.box_call import Box
from pyomo_sborm.evaluation.runs.ledger import Ledger
from pyomo_sborm.evaluation.sampling.sample_source import errors_about, whole_number
from pyomo_sborm.modeling.random_vector import RandomEntry


@dataclass(frozen=True)
class BoxOutput:
    """One result of a black box, in the role of the function of a Pyomo expression node."""

    signature: Signature
    position: int

    def getname(self, *args: Any, **kwargs: Any) -> str:
        outputs = self.signature.outputs
        return self.signature.name + ("" if outputs is None else f"[{outputs[self.position]}]")

    def evaluate(self, args: Sequence[float]) -> float:
        x, random = np.split(np.array(args, float), [self.signature.variable_count])
        box = Box(self.signature, x, x, np.zeros(len(x), bool))
        return float(box.values(x, random[:, None])[self.position, 0])

    def get_arg_units(self) -> None:
        return None

    def get_units(self) -> None:
        return None


def black_box(
    function: Callable[[Any, Any], Any],
    *,
    variables: Any,
    random: Any,
    outputs: int | Iterable[Hashable] | None = None,
    gradient: Callable[[Any, Any], Any] | None = None,
    name: str | None = None,
    step: Any = None,
    vectorized: bool = True,
    budget: int | None = None,
    record: str | os.PathLike[str] | None = None,
) -> Any:
    """Pyomo expressions for the results of `function(x, v)`, for use in limit states.

    `x` mirrors `variables` and `v` mirrors `random`: one component gives one value, a list gives an
    array with a row for each, and a mapping, indexed component or RandomVector gives a dict. Each
    random value is an array over n samples.

    Args:
        function: Computes the results for one design and n samples.
        variables: The Vars or mutable Params that it takes.
        random: The random entries that it takes.
        outputs: Names, or a count for names from 0. The function then returns a mapping by name or an
            array with a row for each, and the result is a dict of expressions. With no `outputs`, it
            returns an array of n values, and the result is one expression.
        gradient: `gradient(x, v)` returns the same as the function with a last axis over the variables,
            unless `variables` is one component. Without it, finite differences within the variables'
            bounds are used, with a step that fits the rounding or noise found in the results.
        name: What messages call the function.
        step: The difference step, in the variables' own units: one number for all, or a list or mapping
            that mirrors `variables`.
        vectorized: False if the function takes one sample: each random value is then a number, and so is
            each result.
        budget: The most runs, of one sample each, that the function may ever get, including those in the
            `record`. A solve then works on a Gaussian-process surrogate, which needs the extra `surrogate`.
        record: A CSV file to which each finished run is appended, and from which a later solve resumes. It
            needs a `budget` or `vectorized=False`.

    Examples:
        >>> import pyomo.environ as pyo
        >>> import pyomo_sborm as sborm
        >>> m = pyo.ConcreteModel()
        >>> m.x = pyo.Var(bounds=(0, 2000), initialize=950)
        >>> m.cost = pyo.Objective(expr=m.x)
        >>> m.v = sborm.RandomVector({"load": list(range(1000))})
        >>> excess = sborm.black_box(lambda x, load: load - x, variables=m.x, random=m.v["load"])
        >>> m.safe = sborm.BufferedReliabilityConstraint(limit_states=excess, target=0.2)
        >>> results = pyo.SolverFactory("sborm").solve(m)
        >>> round(m.x.value, 1)
        899.5
    """
    name = name or getattr(function, "__name__", type(function).__name__)
    if not callable(function) or not (gradient is None or callable(gradient)):
        raise ModelingError(f"Black box '{name}': its function and gradient must be callable as f(x, v).")
    design_layout, design = _members(variables)
    random_layout, entries = _members(random)
    for item in design:
        if not _is_design_value(item):
            raise ModelingError(
                f"Black box '{name}': {item} cannot be among its variables. Give Vars and mutable Params "
                "there, and random entries under random=."
            )
    if not entries or not all(map(_is_random, entries)):
        raise ModelingError(f"Black box '{name}': random= must be a RandomVector or some of its entries.")
    names = None if outputs is None else _output_names(outputs, name)
    if step is not None and gradient is not None:
        raise ModelingError(f"Black box '{name}': with gradient= no differences are taken. Leave step= out.")
    steps = None if step is None else _steps(step, design_layout, len(design), name)

    if not isinstance(vectorized, (bool, np.bool_)):
        raise ModelingError(f"Black box '{name}': vectorized={vectorized!r} must be True or False.")
    ledger = None
    if budget is not None or record is not None:
        inputs = _columns("variable", design_layout, design) + _columns("random", random_layout, entries)
        columns = ["output"] if names is None else [f"output {each}" for each in names]
        with errors_about(f"Black box '{name}'"):
            budget = None if budget is None else _budget(budget, gradient is not None or step is not None)
            path = None if record is None else _path(record, bool(vectorized) and budget is None)
        ledger = Ledger(name, inputs, columns, budget, path)

    signature = Signature(
        name,
        function,
        gradient,
        design_layout,
        len(design),
        random_layout,
        names,
        steps,
        bool(vectorized),
        ledger,
    )
    results = [
        ExternalFunctionExpression((*design, *entries), BoxOutput(signature, position))
        for position in range(1 if names is None else len(names))
    ]
    return results[0] if names is None else dict(zip(names, results))


def _budget(budget: Any, has_derivatives: bool) -> int:
    runs = whole_number(budget, "budget", least=1)
    if has_derivatives:
        raise ModelingError(
            "with budget= the derivatives are the surrogate's. Leave gradient= and step= out."
        )
    if find_spec("sklearn") is None:
        raise ModelingError(
            "budget= needs scikit-learn. Install it with pip install 'pyomo_sborm[surrogate]'."
        )
    return runs


def _path(record: Any, gets_all_samples: bool) -> str:
    if not isinstance(record, (str, os.PathLike)) or not os.fspath(record):
        raise ModelingError(f"record={record!r} must be the path of a CSV file.")
    if gets_all_samples:
        raise ModelingError("record= is for runs of one sample. Give a budget= or vectorized=False with it.")
    return os.path.abspath(os.path.expanduser(os.fsdecode(record)))


def _columns(kind: str, layout: Layout, members: list[Any]) -> list[str]:
    """For the record: the keys that the function sees, or else the components' names."""
    names = layout if isinstance(layout, tuple) else [getattr(member, "name", member) for member in members]
    return [f"{kind} {name}" for name in names]


def _output_names(outputs: Any, owner: str) -> tuple[Hashable, ...]:
    listed = range(int(outputs)) if isinstance(outputs, Integral) else outputs
    names = tuple(listed) if isinstance(listed, Iterable) and not isinstance(outputs, (str, bool)) else ()
    if not names or not all(isinstance(name, Hashable) for name in names) or len(set(names)) < len(names):
        raise ModelingError(f"Black box '{owner}': outputs= must be a count or a list of distinct names.")
    return names


def _steps(step: Any, layout: Layout, count: int, owner: str) -> tuple[float, ...]:
    if hasattr(step, "keys"):
        is_matched = isinstance(layout, tuple) and set(step.keys()) == set(layout)
        steps: list[Any] = [step[key] for key in layout] if is_matched else [None]
    else:
        steps = list(step) if np.iterable(step) else [step] * count
    if len(steps) != count or not all(
        isinstance(each, Real) and not isinstance(each, bool) and 0 < float(each) < np.inf for each in steps
    ):
        keys = f", or a mapping with the keys {list(layout)}" if isinstance(layout, tuple) else ""
        raise ModelingError(
            f"Black box '{owner}': step={step!r} cannot be used. Give a positive number, or a list of "
            f"{count} of them{keys}."
        )
    return tuple(map(float, steps))


def _members(group: Any) -> tuple[Layout, list[Any]]:
    if isinstance(group, IndexedComponent_slice):
        return "array", list(group)
    if isinstance(group, Mapping) or (hasattr(group, "is_indexed") and group.is_indexed()):
        return tuple(group.keys()), list(group.values())
    if hasattr(group, "is_indexed") or not isinstance(group, Iterable):
        return "single", [group]
    return "array", list(group)


def _is_design_value(item: Any) -> bool:
    if isinstance(item, Real):  # what an immutable indexed Param holds
        return True
    is_component = isinstance(item, NumericValue) and hasattr(item, "parent_component")
    return is_component and not (item.is_expression_type() or _is_random(item))


def _is_random(item: Any) -> bool:
    return isinstance(item, RandomEntry)
