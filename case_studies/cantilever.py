"""A cantilever beam propped by a brittle bar (Byun, de Oliveira and Royset 2023, sections 4.2 and 6.1).

Choose the mean moment capacity of the beam and the mean strength of the bar.
"""

import pyomo.environ as pyo
from scipy import stats

from pyomo_sborm import BufferedReliabilityConstraint, RandomVector

HALF_LENGTH = 5


def inputs(truncated: bool = False) -> dict:
    """The deviations of the two strengths from their means, and the load."""

    def deviation(std: float):
        return stats.truncnorm(-2, 2, scale=std) if truncated else stats.norm(0, std)

    return {"dM": deviation(300), "dT": deviation(20), "P": stats.norm(150, 30)}


def build(source, target: float = 1e-3) -> pyo.ConcreteModel:
    """`source` holds the distributions of `inputs`, or samples of them."""
    m = pyo.ConcreteModel("cantilever")
    m.moment = pyo.Var(bounds=(500, 1500))
    m.bar = pyo.Var(bounds=(50, 150))
    m.cost = pyo.Objective(expr=2 * m.moment + m.bar)

    m.v = RandomVector(source)
    M, T, P, L = m.moment + m.v["dM"], m.bar + m.v["dT"], m.v["P"], HALF_LENGTH
    m.safe = BufferedReliabilityConstraint(
        limit_states={
            1: 5 * P / 16 - T,  # the bar breaks
            2: L * P - M,  # without the bar, the root yields
            3: 3 * L * P / 8 - M,  # with the bar, the root yields
            4: L * P / 3 - M,  # after that, the midspan yields
            5: L * P - M - 2 * L * T,  # or the bar breaks
        },
        cut_sets=[(1, 2), (3, 4), (3, 5)],
        target=target,
    )
    return m


if __name__ == "__main__":
    for truncated in (False, True):
        m = build(inputs(truncated))
        pyo.assert_optimal_termination(pyo.SolverFactory("sborm").solve(m, tee=not truncated))
        print("\nTruncated normal strengths" if truncated else "\nNormal strengths")
        print(f"moment {m.moment():.1f}, bar {m.bar():.1f}, cost {m.cost():.1f}")
        print(m.safe.evaluate())
