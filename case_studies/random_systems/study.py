"""Small seeded random problems, solved by sborm and, for the global optimum, as extensive forms.

`python -m case_studies.random_systems` compares the two on 200 problems.
"""

import argparse
import itertools
import warnings

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from pyomo_sborm import BufferedReliabilityConstraint, RandomVector, SmallSampleWarning

KINDS = list(itertools.product(["series", "parallel", "general"], [False, True]))
SAMPLES, TARGET = 20, 0.15


class RandomSystem:
    """Limit state q is load[q] - sum over i of strength[q, i] * x[i], and both are random."""

    def __init__(self, seed: int) -> None:
        rng = np.random.default_rng(seed)
        self.kind, self.has_integers = KINDS[seed % len(KINDS)]
        size, count = rng.integers(2, 5), rng.integers(2, 6)
        self.prices = rng.uniform(1, 3, size)
        self.is_integer = self.has_integers & (np.arange(size) < rng.integers(1, size + 1))
        self.budget = rng.uniform(0.5, 1) * 8 * size

        used = rng.random((count, size)) < 0.5
        used[np.arange(count), rng.integers(size, size=count)] = True
        mean = used * rng.uniform(0.4 if self.kind == "series" else -0.2, 1.5, (count, size))
        self.strength = mean[..., None] * rng.normal(1, 0.1, (count, size, SAMPLES))
        self.load = (
            rng.uniform(1, 3, (count, 1)) + rng.normal(0, 0.7, (count, SAMPLES)) + rng.normal(0, 0.4, SAMPLES)
        )
        self.cut_sets = {
            "series": [(q,) for q in range(count)],
            "parallel": [tuple(range(count))],
            "general": [
                tuple(rng.permutation(count)[: rng.integers(2, 4)].tolist())
                for _ in range(rng.integers(2, 5))
            ],
        }[self.kind]

    def build(self) -> pyo.ConcreteModel:
        m = pyo.ConcreteModel()
        sizes, states = range(len(self.prices)), sorted(set(itertools.chain(*self.cut_sets)))
        m.x = pyo.Var(
            sizes, bounds=(0, 8), domain=lambda m, i: pyo.Integers if self.is_integer[i] else pyo.Reals
        )
        m.cost = pyo.Objective(expr=1 + sum(self.prices[i] * m.x[i] for i in sizes))
        m.budget = pyo.Constraint(expr=sum(m.x.values()) <= self.budget)
        m.v = RandomVector(
            {f"load {q}": self.load[q] for q in states}
            | {f"strength {q} {i}": self.strength[q, i] for q in states for i in sizes}
        )
        m.safe = BufferedReliabilityConstraint(
            limit_states={
                q: m.v[f"load {q}"] - sum(m.v[f"strength {q} {i}"] * m.x[i] for i in sizes) for q in states
            },
            cut_sets=self.cut_sets,
            target=TARGET,
        )
        return m

    def is_feasible(self, x: np.ndarray) -> bool:
        """Checked in plain NumPy. The tail holds a whole number of samples."""
        states = self.load - np.einsum("qin,i->qn", self.strength, x)
        system = np.max([states[list(cut)].min(axis=0) for cut in self.cut_sets], axis=0)
        in_host = x.min() >= 0 and x.max() <= 8 and x.sum() <= self.budget + 1e-7
        is_safe = np.sort(system)[-round(SAMPLES * TARGET) :].mean() <= 0
        return bool(in_host and is_safe and (x[self.is_integer] % 1 == 0).all())


def global_optimum(problem: RandomSystem) -> float:
    """NaN if no design is feasible."""
    m = pyo.TransformationFactory("sborm.extensive_form").create_using(problem.build())
    results = pyo.SolverFactory("highs").solve(m, load_solutions=False, options={"mip_rel_gap": 1e-7})
    return results.problem.upper_bound if pyo.check_optimal_termination(results) else np.nan


def compare(seed: int, optimum: float | None = None) -> dict:
    problem = RandomSystem(seed)
    m = problem.build()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SmallSampleWarning)
        results = pyo.SolverFactory("sborm").solve(m, load_solutions=False)
    solved = pyo.check_optimal_termination(results)
    if solved:
        m.solutions.load_from(results)
    cost, optimum = m.cost() if solved else np.nan, global_optimum(problem) if optimum is None else optimum
    return {
        "kind": problem.kind,
        "integers": problem.has_integers,
        "false success": solved and not problem.is_feasible(np.array([x() for x in m.x.values()])),
        "infeasible": np.isnan(optimum),
        "gap": 0.0 if np.isnan(optimum) and not solved else cost / optimum - 1,
    }


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m case_studies.random_systems", description=__doc__)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=200)
    arguments = parser.parse_args()
    table = pd.DataFrame(map(compare, range(arguments.first_seed, arguments.first_seed + arguments.count)))
    table = table.assign(
        problems=1, **{"within 1e-5": table.gap.abs() <= 1e-5, "within 0.1%": table.gap.abs() <= 1e-3}
    )
    print(table.drop(columns="gap").groupby(["kind", "integers"]).sum().to_string())
    others = table[(table.kind != "series") & ~table.infeasible]
    print(
        f"\nFeasible nonconvex problems within 0.1% of the global optimum: {others['within 0.1%'].mean():.1%}"
    )
