"""Testing time for a two-line substation (Byun, de Oliveira and Royset 2023, section 4.4).

Testing a type of component for longer lowers its fault rate. The substation fails if its output is
cut off from its input within a year.
"""

import pyomo.environ as pyo
from scipy import stats

from pyomo_sborm import BufferedReliabilityConstraint, RandomVector

# Disconnect switch, circuit breaker, power transformer, drawout, tie and feeder breaker.
TYPES = ["DS", "CB", "PT", "DB", "TB", "FB"]
TYPE_OF = dict(enumerate(["DS", "DS", "DS", "CB", "CB", "PT", "PT", "DB", "DB", "TB", "FB", "FB"], start=1))
CUT_SETS = [
    (1, 2), (4, 5), (4, 7), (4, 9), (5, 6), (6, 7), (6, 9), (5, 8), (7, 8), (8, 9), (11, 12),
    (1, 3, 5), (1, 3, 7), (1, 3, 9), (2, 3, 4), (2, 3, 6), (2, 3, 8),
    (4, 10, 12), (6, 10, 12), (8, 10, 12), (5, 10, 11), (7, 10, 11), (9, 10, 11),
    (1, 3, 10, 12), (2, 3, 10, 11),
]  # fmt: skip
ALPHA, BETA, DAYS = 9, 2, 365


def inputs(type_of: dict = TYPE_OF) -> dict:
    """A uniform variable for each component, which sets its lifetime."""
    return {f"u{q}": stats.uniform() for q in type_of}


def build(source, target: float = 1e-3, type_of: dict = TYPE_OF, **system) -> pyo.ConcreteModel:
    """`source` holds the distributions of `inputs`, or samples of them.

    `type_of`, with `cut_sets=` or `failure=`, describes another system of the same components.
    """
    m = pyo.ConcreteModel("substation")
    m.testing = pyo.Var(TYPES, bounds=(1, 10))
    m.cost = pyo.Objective(expr=sum(m.testing.values()))

    m.v = RandomVector(source)
    fault_rate = {kind: ALPHA * BETA * pyo.exp(-BETA * m.testing[kind]) for kind in TYPES}
    lifetime = {q: -pyo.log(m.v[f"u{q}"]) / fault_rate[kind] for q, kind in type_of.items()}
    m.safe = BufferedReliabilityConstraint(
        limit_states={q: DAYS - lifetime[q] for q in type_of},
        target=target,
        **(system or {"cut_sets": CUT_SETS}),
    )
    return m


def report(m: pyo.ConcreteModel) -> None:
    print(", ".join(f"{kind} {time():.3f}" for kind, time in m.testing.items()), f"- total {m.cost():.3f}")
    print(m.safe.evaluate())


if __name__ == "__main__":
    m = build(inputs())
    pyo.assert_optimal_termination(pyo.SolverFactory("sborm").solve(m))
    report(m)
