"""A small design problem in well-scaled units, evaluated in NumPy.

Every function is a linear combination of the same terms,

    phi(x) = (1, x, kinks max(p . (1, x), q . (1, x)), smooth curves).

Limit state j on sample n is g[n, j] = factor[j] * u[n] . W[j] phi(x), with u[n, 0] = 1. A system's value is
G[n] = min over its path sets of the max over their members. A design is safe if the superquantile
min_z z + E[max(G - z, 0)] / target is at most zero (Rockafellar and Royset, 2010).
"""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np


class Curve(NamedTuple):
    """(x[i] - constant)**2, 1 / x[i], exp(constant * x[i]) or x[i] * x[j]."""

    kind: str
    i: int
    j: int
    constant: float

    def value(self, x: Any, exp: Any = np.exp) -> Any:
        if self.kind == "square":
            return (x[self.i] - self.constant) ** 2
        if self.kind == "reciprocal":
            return 1 / x[self.i]
        return exp(self.constant * x[self.i]) if self.kind == "exp" else x[self.i] * x[self.j]

    def slope(self, x: np.ndarray) -> np.ndarray:
        slope = np.zeros(len(x))
        if self.kind == "square":
            slope[self.i] = 2 * (x[self.i] - self.constant)
        elif self.kind == "reciprocal":
            slope[self.i] = -1 / x[self.i] ** 2
        elif self.kind == "exp":
            slope[self.i] = self.constant * self.value(x)
        else:
            slope[self.i], slope[self.j] = x[self.j], x[self.i]
        return slope


class Kink(NamedTuple):
    """The larger of two affine `pieces`. No coefficient of it is positive if concave, or else negative."""

    spelling: str
    pieces: np.ndarray
    is_concave: bool


@dataclass
class System:
    """One reliability constraint. It fails if `least` of its limit states do, or else one of `cut_sets`."""

    coefficients: np.ndarray
    factors: np.ndarray
    target: float
    least: int = 1
    cut_sets: list[tuple[int, ...]] | None = None

    @cached_property
    def path_sets(self) -> np.ndarray:
        """A row of flags for each least set of members that keeps the system safe."""
        members = range(len(self.factors))
        found = {frozenset(path) for path in product(*(self.cut_sets or combinations(members, self.least)))}
        paths = sorted(sorted(path) for path in found if not any(other < path for other in found))
        return np.array([[member in path for member in members] for path in paths])

    def limit_states(self, samples: np.ndarray, terms: np.ndarray) -> np.ndarray:
        return samples @ (self.coefficients @ terms).T * self.factors

    def on_paths(self, states: np.ndarray) -> np.ndarray:
        return np.array([states[:, path].max(axis=1) for path in self.path_sets])


def tail(values: np.ndarray, weights: np.ndarray, target: float) -> tuple[np.ndarray, np.ndarray]:
    """The samples in the worst `target` of probability, and their shares of it."""
    order = np.argsort(-values)
    shares = np.diff(np.minimum(np.cumsum(weights[order]), target), prepend=0) / target
    return order[shares > 0], shares[shares > 0]


class Tolerance(NamedTuple):
    """What may be exceeded: rows and limit states by a share of their terms, targets by a share of theirs."""

    row: float
    limit_state: float
    target: float


#: What the judge asks of its own witnesses.
STRICT = Tolerance(row=1e-10, limit_state=0.0, target=0.0)
#: What it asks of the solver: ten times the promised row tolerance, and rounding in the change of units.
LENIENT = Tolerance(row=1e-6, limit_state=1e-12, target=1e-6)


@dataclass
class Problem:
    """Minimize cost . phi(x), with rows . phi(x) <= 0, equations . phi(x) = 0 and every system safe."""

    lower: np.ndarray
    upper: np.ndarray
    integer: np.ndarray
    #: The design that the problem was built around. It is feasible in most problems.
    anchor: np.ndarray
    samples: np.ndarray
    weights: np.ndarray
    cost: np.ndarray
    kinks: list[Kink] = field(default_factory=list)
    curves: list[Curve] = field(default_factory=list)
    rows: list[np.ndarray] = field(default_factory=list)
    equations: list[np.ndarray] = field(default_factory=list)
    systems: list[System] = field(default_factory=list)
    #: Binaries of which exactly one is chosen.
    catalogue: list[int] = field(default_factory=list)
    #: Whether the cost is bounded below by construction.
    has_floor: bool = False

    @property
    def size(self) -> int:
        return len(self.lower)

    @property
    def first_curve(self) -> int:
        return 1 + self.size + len(self.kinks)

    def lifted(self, x: np.ndarray) -> np.ndarray:
        """The design, followed by the values of its kinks."""
        return np.append(x, [(kink.pieces @ np.append(1, x)).max() for kink in self.kinks])

    def lifted_terms(self, y: np.ndarray) -> np.ndarray:
        return np.array([1.0, *y, *(curve.value(y) for curve in self.curves)])

    def terms(self, x: np.ndarray) -> np.ndarray:
        return self.lifted_terms(self.lifted(x))

    def cost_at(self, x: np.ndarray) -> float:
        return float(self.cost @ self.terms(x))

    def cost_size(self, x: np.ndarray) -> float:
        """The sum of the cost's terms. Coefficients are near one, so a tenth stands in where they vanish."""
        return max(0.1, float(np.abs(self.cost * self.terms(x))[1:].sum()))

    def superquantile(self, system: System, x: np.ndarray, tolerance: Tolerance = STRICT) -> float:
        terms = self.terms(x)
        states = system.limit_states(self.samples, terms)
        if tolerance.limit_state:
            sizes = 1 + np.abs(self.samples) @ (np.abs(system.coefficients) @ np.abs(terms)).T
            states = states - tolerance.limit_state * sizes * system.factors
        values = system.on_paths(states).min(axis=0)
        worst, shares = tail(values, self.weights, system.target * (1 + tolerance.target))
        return float(shares @ values[worst])

    def violation(self, x: np.ndarray, tolerance: Tolerance = STRICT) -> str | None:
        """The first constraint that `x` breaks, in words."""
        if not np.isfinite(x).all():
            return "a variable has no finite value"
        if (np.abs(x - x.round())[self.integer] > tolerance.row).any():
            return "an integer is fractional"
        x = np.where(self.integer, x.round(), x)
        if (np.maximum(self.lower - x, x - self.upper) > tolerance.row * (1 + np.abs(x))).any():
            return "a bound is broken"
        terms = self.terms(x)
        # An integer's term is exact, so a big-M does not loosen its row.
        inexact = np.abs(terms)
        inexact[1 : 1 + self.size][self.integer] = 0
        for name, rows, excess in (("row", self.rows, float), ("equation", self.equations, abs)):
            for number, row in enumerate(rows):
                if not excess(row @ terms) <= tolerance.row * (1 + np.abs(row) @ inexact):
                    return f"{name} {number} is off by {row @ terms:.3g}"
        for number, system in enumerate(self.systems):
            if not (value := self.superquantile(system, x, tolerance)) <= 0:
                return f"system {number} has a superquantile of {value:.3g}"
        return None

    @cached_property
    def has_convex_curves(self) -> bool:
        """Whether the problem is convex once path sets, sides of kinks and integers are chosen."""
        states = [self.samples @ member for system in self.systems for member in system.coefficients]
        used = np.vstack([self.cost, *self.rows, *states])[:, self.first_curve :]
        is_product = [curve.kind == "product" for curve in self.curves]
        is_curved_equation = any(row[self.first_curve :].any() for row in self.equations)
        return not (is_curved_equation or (used < 0).any() or used[:, is_product].any())

    @cached_property
    def has_branches(self) -> bool:
        return any(kink.is_concave for kink in self.kinks) or any(len(s.path_sets) > 1 for s in self.systems)

    @property
    def is_convex(self) -> bool:
        """Apart from its integers."""
        return self.has_convex_curves and not self.has_branches
