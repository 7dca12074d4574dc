"""Buckling of a rectangular column, at a failure probability of 5% (from UQLab's manual on RBDO).

All inputs are lognormal, and so is the buckling load. So the optimum is known: a square of 238.45 mm.
"""

from math import pi

import pyomo.environ as pyo

from pyomo_sborm import RandomVector, ReliabilityConstraint, lognormal

PUBLISHED_COST = 238.45**2
SERVICE_LOAD = 1.4622e6  # N


def build(size: int = 1_000_000) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("column")
    m.width = pyo.Var(bounds=(150, 350))
    m.depth = pyo.Var(bounds=(150, 350))
    m.cost = pyo.Objective(expr=m.width * m.depth)
    m.weak_axis = pyo.Constraint(expr=m.depth <= m.width)

    m.v = RandomVector(
        {"factor": lognormal(0.6, 0.06), "modulus": lognormal(1e4, 500), "length": lognormal(3e3, 30)},
        size=size,
    )
    inertia = m.width * m.depth**3 / 12
    buckling_load = m.v["factor"] * pi**2 * m.v["modulus"] * inertia / m.v["length"] ** 2
    m.safe = ReliabilityConstraint(limit_states={"buckling": buckling_load >= SERVICE_LOAD}, target=0.05)
    return m


if __name__ == "__main__":
    m = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("sborm").solve(m))
    print(f"{m.width():.2f} by {m.depth():.2f}: area {m.cost():.0f}, published {PUBLISHED_COST:.0f}")
    print(m.safe.evaluate())
