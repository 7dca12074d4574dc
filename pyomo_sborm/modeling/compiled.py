"""Compiles reliability constraints into systems that can be swept."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np

from pyomo_sborm.errors import ModelingError
from pyomo_sborm.evaluation.deadline import check_deadline
from pyomo_sborm.evaluation.programs.breakdowns import failing_on_breakdown
from pyomo_sborm.evaluation.programs.graph import Graph
from pyomo_sborm.evaluation.programs.program import Program
from pyomo_sborm.evaluation.system import System, SystemFunction
from pyomo_sborm.modeling.adaptive_choice import asks_for_adaptive, chooses_adaptive
from pyomo_sborm.modeling.compiler import Compiler, Unknowns
from pyomo_sborm.modeling.failure import match_names
from pyomo_sborm.modeling.random_vector import RandomVector
from pyomo_sborm.modeling.refusals import refuse_substituted_variables
from pyomo_sborm.modeling.reliability_block import ReliabilityBlock, active_constraints, checked_probability
from pyomo_sborm.modeling.sampling import joint_samples, pilot_samples
from pyomo_sborm.modeling.splitting import split, substituted
from pyomo_sborm.modeling.variable_target import refuse_variable_target, target_variable
from pyomo_sborm.system.circuit import Circuit
from pyomo_sborm.system.gates import Gate
from pyomo_sborm.system.simplify import TRUE, simplify

_COEFFICIENT_OF_VARIATION = 0.05
# A lower bound is often given loosely, and one below this would ask for over four million samples.
_LEAST_BOUND_TO_SIZE_BY = 1e-4


@dataclass
class CompiledConstraint:
    component: ReliabilityBlock
    function: SystemFunction
    vectors: list[RandomVector]
    target: float
    #: The positions of the model's variables in the limit states.
    variables: list[int]
    #: What the program was made of.
    graph: Graph
    outputs: list[int]
    #: Of the target, in a translation where that is a variable.
    target_position: int | None = None
    #: The adaptive samples that a solve has fitted its design to.
    fitted_samples: Any = None

    @cached_property
    def is_adaptive(self) -> bool:
        return chooses_adaptive(self.component, self.vectors, self.function.program.columns, self.target)

    def on_own_samples(self, default_size: Callable[[RandomVector], int], adapts: bool = False) -> System:
        """For a caller that `adapts`, an adaptive constraint has a pilot in their place."""
        if adapts and self.is_adaptive:
            return System(self.function, pilot_samples(self.vectors, self.function.name))
        for vector in filter(asks_for_adaptive, self.vectors if len(self.function.columns) else ()):
            raise ModelingError(
                f"'{self.function.name}': the adaptive samples of RandomVector '{vector.name}' follow the "
                "design, and a transformation needs fixed ones. Solve with sborm, or use sampling='random'."
            )
        return System(self.function, joint_samples(self.vectors, default_size, self.function.name))


def recommended_size(target: float) -> int:
    """The paper's rule (section 4.1): N = (1 - p) / (p 0.05^2), which puts about 400 samples in the tail.

    A count of probability p then has a coefficient of variation of 5%. The buffered probability is a
    mean of unequal scores with a mean square near 2 p, so its own is about sqrt(2) times that: 7%.
    """
    return math.ceil((1 - target) / (target * _COEFFICIENT_OF_VARIATION**2) - 1e-6)


def target_of(constraint: ReliabilityBlock) -> float:
    """A variable counts with its value, and until it has one with its lower bound."""
    target = constraint.target
    if (variable := target_variable(target, constraint.name)) is not None:
        target = variable.value if variable.value is not None and 0 < variable.value < 1 else variable.lb
    return checked_probability(target, f"The target of '{constraint.name}'")


def _least_target(constraint: ReliabilityBlock, vector: RandomVector) -> float:
    if (variable := target_variable(constraint.target, constraint.name)) is None:
        return target_of(constraint)
    if variable.lb < _LEAST_BOUND_TO_SIZE_BY:
        raise ModelingError(
            f"the target '{variable.name}' may fall to {variable.lb:g}, which takes "
            f"{recommended_size(variable.lb):,} samples. Give RandomVector '{vector.name}' a size=, or raise "
            "the variable's lower bound."
        )
    return float(variable.lb)


def compile_constraint(
    constraint: ReliabilityBlock, unknowns: Unknowns, order: int, varies_target: bool = False
) -> CompiledConstraint:
    """Compile the limit states in use, with `order` levels of derivatives, and the failure event.

    Derivatives in the design alone are for optimizing, so a target that is a variable is then refused,
    unless the caller `varies_target` too.
    """
    constraint._check_built()
    if order and not (unknowns.with_parameters or varies_target):
        refuse_variable_target(constraint, "this method")
    name, keys = constraint.name, list(constraint.limit_states)
    key_of = match_names(constraint.failure, keys, name)
    used = set(key_of.values())
    keys = [key for key in keys if key in used]
    leaf_of = {key: leaf for leaf, key in enumerate(keys)}
    root, gates = simplify(
        constraint.failure, {name: leaf_of[key] for name, key in key_of.items()}, len(keys)
    )

    compiler = Compiler(unknowns)
    if root < 0:  # house events have decided the outcome
        outputs = [compiler.graph.constant(1 if root == TRUE else -1)]
        keys, root = ["always" if root == TRUE else "never"], 0
    else:
        outputs = []
        for key in keys:
            check_deadline()
            outputs.append(compiler.compile(constraint.limit_states[key], f"Limit state {key!r} of '{name}'"))
        pieces = [split(compiler.graph, output) for output in outputs] if unknowns.with_kinks else []
        if any(isinstance(piece, Gate) for piece in pieces):
            owners = {node: key for key, piece in zip(keys, pieces) for node in Gate(1, (piece,)).names()}
            failure = substituted(
                constraint.failure, {name: pieces[leaf_of[key]] for name, key in key_of.items()}
            )
            root, gates = simplify(failure, {node: leaf for leaf, node in enumerate(owners)}, len(owners))
            outputs, keys = cast(list[int], list(owners)), list(owners.values())
    outputs = failing_on_breakdown(compiler.graph, outputs)
    program, variables = Program(compiler.graph, outputs, order), sorted(compiler.variables)
    refuse_substituted_variables(constraint, [unknowns.components[i] for i in variables])
    offsets = np.cumsum([0, *map(len, compiler.vectors)])
    columns = np.array([offsets[place] + column for place, column in program.columns], int)
    function = SystemFunction(name, keys, program, Circuit(root, gates, len(keys)), columns)
    return CompiledConstraint(
        constraint, function, compiler.vectors, target_of(constraint), variables, compiler.graph, outputs
    )


def default_sizes(
    compiled: Sequence[CompiledConstraint], adapts: bool = False
) -> Callable[[RandomVector], int]:
    """The size for a vector that has none, from these constraints and the model's other active ones.

    For a caller that `adapts`, those with adaptive samples do not count.
    """
    uses: list[CompiledConstraint] = []

    def size(vector: RandomVector) -> int:
        if not uses:
            uses.extend(compiled)
            known = {id(constraint.component) for constraint in compiled}
            for other in active_constraints(compiled[0].component.model()):
                if id(other) not in known:
                    uses.append(compile_constraint(other, Unknowns(), 0))
        own = [use for use in uses if any(v is vector for v in use.vectors)]
        users = [use.component for use in own if not (adapts and use.is_adaptive)]
        return recommended_size(min(_least_target(user, vector) for user in users))

    return size
