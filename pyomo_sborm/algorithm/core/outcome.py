"""How a search ended, and what it found."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

import pandas as pd

from pyomo_sborm.arrays import Floats


class Ending(Enum):
    CONVERGED = "converged"
    TARGET_UNREACHABLE = "target unreachable"
    HOST_INFEASIBLE = "host infeasible"
    UNBOUNDED = "unbounded"
    TIME_LIMIT = "time limit"
    ITERATION_LIMIT = "iteration limit"
    STALLED = "stalled"
    UNDEFINED_START = "undefined start"


class Stop(Exception):
    """Ends a search before it has converged."""

    def __init__(self, ending: Ending, detail: str = "") -> None:
        super().__init__(ending, detail)
        self.ending = ending
        self.detail = detail


class Iteration(NamedTuple):
    """One row of the history. The cost is that of a minimization."""

    iteration: int
    action: str
    cost: float
    superquantile: float
    host_violation: float
    step: float
    step_control: float
    penalty: float
    samples: int
    seconds: float
    #: On the cost of the problem that this search solves.
    bound: float = float("nan")


class Sensitivities(NamedTuple):
    """Derivatives of the least cost in the bounds of the host's rows, and in the targets."""

    linear_rows: Floats
    inequalities: Floats
    targets: Floats
    #: The multiplier of each superquantile.
    prices: Floats


@dataclass
class Outcome:
    """`x` is the best design that was checked on all samples. It is safe to use only if `feasible`."""

    ending: Ending
    x: Floats | None = None
    cost: float = float("nan")
    feasible: bool = False
    violation: float = float("inf")
    #: The effective number of samples in each system's tail.
    tail_sizes: list[float] = field(default_factory=list)
    sensitivities: Sensitivities | None = None
    #: No design is cheaper than this.
    lower_bound: float = -float("inf")
    #: Whether the ending holds for all designs, and not just for those nearby.
    is_proven: bool = False
    #: Whether the bound is that of the host alone, and so holds whatever the targets.
    is_bound_of_host: bool = False
    detail: str = ""
    #: The whole message, if a strategy has more to say than a `detail`.
    message: str = ""
    history: list[Iteration] = field(default_factory=list)
    counts: Counter[str] = field(default_factory=Counter)
    #: A row for each start, if there were several.
    starts: pd.DataFrame | None = None
    #: A row for each constraint, if a confidence was asked for.
    validation: pd.DataFrame | None = None
