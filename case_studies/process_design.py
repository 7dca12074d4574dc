"""A stirred reactor and its cooler, with a nonlinear host model. The data are invented.

The nominal balances are ordinary constraints. The plant must also reach its conversion and remove
its heat when the kinetics, the feed and the fouling differ from their nominal values. The solver
takes Ipopt if it finds it, and otherwise linearizes the balances.
"""

import pyomo.environ as pyo
from scipy import stats

from pyomo_sborm import BufferedReliabilityConstraint, RandomVector, lognormal

FLOW, FEED, REACTION_HEAT = 2.0, 4.0, 180.0  # m3/h, kmol/m3, MJ/kmol
HEAT_TRANSFER, COOLANT, LEAST_CONVERSION = 1.6, 300.0, 0.85  # MJ/(h m2 K), K, fraction


def build(target: float = 1e-3) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("reactor")
    m.volume = pyo.Var(bounds=(0.5, 40))  # m3
    m.area = pyo.Var(bounds=(1, 100))  # m2
    m.temperature = pyo.Var(bounds=(320, 390))  # K
    m.rate = pyo.Var(bounds=(0.01, 100))  # 1/h
    m.conversion = pyo.Var(bounds=(0, 1))
    m.kinetics = pyo.Constraint(expr=m.rate == 3 * pyo.exp(6000 * (1 / 350 - 1 / m.temperature)))
    m.balance = pyo.Constraint(expr=FLOW * m.conversion == m.rate * m.volume * (1 - m.conversion))

    vessel = 12 * m.volume**0.6 * (1 + ((m.temperature - 320) / 40) ** 3)  # hotter needs thicker walls
    m.cost = pyo.Objective(expr=vessel + 3 * m.area**0.7 + 150 * (1 - m.conversion))

    m.v = RandomVector(
        {"activity": lognormal(1, 0.15), "flow": stats.norm(FLOW, 0.1), "cleanliness": stats.beta(17, 3)}
    )
    reacting = m.v["activity"] * m.rate * m.volume
    conversion = reacting / (m.v["flow"] + reacting)
    released = REACTION_HEAT * FEED * m.v["flow"] * conversion
    removable = HEAT_TRANSFER * m.v["cleanliness"] * m.area * (m.temperature - COOLANT)
    m.operable = BufferedReliabilityConstraint(
        limit_states={
            "off specification": 1 - conversion / LEAST_CONVERSION,
            "runaway": released / removable - 1,
        },
        target=target,
    )
    return m


if __name__ == "__main__":
    m = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("sborm").solve(m, tee=True))
    print(f"\n{m.volume():.2f} m3 at {m.temperature():.1f} K, cooler {m.area():.1f} m2, cost {m.cost():.2f}")
    print(m.operable.evaluate())
