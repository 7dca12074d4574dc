"""A baker's order of least expected cost, which must cover the demand on 95% of days.

Alone, the expected cost is least at the critical fractile of the demand, (price - cost) / (price - salvage).
The service level is a chance constraint, which raises the order to the 95% quantile. The data are invented.
"""

import pyomo.environ as pyo

from pyomo_sborm import RandomVector, ReliabilityConstraint, expectation, lognormal, minimum, superquantile

COST, PRICE, SALVAGE = 1.2, 3.0, 0.4
DEMAND = lognormal(200, 50)


def build(service_level: float = 0.95) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("newsvendor")
    m.order = pyo.Var(bounds=(0, 1000))
    m.v = RandomVector({"demand": DEMAND}, size=100_000)

    sold = minimum(m.order, m.v["demand"])
    m.loss = pyo.Expression(expr=COST * m.order - PRICE * sold - SALVAGE * (m.order - sold))
    m.cost = pyo.Objective(expr=expectation(m.loss))
    m.service = ReliabilityConstraint(limit_states=m.v["demand"] <= m.order, target=1 - service_level)
    return m


if __name__ == "__main__":
    m = build()
    for label, switch in (("without", m.service.deactivate), ("with", m.service.activate)):
        switch()
        pyo.assert_optimal_termination(pyo.SolverFactory("sborm").solve(m))
        print(
            f"{label} the service level: order {m.order():.1f}, mean profit {-m.cost():.1f}, "
            f"on the worst 5% of days {-pyo.value(superquantile(m.loss, 0.05)):.1f}"
        )
    print(m.service.evaluate())
