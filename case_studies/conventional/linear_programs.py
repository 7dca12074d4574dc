"""Small random chance-constrained linear programs, beside their exact optima from SciPy."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from scipy import optimize

from pyomo_sborm import RandomVector, ReliabilityConstraint

SAMPLES, LARGEST = 60, 10.0


class LinearProgram:
    """The least `prices` @ x, with strength[q, n] @ x >= load[q, n] on all but `allowed` samples n."""

    def __init__(self, seed: int, has_integers: bool = False) -> None:
        rng = np.random.default_rng(seed)
        size, count = rng.integers(2, 7), rng.integers(1, 5)
        self.prices, self.allowed = rng.uniform(1, 3, size), int(rng.choice([3, 6, 9]))
        self.is_integer = has_integers & (np.arange(size) < rng.integers(1, size + 1))
        used = rng.random((count, size)) < 0.6
        used[np.arange(count), rng.integers(size, size=count)] = True
        mean = used * rng.uniform(0.4, 1.5, (count, size))
        self.strength = mean[:, None] * rng.normal(1, rng.uniform(0.05, 0.3), (count, SAMPLES, size))
        self.load = rng.uniform(1, 3, (count, 1)) * rng.lognormal(
            0, rng.uniform(0.1, 0.8, (count, 1)), (count, SAMPLES)
        )

    def build(self) -> pyo.ConcreteModel:
        m, (count, _, size) = pyo.ConcreteModel(), self.strength.shape
        m.x = pyo.Var(
            range(size),
            bounds=(0, LARGEST),
            domain=lambda m, i: pyo.Integers if self.is_integer[i] else pyo.Reals,
        )
        m.cost = pyo.Objective(expr=sum(self.prices[i] * m.x[i] for i in m.x))
        m.v = RandomVector(
            {f"load {q}": self.load[q] for q in range(count)}
            | {f"strength {q} {i}": self.strength[q, :, i] for q in range(count) for i in m.x}
        )
        rows = [sum(m.v[f"strength {q} {i}"] * m.x[i] for i in m.x) >= m.v[f"load {q}"] for q in range(count)]
        m.safe = ReliabilityConstraint(limit_states=rows, target=self.allowed / SAMPLES)
        return m

    def is_feasible(self, x: np.ndarray, tolerance: float = 0.0) -> bool:
        failures = (self.load - self.strength @ x > tolerance).any(axis=0).sum()
        is_whole = (x[self.is_integer] % 1 == 0).all()
        return bool(failures <= self.allowed and x.min() >= 0 and x.max() <= LARGEST and is_whole)

    def _rows(self, per_sample: np.ndarray) -> np.ndarray:
        """The strengths, then a column for each sample."""
        picks = np.tile(np.eye(SAMPLES), (len(self.load), 1))
        return np.hstack([self.strength.reshape(self.load.size, -1), picks * per_sample.reshape(-1, 1)])

    def exact_cost(self) -> float:
        """NaN if no design is feasible."""
        size, big_m = len(self.prices), self.load - LARGEST * np.minimum(0, self.strength).sum(axis=2)
        found = optimize.milp(
            np.append(self.prices, np.zeros(SAMPLES)),
            constraints=[
                (self._rows(big_m), self.load.ravel(), np.inf),
                (np.append(np.zeros(size), np.ones(SAMPLES)), 0, self.allowed),
            ],
            integrality=np.append(self.is_integer, np.ones(SAMPLES)),
            bounds=(0, np.append(np.full(size, LARGEST), np.ones(SAMPLES))),
            options={"mip_rel_gap": 1e-7},
        )
        return found.fun if found.success else np.nan

    def tuned_cost(self) -> float:
        """The cheapest buffered optimum, over tails of 1 to 59 samples, that has few enough failures."""
        size, rows = (
            len(self.prices),
            np.hstack([self._rows(np.ones(self.load.size)), np.ones((self.load.size, 1))]),
        )
        for tail in range(SAMPLES - 1, 0, -1):
            superquantile = np.concatenate([np.zeros(size), np.full(SAMPLES, 1 / tail), [1]])
            found = optimize.linprog(
                np.append(self.prices, np.zeros(SAMPLES + 1)),
                np.vstack([-rows, superquantile]),
                np.append(-self.load.ravel(), 0),
                bounds=[(0, LARGEST)] * size + [(0, None)] * SAMPLES + [(None, None)],
            )
            if found.success and self.is_feasible(found.x[:size].clip(0, LARGEST), 1e-7):
                return found.fun
        return np.nan

    def found_cost(self) -> float:
        """NaN if sborm reports no success. Raises if it reports a false one."""
        m = self.build()
        results = pyo.SolverFactory("sborm").solve(m, load_solutions=False)
        if not pyo.check_optimal_termination(results):
            return np.nan
        m.solutions.load_from(results)
        if not self.is_feasible(np.array([x.value for x in m.x.values()])):
            raise AssertionError("a false success")
        return m.cost()


def report(seeds: int) -> None:
    problems = [LinearProgram(seed) for seed in range(seeds)]
    exact = pd.Series([problem.exact_cost() for problem in problems])
    print(f"{exact.notna().sum()} of {seeds} problems are feasible.\n")
    print("| Method | Solved | Exact | Within 1% | Mean gap | Worst gap |\n| --- |" + " ---: |" * 5)
    for name, method in (
        ("ReliabilityConstraint", LinearProgram.found_cost),
        ("tuned buffered target", LinearProgram.tuned_cost),
    ):
        gaps = (pd.Series(map(method, problems)) / exact - 1).dropna()
        print(
            f"| {name} | {len(gaps)} | {(gaps < 1e-5).sum()} | {(gaps < 0.01).sum()} | "
            f"{gaps.mean():.2%} | {gaps.max():.1%} |",
            flush=True,
        )
