"""The BufferedReliabilityConstraint component, and what it shares with the conventional one."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from pyomo.core.base.block import Block, BlockData
from pyomo.core.base.component import ModelComponentFactory
from pyomo.core.base.constraint import Constraint
from pyomo.core.base.expression import Expression
from pyomo.core.base.global_set import UnindexedComponent_index
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.base.initializer import Initializer
from pyomo.core.base.param import Param
from pyomo.core.base.set import Set
from pyomo.core.pyomoobject import PyomoObject

from pyomo_sborm.errors import ModelingError
from pyomo_sborm.evaluation.evaluation import Evaluation
from pyomo_sborm.modeling.cloning import standing_alone
from pyomo_sborm.modeling.evaluating import evaluate_constraint
from pyomo_sborm.modeling.limit_states import LimitStates
from pyomo_sborm.modeling.reliability_block import (
    FORMAT_VERSION,
    ReliabilityBlock,
    checked_probability,
)
from pyomo_sborm.modeling.variable_target import target_variable

# Writers fail on this Param's missing value and print its name, so the name is the message.
_GUARD_NAME = "needs_SolverFactory_sborm_or_an_sborm_transformation"


class ReliabilityData(ReliabilityBlock):
    """One reliability constraint. Its `limit_states` and `target` are Expressions that may be changed."""

    def evaluate(
        self,
        *,
        size: int | None = None,
        seed: int | None = None,
        samples: Any = None,
        weights: Any = None,
        likelihood_ratios: Any = None,
        confidence: float = 0.95,
    ) -> Evaluation:
        """The reliability of the design that the variables now hold, by default on the model's samples.

        Args:
            size: Draw this many fresh samples from the distributions. If the constraint has adaptive
                samples, so are these, unless at least 100 plain ones would lie in its tail.
            seed: Selects the fresh draws, and asks for them even without `size`.
            samples: Held-out data: a DataFrame, or a mapping by entry name.
            weights: Relative frequencies of the rows of `samples`.
            likelihood_ratios: For importance-sampled `samples`: row n has probability ratio_n / N.
            confidence: The level of the two-sided intervals.

        Examples:
            >>> import pyomo.environ as pyo
            >>> import pyomo_sborm as sborm
            >>> m = pyo.ConcreteModel()
            >>> m.x = pyo.Var(bounds=(0, 2000), initialize=950)
            >>> m.cost = pyo.Objective(expr=m.x)
            >>> m.v = sborm.RandomVector({"load": list(range(1000))})
            >>> m.safe = sborm.BufferedReliabilityConstraint(limit_states=m.v["load"] - m.x, target=0.2)
            >>> round(m.safe.evaluate().failure_probability, 3)  # 49 loads exceed 950
            0.049
            >>> m.safe.evaluate(samples={"load": [100, 200, 300, 990]}).failure_probability
            0.25
        """
        with standing_alone(self.model()):
            return evaluate_constraint(self, size, seed, samples, weights, likelihood_ratios, confidence)

    def _build(self, limit_states: Any, cut_sets: Any, failure: Any, target: Any) -> None:
        table = LimitStates(limit_states, cut_sets, failure, self.name)
        self.failure, self._rows_to_take = table.failure, table.rows
        if target_variable(target, self.name) is None and (
            not isinstance(target, PyomoObject) or target.is_indexed() or target(exception=False) is not None
        ):
            checked_probability(target, f"The target of '{self.name}'")

        self.names = Set(initialize=list(table.expressions), dimen=None)
        self.limit_states = Expression(self.names, initialize=table.expressions)
        self.target = Expression(expr=target)
        # Pyomo's links to parents are weak, so build().safe.evaluate() could find its model gone.
        self._keeps_alive = [self.model()]
        self._format_version = FORMAT_VERSION
        self._optimized_at = []

    def _add_guard(self) -> None:
        self.add_component(_GUARD_NAME, Param(mutable=True))
        self.guard = Constraint(expr=self.component(_GUARD_NAME) <= 0)

    def _pprint_blockdata_components(self, ostream: Any, *args: Any) -> None:
        if self._format_version is not None:
            ostream.write(f"Fails when: {self.failure!r}\n\n")
        super()._pprint_blockdata_components(ostream, *args)


class ReliabilityComponent(Block):
    """Builds a `ReliabilityData` for each index."""

    def __init__(
        self,
        *index_sets: Any,
        limit_states: Any,
        target: Any,
        cut_sets: Any = None,
        failure: Any = None,
        name: str | None = None,
        doc: str | None = None,
    ) -> None:
        Block.__init__(self, *index_sets, name=name, doc=doc)
        if isinstance(cut_sets, Iterator):
            cut_sets = list(cut_sets)
        self._arguments: tuple[Any, ...] | None = (limit_states, cut_sets, failure, target)

    def construct(self, data: Any = None) -> None:
        try:
            super().construct(data)
        finally:
            self._arguments = None  # rules would keep the model from being pickled
        for constraint in self._data.values():  # only now, so that a failure leaves the rows in force
            for row in vars(constraint).pop("_rows_to_take", ()):
                row.deactivate()

    def _getitem_when_not_present(self, index: Any) -> Any:
        if self._arguments is None:
            raise KeyError(f"'{self.name}' has no constraint at index {index!r}.")
        # Pyomo keeps a component whose construction fails, so the guard comes before anything can.
        constraint = super()._getitem_when_not_present(index)
        constraint._add_guard()
        limit_states, *others = self._arguments
        per_index = isinstance(limit_states, Mapping) and all(map(_is_table, limit_states.values()))
        if not per_index and others[0] is None and others[1] is None:
            self._refuse_names_that_are_indices(limit_states)
        limit_states = self._resolved(limit_states, index, per_index)
        if limit_states is not IndexedComponent.Skip:
            constraint._build(limit_states, *(self._resolved(one, index, _is_table(one)) for one in others))
            return constraint
        constraint._is_skipped = True
        constraint.del_component("guard")
        constraint.del_component(_GUARD_NAME)
        if self.is_indexed():
            del self._data[index]
        return None

    def _refuse_names_that_are_indices(self, limit_states: Any) -> None:
        indices = self.index_set()
        if (
            _is_table(limit_states)
            and 1 < len(limit_states) == len(indices)
            and all(name in indices for name in limit_states)
        ):
            raise ModelingError(
                f"'{self.name}': the names in limit_states are its own indices, so it is unclear whether "
                "each constraint has one limit state or all. Give a rule, such as lambda m, i: m.g[i]."
            )

    def _resolved(self, given: Any, index: Any, per_index: bool) -> Any:
        if callable(given) and not isinstance(given, (PyomoObject, IndexedComponent_slice)):
            return Initializer(given)(self.parent_block(), index)
        if per_index and self.is_indexed():
            try:
                return given[index]
            except KeyError:
                raise ModelingError(
                    f"'{self.name}': an argument given by index has nothing for index {index!r}. Add it."
                ) from None
        return given


def _is_table(given: Any) -> bool:
    return isinstance(given, Mapping) or (isinstance(given, IndexedComponent) and given.is_indexed())


class BufferedReliabilityConstraintData(ReliabilityData):
    """One buffered constraint."""


@ModelComponentFactory.register("A bound on the buffered failure probability of a system.")
class BufferedReliabilityConstraint(ReliabilityComponent):
    """Requires that a system's buffered failure probability be at most `target`.

    The system's limit state G is the largest, over cut-sets, of the least limit state in the cut-set.
    The requirement is that the superquantile, min over z of z + E[max(0, G - z)] / target, be at most
    zero. Each of `limit_states`, `target`, `cut_sets` and `failure` may be a rule of the parent block
    and the index.

    Args:
        *index_sets: Sets that index the constraint, as for any Pyomo component.
        limit_states: Inequalities that state what is safe, Constraints (which are deactivated), or
            expressions that are above zero on failure: one, a list or a mapping by name.
        target: The largest buffered failure probability allowed, between 0 and 1. It may be a Var with
            bounds inside that range.
        cut_sets: Sets of names. The system fails when all limit states of any one set do.
        failure: A gate, in place of `cut_sets`. With neither, any limit state fails the system.
        name: The component's name.
        doc: A description.

    Examples:
        >>> import pyomo.environ as pyo
        >>> import pyomo_sborm as sborm
        >>> m = pyo.ConcreteModel()
        >>> m.x = pyo.Var(bounds=(0, 2000), initialize=950)
        >>> m.cost = pyo.Objective(expr=m.x)
        >>> m.v = sborm.RandomVector({"load": list(range(1000))})
        >>> m.safe = sborm.BufferedReliabilityConstraint(limit_states=m.v["load"] <= m.x, target=0.2)
        >>> results = pyo.SolverFactory("sborm").solve(m)
        >>> round(m.x.value, 1)  # the mean of the worst 200 loads
        899.5
    """

    _ComponentDataClass = BufferedReliabilityConstraintData

    def __new__(cls, *index_sets: Any, **kwargs: Any) -> Any:
        if cls is BufferedReliabilityConstraint:
            cls = IndexedBufferedReliabilityConstraint if index_sets else ScalarBufferedReliabilityConstraint
        return super().__new__(cls)


class ScalarBufferedReliabilityConstraint(BufferedReliabilityConstraintData, BufferedReliabilityConstraint):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        BlockData.__init__(self, component=self)
        BufferedReliabilityConstraint.__init__(self, *args, **kwargs)
        self._data[None] = self
        self._index = UnindexedComponent_index

    display = Block.display


class IndexedBufferedReliabilityConstraint(BufferedReliabilityConstraint):
    pass
