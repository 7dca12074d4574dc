"""The master problem: the host, plus the columns and rows of the current subproblem."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_sborm.algorithm.core.outcome import Ending, Stop
from pyomo_sborm.arrays import Floats, Ints
from pyomo_sborm.errors import SubsolverError

#: An integer program leaves the rest of the time for checking its best solution on all samples.
SHARE_OF_TIME = 0.85
#: With fewer rows in the host, a linear program takes milliseconds from any basis.
MANY_ROWS = 1000
_SCALE_DRIFT = 1e4


class MasterFailure(SubsolverError, Stop):
    """Unless a caller has another way to go on, it ends the search as a limit does, with no claim."""

    def __init__(self, detail: str) -> None:
        Stop.__init__(self, Ending.STALLED, detail)
        self.args = (detail,)


class Rows(NamedTuple):
    """Sparse rows in compressed form, without the cost of building a SciPy matrix."""

    starts: Ints
    columns: Ints
    values: Floats

    @classmethod
    def single(cls, columns: Any, values: Any) -> Rows:
        return cls(np.array([0, len(columns)]), np.asarray(columns), np.asarray(values, float))

    @classmethod
    def table(cls, columns: Ints, values: Any) -> Rows:
        """Rows of equal length, from a two-dimensional array of columns."""
        count, length = columns.shape
        return cls(
            np.arange(count + 1) * length, columns.ravel(), np.broadcast_to(values, columns.shape).ravel()
        )

    @classmethod
    def from_entries(cls, count: int, *groups: tuple[Any, Any, Any]) -> Rows:
        """From groups of (rows, columns, values), in which scalars are repeated."""
        rows, columns, values = map(np.concatenate, zip(*(np.broadcast_arrays(*group) for group in groups)))
        order = np.argsort(rows, kind="stable")
        return cls(np.searchsorted(rows[order], np.arange(count + 1)), columns[order], values[order])

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> Rows:
        return cls(matrix.indptr, matrix.indices, matrix.data)

    @property
    def size(self) -> int:
        return len(self.starts) - 1


def have_drifted(scales: Floats, loaded: Floats | None) -> bool:
    """Whether the sizes of the variables have changed so much that the host must be scaled anew."""
    return loaded is None or bool(np.abs(np.log(scales / loaded)).max(initial=0) > np.log(_SCALE_DRIFT))


def row_sizes(rows: Rows, scales: Floats) -> Floats:
    """For each row, the geometric mean of its largest and smallest term."""
    sizes, filled = np.ones(rows.size), np.diff(rows.starts) > 0
    if filled.any():
        terms, firsts = np.abs(rows.values) * scales[rows.columns], rows.starts[:-1][filled]
        largest, smallest = np.maximum.reduceat(terms, firsts), np.minimum.reduceat(terms, firsts)
        sizes[filled] = np.sqrt(largest * np.maximum(smallest, 1e-8 * largest))
    return sizes


class Status(Enum):
    OPTIMAL = auto()
    INFEASIBLE = auto()
    UNBOUNDED = auto()


class Solution(NamedTuple):
    status: Status
    values: Floats = np.empty(0)
    objective: float = np.nan
    #: No solution of the master is below this.
    bound: float = -np.inf
    #: Whether a limit stopped an integer program, so that this is only its best solution so far.
    is_unfinished: bool = False


class Duals(NamedTuple):
    """Derivatives of the master's objective in the bounds of its added columns and of its rows."""

    columns: Floats
    rows: Floats
    #: Of the nonlinear inequalities, where the master keeps them exact.
    inequalities: Floats | None = None


class Writer(ABC):
    """Takes a subproblem. The first columns are the model's variables, the first rows its linear ones."""

    #: Whether nonlinear host rows and a nonlinear cost stay as they are, and need no linearization.
    keeps_host_exact = False
    #: Whether to write out every active sample, because solving again after each cut is slow.
    prefers_whole_model = False
    #: Whether rows can be added after a solve.
    takes_cuts = False

    @abstractmethod
    def reset(self, scales: Floats) -> None:
        """Drop all added columns and rows. `scales` are typical sizes of the variables."""

    @abstractmethod
    def set_bounds(self, lower: Floats, upper: Floats) -> None:
        """Bound the model's variables."""

    @abstractmethod
    def set_cost(self, linear: Floats, exact_weight: float = 0.0) -> None:
        """Set the cost of the model's variables, plus a multiple of the exact nonlinear cost."""

    @abstractmethod
    def add_columns(self, name: str, cost: Floats, lower: Any, upper: Any, binary: bool = False) -> Ints:
        """Add one column for each cost, and return their numbers."""

    @abstractmethod
    def add_rows(self, name: str, rows: Rows, lower: Any, upper: Any) -> Ints:
        """Add rows whose terms are of order one, and return their numbers."""

    @abstractmethod
    def set_column_costs(self, columns: Ints, cost: Floats) -> None:
        """Change the costs of added columns."""


class Master(Writer):
    name: str
    #: Whether this is a Pyomo solver, whose word is checked.
    is_external = False
    takes_cuts = True
    #: Whether the time limit has stopped a solve, which then gave its best integer solution as optimal.
    was_cut_short = False
    #: HiGHS tells this the bound of an integer program as it goes, and stops early if the answer is true.
    watch: Callable[[float], bool] | None = None

    def start_from(self, x: Floats) -> None:
        """Suggest values of the model's variables, which a nonlinear solver needs."""

    def start_like(self, other: Master) -> None:
        """Begin the next linear program where the last one of `other`, on the same host, has ended."""

    @abstractmethod
    def set_incumbent(self, values: Floats) -> None:
        """Offer a solution, with a value for each column, to the next integer program."""

    @abstractmethod
    def set_gaps(self, relative: float | None, absolute: float | None) -> None:
        """Let integer programs stop at either gap in the master's objective. None keeps the default."""

    @abstractmethod
    def solve(self, integer: bool) -> Solution:
        """Solve the master, or its continuous relaxation."""

    @abstractmethod
    def duals(self) -> Duals | None:
        """Of the last solution, if it was continuous and the solver gives them."""
