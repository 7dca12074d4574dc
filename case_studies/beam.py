"""A cantilever under two tip loads, with stress and deflection each at a reliability index of 3.

The problem is from Wu and others (2001), and the published optimum is Dakota's. The stress is in psi and the
deflection in inches, which a conventional target does not mind, even in one system.
"""

import pyomo.environ as pyo
from scipy import stats

from pyomo_sborm import RandomVector, ReliabilityConstraint

PUBLISHED_COST = 9.520
LENGTH, ALLOWED_DEFLECTION = 100, 2.2535


def build(size: int = 1_000_000, as_system: bool = False) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("beam")
    m.width = pyo.Var(bounds=(1, 4))
    m.depth = pyo.Var(bounds=(1, 4))
    m.cost = pyo.Objective(expr=m.width * m.depth)

    m.v = RandomVector(
        {
            "strength": stats.norm(4e4, 2e3),
            "modulus": stats.norm(2.9e7, 1.45e6),
            "sideways": stats.norm(500, 100),
            "down": stats.norm(1000, 100),
        },
        size=size,
    )
    w, t, sideways, down = m.width, m.depth, m.v["sideways"], m.v["down"]
    stress = 6 * LENGTH * (down / (w * t**2) + sideways / (w**2 * t))
    deflection = (
        4 * LENGTH**3 / (m.v["modulus"] * w * t) * pyo.sqrt((down / t**2) ** 2 + (sideways / w**2) ** 2)
    )
    modes = {"stress": stress <= m.v["strength"], "deflection": deflection <= ALLOWED_DEFLECTION}
    if as_system:
        m.safe = ReliabilityConstraint(limit_states=modes, beta=3)
    else:
        m.safe = ReliabilityConstraint(list(modes), limit_states=lambda m, mode: modes[mode], beta=3)
    return m


if __name__ == "__main__":
    for as_system in (False, True):
        m = build(as_system=as_system)
        pyo.assert_optimal_termination(pyo.SolverFactory("sborm").solve(m))
        print(
            "\nOne target for both"
            if as_system
            else f"A target for each; published area {PUBLISHED_COST:.3f}"
        )
        print(f"{m.width():.3f} by {m.depth():.3f}: area {m.cost():.3f}")
        for constraint in m.safe.values():
            print(constraint.evaluate())
