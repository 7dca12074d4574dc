"""The ReliabilityConstraint component."""

from __future__ import annotations

import math
from typing import Any

from pyomo.core.base.block import Block, BlockData
from pyomo.core.base.component import ModelComponentFactory
from pyomo.core.base.global_set import UnindexedComponent_index
from pyomo.core.expr.numeric_expr import NPV_UnaryFunctionExpression, UnaryFunctionExpression
from pyomo.core.pyomoobject import PyomoObject

from pyomo_sborm.errors import ModelingError
from pyomo_sborm.evaluation.statistics.reliability_index import reliability_index
from pyomo_sborm.modeling.compiled import target_of
from pyomo_sborm.modeling.constraint import ReliabilityComponent, ReliabilityData
from pyomo_sborm.modeling.random_vector import first_random_entry
from pyomo_sborm.modeling.reliability_block import is_number


class ReliabilityConstraintData(ReliabilityData):
    """One conventional constraint. Its `limit_states`, and its `target` or `beta`, may be changed."""

    is_buffered = False

    @property
    def beta(self) -> float:
        """The reliability index of the target. Setting it sets the target."""
        return reliability_index(target_of(self))

    @beta.setter
    def beta(self, beta: Any) -> None:
        self.target.set_value(_target_for(beta, self.name))

    def _build(self, limit_states: Any, cut_sets: Any, failure: Any, target: Any, beta: Any = None) -> None:
        if (target is None) == (beta is None):
            raise ModelingError(
                f"'{self.name}' has {'neither target= nor' if beta is None else 'both target= and'} beta=. "
                "Give one: the largest failure probability, or the least reliability index."
            )
        target = target if beta is None else _target_for(beta, self.name)
        super()._build(limit_states, cut_sets, failure, target)


def normal_tail(beta: float) -> float:
    """Phi(-beta). Pickles name this function."""
    return math.erfc(beta / math.sqrt(2)) / 2


def _target_for(beta: Any, owner: str) -> Any:
    """A number, or an expression that follows a mutable Param."""
    value, target = beta, None
    if isinstance(beta, PyomoObject) and not beta.is_indexed() and beta.is_numeric_type():
        if not beta.is_fixed() or first_random_entry(beta) is not None:
            raise ModelingError(
                f"The beta of '{owner}' contains a variable or a random entry. Use a number or a mutable "
                "Param."
            )
        node = UnaryFunctionExpression if beta.is_potentially_variable() else NPV_UnaryFunctionExpression
        value, target = beta(exception=False), node((beta,), "normal_tail", normal_tail)
        if value is None:
            return target
    if not is_number(value) or not 0 < normal_tail(value) < 1:
        raise ModelingError(
            f"The beta of '{owner}' is {value}. It must be one reliability index, such as 3.8."
        )
    return normal_tail(value) if target is None else target


@ModelComponentFactory.register("A bound on the failure probability of a system: a chance constraint.")
class ReliabilityConstraint(ReliabilityComponent):
    """Requires that a system's failure probability be at most `target`, or Phi(-`beta`): a chance constraint.

    The system's limit state G is the largest, over cut-sets, of the least limit state in the cut-set.
    The requirement is P(G > 0) <= target on the samples. It depends only on the sign of each limit
    state, so their units do not matter. Each of `limit_states`, `target`, `beta`, `cut_sets` and `failure`
    may be a rule of the parent block and the index.

    Args:
        *index_sets: Sets that index the constraint, as for any Pyomo component.
        limit_states: As for `BufferedReliabilityConstraint`.
        target: The largest failure probability allowed, between 0 and 1. It may be a Var with bounds
            inside that range.
        beta: The least reliability index allowed, in place of `target`.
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
        >>> m.safe = sborm.ReliabilityConstraint(limit_states=m.v["load"] - m.x, target=0.2)
        >>> results = pyo.SolverFactory("sborm").solve(m)
        >>> round(m.x.value, 1), round(m.safe.evaluate().beta, 2)  # 200 loads are larger
        (799.0, 0.84)
    """

    _ComponentDataClass = ReliabilityConstraintData

    def __new__(cls, *index_sets: Any, **kwargs: Any) -> Any:
        if cls is ReliabilityConstraint:
            cls = IndexedReliabilityConstraint if index_sets else ScalarReliabilityConstraint
        return super().__new__(cls)

    def __init__(
        self,
        *index_sets: Any,
        limit_states: Any,
        target: Any = None,
        beta: Any = None,
        cut_sets: Any = None,
        failure: Any = None,
        name: str | None = None,
        doc: str | None = None,
    ) -> None:
        super().__init__(
            *index_sets,
            limit_states=limit_states,
            target=target,
            cut_sets=cut_sets,
            failure=failure,
            name=name,
            doc=doc,
        )
        self._arguments = (*(self._arguments or ()), beta)


class ScalarReliabilityConstraint(ReliabilityConstraintData, ReliabilityConstraint):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        BlockData.__init__(self, component=self)
        ReliabilityConstraint.__init__(self, *args, **kwargs)
        self._data[None] = self
        self._index = UnindexedComponent_index

    display = Block.display


class IndexedReliabilityConstraint(ReliabilityConstraint):
    pass
