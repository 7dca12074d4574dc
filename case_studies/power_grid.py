"""Generation and line capacity for a 24-bus grid, whose operator reroutes power around outages.

Load is lost only if no dispatch can serve it, and that may happen in 5% of peak hours. Power flows as in a
transport network, within each line's capacity. The grid and its data are invented.
"""

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from pyomo_sborm import BufferedReliabilityConstraint, RandomVector, Recourse, ReliabilityConstraint, explain

BUSES = range(24)
# Four rows of six buses, each joined to its neighbors.
LINES = [(bus, bus + 1) for bus in BUSES if bus % 6 < 5] + [(bus, bus + 6) for bus in range(18)]
PLANT_COST = {0: 62, 3: 75, 5: 58, 8: 90, 10: 84, 13: 80, 15: 95, 18: 60, 21: 72, 23: 66}
PEAK_LOAD = [60 + 10 * (7 * bus % 11) for bus in BUSES]
PLANT_OUTAGE, LINE_OUTAGE = 0.04, 0.01


def peak_hours(size: int, seed: int) -> pd.DataFrame:
    """The loads share the weather. An entry for a plant or a line is 1 if it is in service."""
    random = np.random.default_rng(seed)
    weather = random.normal(0, 0.06, size)
    loads = {f"load {bus}": PEAK_LOAD[bus] * np.exp(weather + random.normal(0, 0.1, size)) for bus in BUSES}
    plants = {f"plant {bus}": random.random(size) > PLANT_OUTAGE for bus in PLANT_COST}
    lines = {f"line {a}-{b}": random.random(size) > LINE_OUTAGE for a, b in LINES}
    return pd.DataFrame(loads | plants | lines, dtype=float)


def build(
    size: int = 2000, target: float = 0.05, mean_loss: float | None = None, seed: int = 0
) -> pyo.ConcreteModel:
    """With `mean_loss`, the limit is on the mean load lost in the worst hours instead, which is convex."""
    m = pyo.ConcreteModel("power grid")
    m.plant = pyo.Var(list(PLANT_COST), bounds=(0, 800))
    m.line = pyo.Var(LINES, bounds=(0, 400))
    m.cost = pyo.Objective(
        expr=sum(cost * m.plant[bus] for bus, cost in PLANT_COST.items())
        + sum((8 + (3 * a + b) % 7) * m.line[a, b] for a, b in LINES)
    )
    m.v = RandomVector(peak_hours(size, seed))

    def flow_limits(_, a, b):
        capacity = m.v[f"line {a}-{b}"] * m.line[a, b]
        return -capacity, capacity

    m.dispatch = op = Recourse()
    op.output = pyo.Var(list(PLANT_COST), bounds=lambda _, bus: (0, m.v[f"plant {bus}"] * m.plant[bus]))
    op.flow = pyo.Var(LINES, bounds=flow_limits)
    op.shed = pyo.Var(BUSES, bounds=lambda _, bus: (0, m.v[f"load {bus}"]))

    @op.Constraint(BUSES)
    def balance(op, bus):
        inflow = sum(op.flow[a, b] * ((b == bus) - (a == bus)) for a, b in LINES if bus in (a, b))
        return (op.output[bus] if bus in PLANT_COST else 0) + inflow + op.shed[bus] == m.v[f"load {bus}"]

    op.lost_load = pyo.Objective(expr=sum(op.shed.values()))
    if mean_loss is None:
        m.adequate = ReliabilityConstraint(limit_states=op.optimum <= 0, target=target)
    else:
        m.adequate = BufferedReliabilityConstraint(limit_states=op.optimum <= mean_loss, target=target)
    return m


if __name__ == "__main__":
    m = build()
    results = pyo.SolverFactory("sborm").solve(m)
    pyo.assert_optimal_termination(results)
    print(f"cost {m.cost():,.0f}, plants", {bus: round(m.plant[bus]()) for bus in PLANT_COST})
    print(m.adequate.evaluate())
    print(m.adequate.evaluate(samples=peak_hours(10_000, seed=1)))
    worst = explain(m.adequate).responses["dispatch"].iloc[0]
    print(
        f"in the worst hour, {worst.name}:",
        worst.filter(like="shed")[lambda shed: shed > 0].round().to_dict(),
    )
