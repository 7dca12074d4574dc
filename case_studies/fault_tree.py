"""Which components of a fault tree to upgrade, and by how much. The tree and the prices are invented.

Each basic event becomes a standard normal demand against a reliability index. The index starts at
the value that gives the file's probability, and money raises it.
"""

from pathlib import Path

import pyomo.environ as pyo
from scipy import stats

from pyomo_sborm import (
    BufferedReliabilityConstraint,
    RandomVector,
    read_open_psa,
    read_open_psa_probabilities,
)

TREE = Path(__file__).parent / "data" / "cooling.xml"
PRICE = {"tank": 6, "pump": 3, "valve": 1, "turbine": 4, "grid": 20, "diesel": 2}


def build(target: float = 1e-3) -> pyo.ConcreteModel:
    probability = read_open_psa_probabilities(TREE)
    m = pyo.ConcreteModel("emergency cooling")
    m.upgrade = pyo.Var(list(probability), bounds=(0, 3))
    m.cost = pyo.Objective(expr=sum(PRICE[e.split("-")[0]] * (u + u**2 / 2) for e, u in m.upgrade.items()))

    m.demand = RandomVector(dict.fromkeys(probability, stats.norm()))
    m.cooled = BufferedReliabilityConstraint(
        limit_states={e: m.demand[e] - stats.norm.isf(p) - m.upgrade[e] for e, p in probability.items()},
        failure=read_open_psa(TREE),
        target=target,
    )
    return m


if __name__ == "__main__":
    m = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("sborm").solve(m))
    print(
        ", ".join(f"{event} +{upgrade():.2f}" for event, upgrade in m.upgrade.items()),
        f"- cost {m.cost():.2f}",
    )
    print(m.cooled.evaluate())
