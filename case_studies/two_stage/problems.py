"""Seeded small two-stage problems, of several families, uses and units. All are convex, but for integers."""

import numpy as np
import pyomo.environ as pyo

from pyomo_sborm import BufferedReliabilityConstraint, RandomVector, Recourse, expectation, superquantile

FAMILIES = ("transport", "inventory", "general")
USES = ("expectation", "superquantile", "limit state", "row")
DESIGNS, ENTRIES = 4, 5


def build(seed: int, unit: float = 1.0, money: float = 1.0) -> pyo.ConcreteModel:
    """Quantities are in `unit`, and the least cost is in proportion to `money`."""
    random = np.random.default_rng(seed)
    family, use = FAMILIES[seed % 3], USES[seed // 3 % 4]
    is_integer, is_maximized, is_weighted, has_two_blocks = random.random(4) < 0.3
    size = int(random.integers(20, 80))

    m = pyo.ConcreteModel(f"{family}, {use}")
    m.x = pyo.Var(range(DESIGNS), bounds=(0, 40), domain=pyo.Integers if is_integer else pyo.Reals)
    data = {("demand", j): unit * random.lognormal(1.5, 0.4, size) for j in range(ENTRIES)}
    data |= {("yield", i): random.choice([0, 0.8, 1, 1, 1, 1, 1, 1], size) for i in range(DESIGNS)}
    m.v = RandomVector(data, weights=random.uniform(0.2, 1, size) if is_weighted else None)
    supply = [unit * m.v["yield", i] * m.x[i] for i in range(DESIGNS)]
    demand = [m.v["demand", j] for j in range(ENTRIES)]

    def rule(block, _):
        cost = money / unit * globals()[f"_{family}"](block, random, supply, demand, unit)
        block.goal = (
            pyo.Objective(expr=-cost, sense=pyo.maximize) if is_maximized else pyo.Objective(expr=cost)
        )

    m.op = Recourse(range(1 + has_two_blocks), rule=rule)
    loss = sum(block.optimum for block in m.op.values()) * (-1 if is_maximized else 1)
    cost = money * sum(price * x for price, x in zip(random.uniform(1, 3, DESIGNS), m.x.values()))
    if use in ("limit state", "row"):
        # Between what the least and the greatest design attain, so that it can be met, and binds.
        ends = []
        for value in (0, 12):
            m.x.set_values(dict.fromkeys(m.x, value))
            ends.append(pyo.value(superquantile(loss, 0.2) if use == "limit state" else expectation(loss)))
        limit = float(f"{(0.3 * max(ends) + 0.7 * min(ends)) / money:.5g}") * money
        if use == "row":
            m.limit = pyo.Constraint(expr=expectation(loss) <= limit)
        else:
            m.limit = BufferedReliabilityConstraint(limit_states=loss <= limit, target=0.2)
    else:
        cost += expectation(loss) if use == "expectation" else superquantile(loss, 0.25)
    m.cost = pyo.Objective(expr=cost)
    return m


def _transport(block, random, supply, demand, unit):
    sources, sinks = range(len(supply)), range(len(demand))
    block.ship = pyo.Var(sources, sinks, bounds=(0, 6 * unit))
    block.short = pyo.Var(sinks, domain=pyo.NonNegativeReals)
    block.leaving = pyo.Constraint(sources, rule=lambda b, i: sum(b.ship[i, :]) <= supply[i])
    block.arriving = pyo.Constraint(sinks, rule=lambda b, j: sum(b.ship[:, j]) + b.short[j] == demand[j])
    freight = sum(random.uniform(0.2, 3) * each for each in block.ship.values())
    return freight + sum(random.uniform(8, 15) * each for each in block.short.values())


def _inventory(block, random, supply, demand, unit):
    """The stock may be negative, as a backlog, and a tenth of it spoils."""
    periods = range(len(supply))
    block.stock = pyo.Var(periods)
    block.made = pyo.Var(periods, bounds=lambda _, t: (0, supply[t]))
    block.charge = pyo.Var(periods)
    block.rows = pyo.ConstraintList()
    for t in periods:
        block.rows.add(block.stock[t] == (0.9 * block.stock[t - 1] if t else 0) + block.made[t] - demand[t])
        block.rows.add(block.charge[t] >= random.uniform(0.2, 1) * block.stock[t])
        block.rows.add(block.charge[t] >= -random.uniform(4, 9) * block.stock[t])
    return sum(block.charge.values()) + 0.5 * sum(block.made.values()) + 0.1 * demand[-1]


def _general(block, random, supply, demand, unit):
    """A dense matrix with ranges and random bounds, made feasible by a penalty on each side of each row."""
    rows = range(len(supply))
    block.y = pyo.Var(range(5), bounds=lambda _, j: (-0.2 * demand[j], 2 * unit))
    block.miss = pyo.Var(rows, [-1, 1], domain=pyo.NonNegativeReals)
    block.rows = pyo.ConstraintList()
    for i in rows:
        body = sum(random.normal(0, 0.5) * y for y in block.y.values()) + block.miss[i, 1] - block.miss[i, -1]
        block.rows.add(pyo.inequality(demand[i] - supply[i], body, demand[i] + demand[-1] + 0.1 * supply[i]))
    return sum(random.normal() * y for y in block.y.values()) + 9 * sum(block.miss.values())
