"""A statistic with its samples: compiles parts of its expression, and takes their means."""

from __future__ import annotations

from contextlib import closing
from typing import Any, cast

import numpy as np
from pyomo.core.pyomoobject import PyomoObject

from pyomo_sborm.arrays import Floats
from pyomo_sborm.errors import ModelingError
from pyomo_sborm.evaluation.programs.program import Program
from pyomo_sborm.evaluation.runner import Runner
from pyomo_sborm.evaluation.statistics.tail import tail_of
from pyomo_sborm.evaluation.sweeps.sweep import worst_samples
from pyomo_sborm.evaluation.system import System, SystemFunction
from pyomo_sborm.modeling.compiled import recommended_size
from pyomo_sborm.modeling.compiler import Compiler, Unknowns, value_of
from pyomo_sborm.modeling.optimum import nodes_with_inputs
from pyomo_sborm.modeling.random_vector import RandomEntry
from pyomo_sborm.modeling.reliability_block import checked_probability, is_number
from pyomo_sborm.modeling.sampling import joint_samples
from pyomo_sborm.modeling.splitting import split, with_factors_inside
from pyomo_sborm.modeling.statistic import Statistic
from pyomo_sborm.system.circuit import Circuit
from pyomo_sborm.system.gates import Gate
from pyomo_sborm.system.simplify import simplify

# For a vector with no size. A mean's standard error is then 0.5% of the standard deviation.
_FEWEST_DRAWS = 40_000


def checked_tail(given: Any, subject: str) -> float:
    """The current value. Unlike a target, a tail may be 1."""
    is_constant = isinstance(given, PyomoObject) and not given.is_indexed() and given.is_fixed()
    value = given(exception=False) if is_constant and not isinstance(given, RandomEntry) else given
    return 1.0 if is_number(value) and value == 1 else checked_probability(given, subject)


class SampledStatistic:
    """`expression` is the statistic's, with no other statistic in it. `owner` is a component's name."""

    def __init__(self, statistic: Statistic, expression: Any, owner: str) -> None:
        self.kind, self.owner, self.expression = statistic.getname(), owner, expression
        self.label = f"The {self.kind}" + ("" if owner == self.kind else f" in '{owner}'")
        self.tail = 1.0 if statistic.is_expectation else checked_tail(statistic.args[1], self._tail_label)
        entries = (node for node in nodes_with_inputs(expression) if isinstance(node, RandomEntry))
        vectors = {id(entry.parent_component()): entry.parent_component() for entry in entries}
        # The compiler names an entry whose vector is gone.
        self.vectors = [vector for vector in vectors.values() if vector is not None]
        size = max(_FEWEST_DRAWS, recommended_size(self.tail))
        self.samples = joint_samples(self.vectors, lambda _: size, owner)
        if self.tail == 1 and self.samples.weights(0, 1) is not None and not self.samples.self_normalized:
            raise ModelingError(
                f"{self.label} is over samples with likelihood ratios, whose probabilities do not sum to "
                "one. Give the ratios as weights=, which scales them, or use a vector of plain samples."
            )

    @property
    def _tail_label(self) -> str:
        return f"The tail of t{self.label[1:]}"

    def compiler(self, unknowns: Unknowns) -> Compiler:
        """Every part of the statistic is taken on the same samples, with the same weights."""
        compiler = Compiler(unknowns)
        compiler.vectors = list(self.vectors)
        return compiler

    def system(self, compiler: Compiler, gate: Gate, order: int) -> System:
        """Of a gate whose names are nodes of the compiler's graph."""
        outputs = cast(list[int], list(gate.names()))
        circuit = Circuit(
            *simplify(gate, {n: leaf for leaf, n in enumerate(outputs)}, len(outputs)), len(outputs)
        )
        program = Program(compiler.graph, outputs, order)
        offsets = np.cumsum([0, *map(len, self.vectors)])
        columns = np.array([offsets[place] + column for place, column in program.columns], int)
        function = SystemFunction(self.owner, [self.kind] * len(outputs), program, circuit, columns)
        return System(function, self.samples)

    def pieces(self, compiler: Compiler, node: int) -> Gate | int:
        """The node split at its kinks, which holds on these samples."""

        def sign_of(factor: int) -> int:
            function, signs = self.system(compiler, Gate(1, (factor,)), 0).function, set()
            for _, _, values in function.limit_states_on(np.empty(0), self.samples, 0, self.samples.size):
                signs |= {np.sign(values.min()), np.sign(values.max())}
            return 1 if -1 not in signs else -1 if 1 not in signs else 0

        return split(compiler.graph, with_factors_inside(compiler.graph, node, sign_of))

    def current_value(self) -> float:
        unknowns = Unknowns()
        compiler = self.compiler(unknowns)
        system = self.system(compiler, Gate(1, (compiler.compile(self.expression, self.label),)), 0)
        x = np.array([value_of(variable, self.label) for variable in unknowns.components])
        with closing(Runner()) as runner:
            return figure(system, x, self.tail, runner)


def figure(system: System, x: Floats, tail: float, runner: Runner) -> float:
    """The superquantile of a system on all its samples. The tail 1 gives the mean."""
    function = system.function
    if tail < 1 or function.program.boxes or function.program.source:  # a runner spreads costly work
        worst = worst_samples(system, x, tail, runner, keep_features=False)
        if worst.mass < tail * (1 - 1e-9):
            raise ModelingError(
                f"The samples of '{function.name}' have a total probability of {worst.mass:.3g}, less than "
                f"the tail of {tail:.3g}. Check the likelihood ratios: their mean should be about 1."
            )
        return tail_of(worst.values, worst.weights, tail).superquantile
    chunks = function.limit_states_on(x, system.samples, 0, system.samples.size)
    return float(sum(_share(system, first, function.circuit.system_values(g)) for first, _, g in chunks))


def means(system: System, x: Floats) -> tuple[Floats, Floats]:
    """Of each output, and of each entry of the Jacobian."""
    program = system.function.program
    values, slopes = np.zeros(program.count), np.zeros(len(program.jacobian_pattern.outputs))
    for first, features, leaves in system.function.limit_states_on(x, system.samples, 0, system.samples.size):
        values += _share(system, first, leaves)
        if len(slopes):
            slopes += _share(system, first, program.jacobian(x, features))
    return values, slopes


def _share(system: System, first: int, values: Floats) -> Any:
    """What the samples from `first` on, along the last axis, add to the mean."""
    weights = system.samples.weights(first, first + values.shape[-1])
    return values.sum(axis=-1) / system.samples.size if weights is None else values @ weights
