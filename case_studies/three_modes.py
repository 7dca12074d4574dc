"""Three curved limit states, each at a reliability index of 2 (Youn and Choi, 2004).

The design is the means of two normal quantities. The published optimum rests on a first-order approximation.
"""

import pyomo.environ as pyo
from scipy import stats

from pyomo_sborm import RandomVector, ReliabilityConstraint

PUBLISHED_COST = 7.269


def build(size: int = 1_000_000) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("three modes")
    m.mean = pyo.Var(["a", "b"], bounds=(0, 10))
    m.cost = pyo.Objective(expr=m.mean["a"] + m.mean["b"])

    m.scatter = RandomVector({name: stats.norm(0, 0.6) for name in m.mean}, size=size)
    a, b = (m.mean[name] + m.scatter[name] for name in m.mean)
    modes = {
        1: a**2 * b >= 20,
        2: (a + b - 5) ** 2 / 30 + (a - b - 12) ** 2 / 120 >= 1,
        3: a**2 + 8 * b + 5 <= 80,
    }
    m.safe = ReliabilityConstraint(list(modes), limit_states=lambda m, mode: modes[mode], beta=2)
    return m


if __name__ == "__main__":
    m = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("sborm").solve(m))
    print(
        f"means {m.mean['a']():.3f} and {m.mean['b']():.3f}: cost {m.cost():.3f}, published {PUBLISHED_COST}"
    )
    for constraint in m.safe.values():
        print(constraint.evaluate())
