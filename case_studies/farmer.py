"""A farmer plants before the weather is known, and buys or sells after the harvest.

The data are those of Birge and Louveaux, Introduction to Stochastic Programming, section 1.1. The best
expected profit is 108,390, from 170 acres of wheat, 80 of corn and 250 of sugar beets.
"""

import pyomo.environ as pyo

from pyomo_sborm import RandomVector, Recourse, expectation

LAND = 500
PLANTING = {"wheat": 150, "corn": 230, "beets": 260}
MEAN_YIELD = {"wheat": 2.5, "corn": 3.0, "beets": 20.0}
FEED = {"wheat": 200, "corn": 240, "beets": 0}
SELLING = {"wheat": 170, "corn": 150, "beets": 36}
BUYING = {"wheat": 238, "corn": 210}
QUOTA, PRICE_ABOVE_QUOTA = 6000, 10


def build() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("farmer")
    m.crops = pyo.Set(initialize=list(PLANTING))
    m.acres = pyo.Var(m.crops, domain=pyo.NonNegativeReals)
    m.land = pyo.Constraint(expr=sum(m.acres.values()) <= LAND)
    m.yields = RandomVector({crop: [1.2 * mean, mean, 0.8 * mean] for crop, mean in MEAN_YIELD.items()})

    m.market = market = Recourse()
    market.sold = pyo.Var(m.crops, bounds=lambda _, crop: (0, QUOTA if crop == "beets" else None))
    market.bought = pyo.Var(list(BUYING), domain=pyo.NonNegativeReals)
    market.above_quota = pyo.Var(domain=pyo.NonNegativeReals)

    @market.Constraint(m.crops)
    def balance(market, crop):
        other = market.bought[crop] if crop in BUYING else -market.above_quota
        return m.yields[crop] * m.acres[crop] + other - market.sold[crop] >= FEED[crop]

    market.revenue = pyo.Objective(
        expr=sum(SELLING[crop] * market.sold[crop] for crop in m.crops)
        + PRICE_ABOVE_QUOTA * market.above_quota
        - sum(price * market.bought[crop] for crop, price in BUYING.items()),
        sense=pyo.maximize,
    )
    planting = sum(PLANTING[crop] * m.acres[crop] for crop in m.crops)
    m.profit = pyo.Objective(expr=expectation(market.optimum) - planting, sense=pyo.maximize)
    return m


if __name__ == "__main__":
    m = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("sborm").solve(m))
    print(f"expected profit {m.profit():,.0f}, acres", {crop: round(m.acres[crop]()) for crop in m.crops})
    print(m.market.response([0, 1, 2]).round().to_string())
