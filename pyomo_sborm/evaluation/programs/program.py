"""Array programs: functions of the design, or of the design and the samples, with derivatives."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_sborm.arrays import Floats, Ints
from pyomo_sborm.evaluation.programs.box_call import adding_noise
from pyomo_sborm.evaluation.programs.derivatives import gradients, nonlinear_variables
from pyomo_sborm.evaluation.programs.graph import CONSTANT, DESIGN, MIXED, ONE, SAMPLE, Graph, Node
from pyomo_sborm.evaluation.programs.operations import KINKED, MONOTONE
from pyomo_sborm.evaluation.programs.recourse_call import Source
from pyomo_sborm.evaluation.programs.tape import Tape

# Second derivatives only speed convergence, and beyond this many they cost more than they save.
_MOST_SECOND_DERIVATIVES = 100_000


class _FixedTape:
    """A tape whose coefficients are constants."""

    def __init__(self, graph: Graph, inputs: Sequence[int], outputs: Sequence[int]) -> None:
        self.tape = Tape(graph, inputs, outputs, lambda node: graph.depends[node] == CONSTANT)
        self.constants = np.array([graph.nodes[node].detail for node in self.tape.coefficients])
        self._run: Callable[[Floats], Floats] | None = None

    def __call__(self, inputs: Floats) -> Floats:
        if self._run is None:
            self._run = self.tape.bind(self.constants)
        return self._run(inputs)

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_run": None}


class _DesignTape:
    """A tape whose coefficients are functions of the design."""

    def __init__(self, graph: Graph, features: list[int], outputs: list[int], spread: bool = False) -> None:
        self.tape = Tape(graph, features, outputs, lambda node: graph.depends[node] < SAMPLE, spread)
        variables = _of_kind(graph, graph.under(self.tape.coefficients), "variable")
        self.positions = np.array([graph.nodes[node].detail for node in variables], int)
        self.coefficients = _FixedTape(graph, variables, self.tape.coefficients)

    def at(
        self, x: Floats, isolate_nan: bool = False, finite_inputs: bool = False
    ) -> Callable[[Floats], Floats]:
        return self.tape.bind(self.coefficients(x[self.positions, None])[:, 0], isolate_nan, finite_inputs)

    def matrix(self, x: Floats) -> sparse.csr_array:
        return self.tape.matrix(self.coefficients(x[self.positions, None])[:, 0])


@dataclass(frozen=True)
class Pattern:
    """Which output, and which variable or two, each row of a derivative array belongs to."""

    outputs: Ints
    variables: Ints
    second_variables: Ints

    @classmethod
    def of(cls, entries: Sequence[tuple[int, int, int, int]]) -> Pattern:
        outputs, variables, second_variables, _ = np.array(entries, int).reshape(-1, 4).T
        return cls(outputs, variables, second_variables)


class Program:
    """The `outputs` of a graph, compiled with `order` levels of derivatives.

    What depends on the samples alone is hoisted: `features` turns the `columns` of some samples
    into the array that `values`, `jacobian` and `hessians` take at any design.
    """

    def __init__(self, graph: Graph, outputs: Sequence[int], order: int) -> None:
        nodes = graph.under(outputs)
        self.count = len(outputs)
        self.variables = np.array(
            sorted(graph.nodes[n].detail for n in _of_kind(graph, nodes, "variable")), int
        )
        self.nonlinear = np.array(sorted(nonlinear_variables(graph, outputs)), int)
        self.boxes = list(dict.fromkeys(graph.nodes[n].detail[0] for n in _of_kind(graph, nodes, "box")))
        #: Kept only if it has the optimum of a recourse block.
        self.source = Source(graph, list(outputs)) if _of_kind(graph, nodes, "recourse") else None
        self.is_affine_in_features = all(
            graph.nodes[n].op == "linear" for n in nodes if graph.depends[n] == MIXED
        )
        self.has_kinks = any(_is_kinked(graph.nodes[n]) and graph.depends[n] & DESIGN for n in nodes)

        first = _first_derivatives(graph, outputs) if order >= 1 else []
        second = _second_derivatives(graph, first, set(self.nonlinear.tolist())) if order >= 2 else []
        self.jacobian_pattern, self.hessian_pattern = Pattern.of(first), Pattern.of(second)
        roots = [list(outputs), [entry[3] for entry in first], [entry[3] for entry in second]]

        columns = sorted(_of_kind(graph, nodes, "column"), key=lambda node: graph.nodes[node].detail)
        self.columns = [graph.nodes[node].detail for node in columns]
        #: Each output's place in `columns`, if every output is monotone in one and uses no other.
        self.monotone_columns = _monotone_columns(graph, outputs, columns)
        features = _features(graph, [node for group in roots for node in group], columns)
        self.feature_count = len(features)
        self.features = _FixedTape(graph, columns, features)
        self._features_are_columns = not self.features.tape.steps  # a copy may replace `features`
        self.hoists = bool(self.features.tape.steps) and self.monotone_columns is None
        self._values = _DesignTape(graph, features, roots[0], spread=True)
        self._jacobian = _DesignTape(graph, features, roots[1])
        self._hessians = _DesignTape(graph, features, roots[2])
        self.width = self._values.tape.width

    @property
    def is_quadratic(self) -> bool:
        """Whether the second derivatives are known, and the same at any design."""
        is_smooth = not (self.boxes or self.has_kinks)
        return is_smooth and len(self.hessian_pattern.outputs) > 0 and not len(self._hessians.positions)

    def at(self, x: Floats, finite_columns: bool = False) -> Callable[[Floats], Floats]:
        """The outputs as a function of the features. If one is not finite, others may be NaN too."""
        return self._values.at(x, finite_inputs=finite_columns and self._features_are_columns)

    def values(self, x: Floats, features: Floats) -> Floats:
        return self._values.at(x, isolate_nan=True)(features)

    def jacobian(self, x: Floats, features: Floats) -> Floats:
        """First derivatives, a row for each entry of `jacobian_pattern`, ordered by output."""
        if not len(self.jacobian_pattern.outputs):
            return np.empty((0, features.shape[1]))
        return self._jacobian.at(x)(features)

    def value_matrix(self, x: Floats) -> sparse.csr_array:
        """If `is_affine_in_features`: what turns the features, followed by a one, into the `values`."""
        return self._values.matrix(x)

    def slope_matrix(self, x: Floats) -> sparse.csr_array:
        """The same for the `jacobian`."""
        return self._jacobian.matrix(x)

    def noise(self, x: Floats, features: Floats) -> Floats:
        """The standard deviation of the noise that black boxes put in each output near `x`, in its units.

        It is zero for smooth boxes. It takes 10 to 30 calls of each box, so give few samples.
        """
        if not self.boxes:
            return np.zeros(self.count)
        with adding_noise():
            shaken = self.values(x, features)
        return np.sqrt(np.mean((shaken - self.values(x, features)) ** 2, axis=1))

    def hessians(self, x: Floats, features: Floats) -> Floats:
        """Second derivatives on and below the diagonal, a row for each entry of `hessian_pattern`."""
        return self._hessians.at(x)(features)


def _is_kinked(node: Node) -> bool:
    """A surrogate is smooth."""
    return node.op in KINKED and not (node.op == "box" and node.detail[0].signature.has_budget)


def _of_kind(graph: Graph, nodes: list[int], op: str) -> list[int]:
    return [node for node in nodes if graph.nodes[node].op == op]


def _first_derivatives(graph: Graph, outputs: Sequence[int]) -> list[tuple[int, int, int, int]]:
    return [
        (output, variable, variable, node)
        for output, gradient in enumerate(gradients(graph, outputs))
        for variable, node in sorted(gradient.items())
    ]


def _second_derivatives(
    graph: Graph, first: list[tuple[int, int, int, int]], nonlinear: set[int]
) -> list[tuple[int, int, int, int]]:
    first = [entry for entry in first if entry[1] in nonlinear]
    roots = [entry[3] for entry in first]
    support: dict[int, int] = {}  # the variables under each node, as bits
    work = 0
    for node in graph.under(roots):
        op, args, detail = graph.nodes[node]
        bits = 1 << detail if op == "variable" else 0
        for arg in args:
            bits |= support[arg]
        support[node] = bits
        work += bits.bit_count()
        if work > _MOST_SECOND_DERIVATIVES:
            return []
    return [
        (output, variable, other, node)
        for (output, variable, _, _), gradient in zip(first, gradients(graph, roots))
        for other, node in sorted(gradient.items())
        if other <= variable
    ]


def _monotone_columns(graph: Graph, outputs: Sequence[int], columns: list[int]) -> Ints | None:
    place = {node: position for position, node in enumerate(columns)}
    places = []
    for node in outputs:
        while node not in place:
            op, args, _ = graph.nodes[node]
            terms = [term for term in args[::2] if term != ONE] if op == "linear" else args
            is_link = op == "linear" or (op in MONOTONE and graph.depends[node] == SAMPLE)
            if not is_link or len(terms) != 1 or graph.depends[terms[0]] != SAMPLE:
                return None
            node = terms[0]
        places.append(place[node])
    return np.array(places)


def _features(graph: Graph, roots: list[int], columns: list[int]) -> list[int]:
    """The sample-only nodes that the roots use directly. Sums of them are left to the last step."""
    used: set[int] = set()
    for node in set(roots):
        op, args, _ = graph.nodes[node]
        used.update(args if op == "linear" else [node])
    for node in graph.under(roots):
        if graph.depends[node] == MIXED:
            used.update(graph.nodes[node].args)
    features = {node for node in used if graph.depends[node] == SAMPLE}
    return [node for node in columns if node in features] + sorted(features.difference(columns))
