"""A recourse block's response on chosen samples, at the variables' current values."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from pyomo_sborm.arrays import Floats
from pyomo_sborm.errors import EvaluationError, ModelingError
from pyomo_sborm.evaluation.programs.program import Program
from pyomo_sborm.evaluation.recourse.batches import failure_message, solve_all
from pyomo_sborm.evaluation.recourse.simplex import Solved, Status
from pyomo_sborm.modeling.compiler import Compiler, Unknowns, value_of
from pyomo_sborm.modeling.optimum import Optimum, own_variables
from pyomo_sborm.modeling.reliability_block import is_number
from pyomo_sborm.modeling.sampling import joint_samples
from pyomo_sborm.modeling.walking import distinct_nodes


class Responder:
    """`entries` are the random entries that the block uses."""

    def __init__(self, block: Any) -> None:
        unknowns = Unknowns()
        compiler = Compiler(unknowns)
        self._compiled = compiled = compiler.recourse(block)
        self._sides = Program(compiler.graph, [*compiled.sides, compiled.offset], 0)
        self._x = np.array([value_of(each, f"Recourse '{block.name}'") for each in unknowns.components])
        self.name, self.vectors = block.name, compiler.vectors
        offsets = np.cumsum([0, *map(len, self.vectors)])
        self.columns = np.array([offsets[place] + column for place, column in self._sides.columns], int)
        everything = [entry for vector in self.vectors for entry in vector.values()]
        self.entries = [everything[column] for column in self.columns]

    def solved(self, entries: Floats) -> Solved:
        """With the block's own optimum. `entries` has a column for each sample."""
        program, sides = self._compiled.program, self._sides.values(self._x, self._sides.features(entries))
        solved = solve_all(program, sides[:-1])
        return solved._replace(values=(-1 if program.is_maximized else 1) * solved.values + sides[-1])

    def table(self, entries: Floats, labels: Sequence[Any]) -> pd.DataFrame:
        solved, (block, program, variables, *_) = self.solved(entries), self._compiled
        for label, status in zip(labels, solved.statuses.tolist()):
            if status:
                raise EvaluationError(failure_message(program, status, label))
        declared = {id(each): place for place, each in enumerate(own_variables(block))}
        order = sorted(range(len(variables)), key=lambda column: declared[id(variables[column])])
        names = [program.columns[column] for column in order]
        table = np.column_stack([solved.values, solved.responses[:, order]]) + 0.0
        return pd.DataFrame(table, pd.Index(labels, name="sample"), ["optimum", *names])

    def is_in(self, samples: pd.DataFrame) -> bool:
        """Whether the table has a column for each entry, by its full name."""
        return all(entry.name in samples for entry in self.entries)

    def on_rows(self, samples: pd.DataFrame) -> pd.DataFrame:
        entries = samples[[entry.name for entry in self.entries]].to_numpy(float).T
        return self.table(entries, samples.index.tolist())

    def builds_in(self, component: Any) -> bool:
        """Whether its value is in the costs or the matrix, in which there are no derivatives."""
        return any(component is each for each in self._compiled.built_in)

    def at_the_means(self) -> float:
        """Infinite where there is no optimum, since a statistic's value must not fail on that."""
        solved = self.solved(np.array([entry.value for entry in self.entries], float).reshape(-1, 1))
        worst = -math.inf if self._compiled.program.is_maximized else math.inf
        return {Status.INFEASIBLE: worst, Status.UNBOUNDED: -worst}.get(
            solved.statuses[0], float(solved.values[0])
        )


def responders_in(expressions: Iterable[Any]) -> list[Responder]:
    blocks = {
        id(node.block): node.block for node in distinct_nodes(*expressions) if isinstance(node, Optimum)
    }
    return [Responder(block) for block in blocks.values()]


def optimum_at_the_means(block: Any) -> float:
    return Responder(block).at_the_means()


def response_on(block: Any, sample: Any) -> Any:
    responder, label = Responder(block), f"{block.name}.response"
    if isinstance(sample, (Mapping, pd.Series)):
        given = [_given_value(sample, entry, label) for entry in responder.entries]
        return (
            responder.table(np.array(given, float).reshape(-1, 1), ["the given sample"]).iloc[0].rename(None)
        )
    numbers = list(sample) if np.iterable(sample) else [sample]
    if not numbers or not all(isinstance(n, Integral) and not isinstance(n, bool) for n in numbers):
        raise ModelingError(
            f"{label} takes a sample's number, a list of numbers, or a mapping of entry names to values, not "
            f"{sample!r}."
        )

    def size_of(vector: Any) -> int:
        return max(numbers) + 1 if vector._latest_samples is None else vector._latest_samples.size

    samples = joint_samples(responder.vectors, size_of, block.name)
    if outside := [n for n in numbers if n < 0 or (n >= samples.size and responder.vectors)]:
        raise ModelingError(f"{label}: there is no sample {outside[0]}. Give 0 to {samples.size - 1:,}.")
    entries = np.empty((len(responder.columns), len(numbers)))
    for place, n in enumerate(numbers if responder.vectors else []):
        entries[:, place] = samples.read(n, n + 1, responder.columns)[:, 0]
    table = responder.table(entries, numbers)
    return table if np.iterable(sample) else table.iloc[0]


def _given_value(sample: Any, entry: Any, label: str) -> float:
    """By the entry's full name, as in an explanation, or by its name in its vector."""
    value: Any = next(
        (sample[key] for key in (entry.name, entry.index()) if key in list(sample.keys())), None
    )
    if not is_number(value):
        raise ModelingError(f"{label}: the sample has no number for the entry {entry.index()!r}. Add one.")
    return float(value)
