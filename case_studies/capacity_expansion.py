"""When to build which power plants, with one reliability constraint for each period. The data are invented.

Plants come in whole units, and a site must be opened before anything is built on it. Supply falls
short when the peak demand exceeds what the units that exist by then happen to deliver.
"""

import pyomo.environ as pyo
from scipy import stats

from pyomo_sborm import BufferedReliabilityConstraint, RandomVector, gumbel

PEAK_DEMAND = {2030: 900, 2035: 1150, 2040: 1450, 2045: 1700}  # mean, MW
EXISTING, DISCOUNT, MOST_UNITS = 800, 0.75, 12
PLANTS = {  # MW per unit, cost per unit, cost of the site, share of the capacity that is available
    "gas": (200, 130, 120, stats.beta(14, 1.5)),
    "wind": (150, 35, 30, stats.beta(4, 5)),
    "storage": (50, 48, 20, stats.beta(30, 2)),
}


def build(target: float = 0.01) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("capacity expansion")
    m.periods, m.plants = pyo.Set(initialize=list(PEAK_DEMAND)), pyo.Set(initialize=list(PLANTS))
    m.built = pyo.Var(m.plants, m.periods, domain=pyo.NonNegativeIntegers, bounds=(0, MOST_UNITS))
    m.opened = pyo.Var(m.plants, m.periods, domain=pyo.Binary)
    m.imports = pyo.Var(m.periods, bounds=(0, 100))  # firm MW, bought for one period

    def so_far(variable, plant, period):
        return sum(variable[plant, earlier] for earlier in m.periods if earlier <= period)

    @m.Constraint(m.plants, m.periods)
    def needs_a_site(m, plant, period):
        return so_far(m.built, plant, period) <= MOST_UNITS * so_far(m.opened, plant, period)

    def spending(period):
        plants = (
            unit * m.built[p, period] + site * m.opened[p, period] for p, (_, unit, site, _) in PLANTS.items()
        )
        return sum(plants) + 0.6 * m.imports[period]

    m.cost = pyo.Objective(expr=sum(DISCOUNT**age * spending(period) for age, period in enumerate(m.periods)))

    m.v = RandomVector({"demand": gumbel(1, 0.06)} | {plant: data[3] for plant, data in PLANTS.items()})

    def shortfall(m, period):
        supply = sum(PLANTS[p][0] * m.v[p] * so_far(m.built, p, period) for p in m.plants)
        return {"shortfall": PEAK_DEMAND[period] * m.v["demand"] - EXISTING - supply - m.imports[period]}

    m.adequate = BufferedReliabilityConstraint(m.periods, limit_states=shortfall, target=target)
    return m


if __name__ == "__main__":
    m = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("sborm").solve(m))
    print(f"Discounted cost {m.cost():.1f}")
    for period in m.periods:
        units = ", ".join(f"{m.built[plant, period]():.0f} {plant}" for plant in m.plants)
        risk = m.adequate[period].evaluate().buffered_probability
        print(
            f"{period}: build {units}; import {m.imports[period]():.0f} MW; buffered probability {risk:.4f}"
        )
