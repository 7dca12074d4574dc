"""A water grid under an earthquake, as a graph. The data are invented. Needs the `network` extra.

Choose the strength of the pipes in each zone, so that the far corner stays connected to the source.
The 180 pipes have far too many cut-sets to list.
"""

import networkx as nx
import pyomo.environ as pyo

from pyomo_sborm import BufferedReliabilityConstraint, RandomVector, disconnected, lognormal


def build(side: int = 10, size: int = 100_000, target: float = 4e-3) -> pyo.ConcreteModel:
    grid = nx.grid_2d_graph(side, side)
    pipes = {edge: number for number, edge in enumerate(grid.edges)}
    # Zones are bands across the way from the source to the sink.
    zone_of = {number: min(map(sum, edge)) // 2 for edge, number in pipes.items()}

    m = pyo.ConcreteModel("pipe grid")
    m.strength = pyo.Var(sorted(set(zone_of.values())), bounds=(0.5, 5))
    m.cost = pyo.Objective(expr=sum(m.strength[zone] for zone in zone_of.values()))

    m.v = RandomVector({"shaking": lognormal(1, 0.2)} | dict.fromkeys(zone_of, lognormal(1, 0.3)), size=size)
    m.connected = BufferedReliabilityConstraint(
        limit_states={pipe: m.v["shaking"] - m.strength[zone] * m.v[pipe] for pipe, zone in zone_of.items()},
        failure=disconnected(grid, (0, 0), (side - 1, side - 1), edges=pipes),
        target=target,
    )
    return m


if __name__ == "__main__":
    m = build()
    results = pyo.SolverFactory("sborm").solve(m)
    pyo.assert_optimal_termination(results)
    print("Strength by zone:", ", ".join(f"{strength():.2f}" for strength in m.strength.values()))
    print(f"Cost {m.cost():.2f}, found in {results.solver.wallclock_time:.1f} s")
    print(m.connected.evaluate())
