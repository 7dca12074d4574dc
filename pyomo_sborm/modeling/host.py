"""Reads the ordinary part of a Pyomo model, the host, into arrays."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
from pyomo.core.base import Constraint, Objective
from scipy import sparse

from pyomo_sborm.arrays import Bools, Floats, Ints
from pyomo_sborm.errors import ModelingError
from pyomo_sborm.evaluation.programs.program import Program
from pyomo_sborm.modeling.compiler import Compiler, Unknowns, value_of
from pyomo_sborm.modeling.epigraphs import Epigraphs
from pyomo_sborm.modeling.linear_form import LinearForm, UndefinedConstant, linear_form, plain_form
from pyomo_sborm.modeling.ordered_sets import OrderedSet, implied_bounds, ordered_sets
from pyomo_sborm.modeling.random_vector import RandomEntry
from pyomo_sborm.modeling.refusals import refuse_unsupported_components
from pyomo_sborm.modeling.reliability_block import ReliabilityBlock
from pyomo_sborm.modeling.statistic import Statistic
from pyomo_sborm.modeling.walking import distinct_nodes

# As for HiGHS and Ipopt, a bound of this size on a variable or row stands for no bound.
_INFINITY = 1e20


@dataclass
class Host:
    """Minimize `linear_cost` @ x + `functions`[-1] over the linear rows and `functions`[:-1] <= 0.

    Each bound of a nonlinear row is one function, a side. `opposite` gives the other side of the
    same row, or the side itself. `start` is NaN where a variable has no value.
    """

    lower: Floats
    upper: Floats
    integer: Bools
    start: Floats
    matrix: sparse.csr_array
    row_lower: Floats
    row_upper: Floats
    linear_cost: Floats
    functions: Program
    opposite: Ints
    #: The variables of the model's own linear rows, in the order in which those first use them.
    first_uses: Ints
    #: How many binaries stand for the windows of special ordered sets. Their rows come last.
    window_count: int = 0
    #: The column of each of their members, and a row with a one for each window that holds it.
    set_members: tuple[Ints, sparse.csr_array] | None = None

    @cached_property
    def absolute_matrix(self) -> sparse.csr_array:
        return abs(self.matrix)

    def clear_outside_windows(self, x: Floats) -> None:
        """Members of ordered sets are to be zero exactly, and a solver leaves rounding times their bound."""
        if self.set_members is not None:
            columns, windows = self.set_members
            x[columns[windows @ x == 0]] = 0.0


@dataclass
class HostComponents:
    """The Pyomo components behind a host. A nonlinear side is 1 for an upper bound, -1 for a lower."""

    variables: list[Any]
    objective: Any
    linear_rows: list[Any]
    inequalities: list[tuple[Any, int]]
    has_nonlinear_cost: bool = False

    @property
    def sense(self) -> int:
        return 1 if self.objective.is_minimizing() else -1


def read_host(
    model: Any, unknowns: Unknowns, epigraphs: Epigraphs | None = None
) -> tuple[Host, HostComponents]:
    """`unknowns` holds the variables of the limit states, and gains the others.

    `epigraphs` gains those of the statistics. Without it they are refused, as are special ordered sets,
    since both add variables that only the default method takes.
    """
    refuse_unsupported_components(model, takes_ordered_sets=epigraphs is not None)
    compiler = Compiler(unknowns)
    graph = compiler.graph
    components = HostComponents(unknowns.components, _only_objective(model), [], [])

    starts, columns, entries, row_bounds = [0], [], [], []
    functions: list[int] = []
    opposite: list[int] = []
    for row in model.component_data_objects(Constraint, active=True):
        parent = row.parent_block()
        if isinstance(parent, ReliabilityBlock) and row is parent.component("guard"):
            continue
        lower, body, upper = _expanded(row).to_bounded_expression()
        lower, upper = _bounds(lower, upper, row)
        direction = math.isfinite(upper) - math.isfinite(lower)
        body, linear = _read(body, direction, row, unknowns, epigraphs)
        if linear is not None:
            columns += linear[0]
            entries += linear[1]
            starts.append(len(columns))
            row_bounds.append(_without_huge(lower - linear[2], upper - linear[2]))
            components.linear_rows.append(row)
            continue
        node = compiler.compile(body, _label(row))
        for side, bound in ((1, upper), (-1, lower)):
            if math.isfinite(bound):
                functions.append(
                    graph.multiply(graph.constant(side), graph.add([node, graph.constant(-bound)]))
                )
                components.inequalities.append((row, side))
        opposite += reversed(range(len(opposite), len(functions)))

    objective = components.objective
    cost, linear = _read(objective.expr, components.sense, objective, unknowns, epigraphs)
    components.has_nonlinear_cost = linear is None
    remainder = compiler.compile(cost, _label(objective)) if linear is None else graph.constant(linear[2])
    functions.append(graph.multiply(graph.constant(components.sense), remainder))
    sets = ordered_sets(model, unknowns)
    linear_cost = np.zeros(len(unknowns.components))
    if linear is not None:
        linear_cost[linear[0]] = components.sense * np.array(linear[1])

    described = np.array([_described(variable) for variable in unknowns.components], float).reshape(-1, 4)
    lower, upper, integer, start = described.T.copy()
    shape = (len(row_bounds), len(lower))
    matrix = sparse.csr_array((np.array(entries, float), np.array(columns, int), starts), shape)
    matrix.eliminate_zeros()
    row_lower, row_upper = np.array(row_bounds, float).reshape(-1, 2).T.copy()
    program = Program(graph, functions, order=2)
    host = Host(
        lower,
        upper,
        integer > 0,
        start,
        matrix,
        row_lower,
        row_upper,
        linear_cost,
        program,
        np.array(opposite, int),
        np.fromiter(dict.fromkeys(columns), int),
    )
    return _with_ordered_sets(host, sets) if sets else host, components


def _with_ordered_sets(host: Host, sets: list[OrderedSet]) -> Host:
    bounds = implied_bounds(host.matrix, host.row_lower, host.row_upper, host.lower, host.upper)
    columns, entries, lower, upper = zip(*(row for each in sets for row in each.rows(*bounds)))
    added = _matrix(columns, entries, len(host.lower))
    members = [(column, windows) for each in sets for column, windows in each.places() if column is not None]
    holders = [windows for _, windows in members]
    ones = _matrix(holders, [[1.0] * len(windows) for windows in holders], len(host.lower))
    return replace(
        host,
        matrix=sparse.csr_array(sparse.vstack([host.matrix, added])),
        row_lower=np.append(host.row_lower, lower),
        row_upper=np.append(host.row_upper, upper),
        window_count=sum(len(each.windows) for each in sets),
        set_members=(np.array([column for column, _ in members], int), ones),
    )


def _matrix(columns: Sequence[list[int]], entries: Sequence[list[float]], width: int) -> sparse.csr_array:
    data, indices = np.fromiter(chain(*entries), float), np.fromiter(chain(*columns), int)
    return sparse.csr_array((data, indices, np.cumsum([0, *map(len, columns)])), (len(columns), width))


def _only_objective(model: Any) -> Any:
    objectives = list(model.component_data_objects(Objective, active=True))
    if not objectives:
        raise ModelingError(f"Model '{model.name}' has no active objective. Add or activate one.")
    if len(objectives) > 1:
        names = ", ".join(f"'{objective.name}'" for objective in objectives[:5])
        raise ModelingError(
            f"Model '{model.name}' has {len(objectives)} active objectives ({names}). Deactivate all but one."
        )
    return _expanded(objectives[0])


def _expanded(component: Any) -> Any:
    """A templated row or objective builds its own expression when first asked for it."""
    if hasattr(component, "template_expr"):
        _ = component.expr if component.ctype is Constraint else component.args
    return component


def _without_statistics(
    expression: Any, direction: int, owner: Any, epigraphs: Epigraphs | None
) -> list[Any]:
    """The distinct nodes of the expression, once its statistics are replaced."""
    nodes = distinct_nodes(expression)
    if not any(issubclass(kind, Statistic) for kind in set(map(type, nodes))):
        return nodes
    if epigraphs is None:
        name = next(node for node in nodes if isinstance(node, Statistic)).getname()
        raise ModelingError(
            f"{_label(owner)} uses {name}(), which only SolverFactory('sborm') takes, with its default "
            "method. Solve the model with that."
        )
    return distinct_nodes(epigraphs.rewritten(expression, direction, owner))


def _read(
    expression: Any, direction: int, owner: Any, unknowns: Unknowns, epigraphs: Epigraphs | None
) -> tuple[Any, tuple[list[int], list[float], float] | None]:
    """The expression without its statistics and, if it is linear, its columns, coefficients and constant."""
    form = plain_form(expression)  # such a sum holds no statistic or random entry, so it needs no walk
    if form is None or not _is_finite(form):
        nodes = _without_statistics(expression, direction, owner, epigraphs)
        expression, form = nodes[-1], _checked_form(nodes, owner)
        if form is None:
            return expression, None
        if not _is_finite(form):
            raise ModelingError(f"{_label(owner)} has an infinite coefficient. Check its data.")
    return expression, (list(map(unknowns.position, form.variables)), form.coefficients, form.constant)


def _is_finite(form: LinearForm) -> bool:
    return math.isfinite(sum(form.coefficients) + form.constant)


def _checked_form(nodes: list[Any], owner: Any) -> LinearForm | None:
    for node in nodes:
        if type(node) is RandomEntry:
            raise ModelingError(
                f"{_label(owner)} uses the random entry '{node.name}'. Random entries belong in limit "
                f"states, expectation() and superquantile(). A row can be a limit state: limit_states=row. "
                f"For the entry's mean, write pyo.value({node.name})."
            )
    try:
        form = linear_form(nodes)
    except UndefinedConstant as undefined:
        value_of(undefined.node, _label(owner))  # raises, with the cause
        return None
    if form is not None and (math.isnan(form.constant) or any(map(math.isnan, form.coefficients))):
        raise _not_a_number(owner)
    return form


def _bounds(lower: Any, upper: Any, owner: Any) -> tuple[float, float]:
    return _without_huge(
        -math.inf if lower is None else _number(lower, owner),
        math.inf if upper is None else _number(upper, owner),
    )


def _without_huge(lower: float, upper: float) -> tuple[float, float]:
    return -math.inf if lower <= -_INFINITY else lower, math.inf if upper >= _INFINITY else upper


def _number(expression: Any, owner: Any) -> float:
    if hasattr(expression, "is_expression_type"):
        form = _checked_form(distinct_nodes(expression), owner)
        return value_of(expression, _label(owner)) if form is None or form.variables else form.constant
    if math.isnan(expression):
        raise _not_a_number(owner)
    return float(expression)


def _not_a_number(owner: Any) -> ModelingError:
    return ModelingError(f"{_label(owner)} has a coefficient or bound that is NaN. Check its data.")


def _label(component: Any) -> str:
    return f"{component.ctype.__name__} '{component.name}'"


def _described(variable: Any) -> tuple[float, float, bool, float]:
    is_integer = not variable.is_continuous()
    if is_integer and not variable.is_integer():
        raise ModelingError(
            f"Variable '{variable.name}' has the domain {variable.domain}, which is not a range of reals or "
            "integers. Choose among its values with binary variables."
        )
    lower, upper = _bounds(variable.lower, variable.upper, variable)
    if is_integer:
        lower, upper = float(np.ceil(lower - 1e-9)), float(np.floor(upper + 1e-9))
    return lower, upper, is_integer, math.nan if variable.value is None else variable.value
