"""What the benchmark needs to know of one case."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo


@dataclass
class Case:
    #: The samples by name; empty if they are drawn during the solve.
    samples: dict
    build: Callable[[], pyo.ConcreteModel]
    #: The superquantile of a design, in NumPy. Above zero it is the violation.
    superquantile: Callable[[np.ndarray], float]
    cost: Callable[[np.ndarray], float]
    #: Other ways to solve it, by name.
    rivals: dict[str, Callable[[], np.ndarray]]
