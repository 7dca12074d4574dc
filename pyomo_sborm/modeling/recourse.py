"""The Recourse component."""

from __future__ import annotations

from typing import Any

from pyomo.core.base.block import Block, BlockData
from pyomo.core.base.component import ModelComponentFactory
from pyomo.core.base.global_set import UnindexedComponent_index

from pyomo_sborm.modeling.optimum import Optimum
from pyomo_sborm.modeling.recourse_variables import allow_design_in_bounds
from pyomo_sborm.modeling.responses import optimum_at_the_means, response_on


class RecourseOptimumThatOnlySbormSolves(Optimum):
    """Pyomo's writers refuse a node by the name of its class, so the name is the message."""

    __slots__ = ()

    def _apply_operation(self, result: Any) -> float:
        return optimum_at_the_means(self.block)


class RecourseData(BlockData):
    """One recourse block."""

    is_recourse = True

    @property
    def optimum(self) -> Any:
        """The best value of the block's objective: a random expression, for limit states and statistics.

        Like a random entry, it has the value at the entries' means under `pyo.value`.
        """
        return RecourseOptimumThatOnlySbormSolves(self)

    def response(self, sample: Any) -> Any:
        """The optimum and the block's variables on one sample, at the design that the variables now hold.

        The result is a Series by name. The model is not changed. Where several responses are best, it is one.

        Args:
            sample: A sample's number, counting from 0, or a mapping of entry names to values. A list of
                numbers gives a DataFrame with a row for each.

        Examples:
            >>> import pyomo.environ as pyo
            >>> import pyomo_sborm as sborm
            >>> m = pyo.ConcreteModel()
            >>> m.stock = pyo.Var(initialize=25)
            >>> m.v = sborm.RandomVector({"demand": [10, 20, 30, 40, 50]})
            >>> m.op = sborm.Recourse()
            >>> m.op.bought = pyo.Var(bounds=(0, None))
            >>> m.op.served = pyo.Constraint(expr=m.stock + m.op.bought >= m.v["demand"])
            >>> m.op.cost = pyo.Objective(expr=4 * m.op.bought)
            >>> m.op.response(3).to_dict()
            {'optimum': 60.0, 'bought': 15.0}
            >>> m.op.response({"demand": 27}).to_dict()
            {'optimum': 8.0, 'bought': 2.0}
        """
        return response_on(self, sample)

    def add_component(self, name: str, val: Any) -> None:
        allow_design_in_bounds(val)
        super().add_component(name, val)


RecourseData._Block_reserved_words = set(dir(RecourseData)) | BlockData._Block_reserved_words


@ModelComponentFactory.register("A linear program that is solved after the random entries are seen.")
class Recourse(Block):
    """A block whose variables are chosen after the random entries are seen, so anew on each sample.

    It holds continuous variables, linear rows and one objective, minimized or maximized. Random entries and
    design variables may enter the right-hand sides and the bounds in any expression, but not the costs or the
    coefficients of the block's variables. `optimum` stands for the objective's best value in limit states,
    `expectation` and `superquantile`, and `response` shows one sample's solution.

    Args:
        *index_sets: Sets that index the block, as for any Pyomo Block.
        **options: Those of a Block: `rule`, `name` and `doc`.

    Examples:
        >>> import pyomo.environ as pyo
        >>> import pyomo_sborm as sborm
        >>> m = pyo.ConcreteModel()
        >>> m.stock = pyo.Var(bounds=(0, 100))
        >>> m.v = sborm.RandomVector({"demand": [10, 20, 30, 40, 50]})
        >>> m.op = sborm.Recourse()
        >>> m.op.bought = pyo.Var(bounds=(0, None))
        >>> m.op.served = pyo.Constraint(expr=m.stock + m.op.bought >= m.v["demand"])
        >>> m.op.cost = pyo.Objective(expr=4 * m.op.bought)
        >>> m.cost = pyo.Objective(expr=m.stock + sborm.expectation(m.op.optimum))
        >>> results = pyo.SolverFactory("sborm").solve(m)
        >>> round(m.stock.value, 3), round(pyo.value(m.cost), 3)
        (40.0, 48.0)
    """

    _ComponentDataClass = RecourseData

    def __new__(cls, *index_sets: Any, **options: Any) -> Any:
        if cls is Recourse:
            cls = IndexedRecourse if index_sets else ScalarRecourse
        return super().__new__(cls)

    def __init__(self, *index_sets: Any, **options: Any) -> None:
        # With a type of its own, what is inside is not among the model's rows and objectives.
        Block.__init__(self, *index_sets, ctype=Recourse, **options)


class ScalarRecourse(RecourseData, Recourse):
    def __init__(self, *args: Any, **options: Any) -> None:
        BlockData.__init__(self, component=self)
        Recourse.__init__(self, *args, **options)
        self._data[None] = self
        self._index = UnindexedComponent_index

    display = Block.display


class IndexedRecourse(Recourse):
    @property
    def optimum(self) -> Any:
        raise AttributeError(
            f"Recourse '{self.name}' is indexed, and each of its blocks has its own optimum. Write "
            f"{self.name}[index].optimum."
        )
