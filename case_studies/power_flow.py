"""Dispatch on a power grid with wind, in the DC approximation. The data are invented.

Each plant has a set point, and takes a share of the wind's forecast error (Bienstock, Chertkov and Harnett
2014). The grid fails if any line is overloaded or any plant leaves its range: a series system with hundreds
of limit states.
"""

from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo

from pyomo_sborm import BufferedReliabilityConstraint, RandomVector

TARGET = 0.05


class Grid(NamedTuple):
    """In MW. The flow on each line is `from_plants @ power + from_farms @ wind - from_loads`."""

    from_plants: np.ndarray
    from_farms: np.ndarray
    from_loads: np.ndarray
    ratings: np.ndarray
    capacities: np.ndarray
    prices: np.ndarray
    demand: float
    #: Samples of each farm's forecast error.
    wind: np.ndarray


def lines_between(places: np.ndarray) -> list[tuple[int, int]]:
    """Each bus joins the nearest that was built before it, and two in three join the second nearest too."""
    lines = []
    for bus in range(1, len(places)):
        nearest = np.argsort(np.linalg.norm(places[:bus] - places[bus], axis=1))
        lines += [(int(other), bus) for other in nearest[: 2 if bus % 3 else 1]]
    return lines


def invented_grid(buses: int = 118, farms: int = 10, size: int = 10_000, seed: int = 0) -> Grid:
    rng = np.random.default_rng(seed)
    places = rng.random((buses, 2))
    starts, ends = np.array(lines_between(places)).T
    incidence = np.eye(buses)[starts] - np.eye(buses)[ends]
    weighted = incidence / (0.02 + np.linalg.norm(places[starts] - places[ends], axis=1))[:, None]
    # The flows of one MW that enters at each bus and leaves at the first.
    factors = np.zeros_like(incidence)
    factors[:, 1:] = np.linalg.solve(incidence[:, 1:].T @ weighted[:, 1:], weighted[:, 1:].T).T
    factors = factors.round(8)

    plant_buses, farm_buses = np.split(rng.permutation(buses)[: buses // 6 + farms], [buses // 6])
    loads, capacities = rng.gamma(4, 9, buses), rng.uniform(1, 3, len(plant_buses))
    capacities *= 1.7 * loads.sum() / capacities.sum()
    # Nearby farms err together.
    apart = np.linalg.norm(places[farm_buses, None] - places[farm_buses], axis=2)
    wind = rng.multivariate_normal(np.zeros(farms), 12**2 * np.exp(-apart / 0.2), size, method="cholesky")
    # The lines were built for a dispatch that loads all plants alike.
    from_plants, from_farms = factors[:, plant_buses], factors[:, farm_buses]
    usual = from_plants @ capacities / 1.7 - factors @ loads
    swings = (from_farms - (from_plants @ capacities / capacities.sum())[:, None]) @ wind[:1000].T
    ratings = 1.2 * np.abs(usual) + 3.5 * swings.std(axis=1) + 30
    prices = rng.uniform(15, 60, len(plant_buses))
    return Grid(from_plants, from_farms, factors @ loads, ratings, capacities, prices, loads.sum(), wind)


def build(grid: Grid) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("power flow")
    m.plants, m.lines = pyo.RangeSet(0, len(grid.prices) - 1), pyo.RangeSet(0, len(grid.ratings) - 1)
    m.power = pyo.Var(m.plants, bounds=lambda m, plant: (0, grid.capacities[plant]))
    m.share = pyo.Var(m.plants, bounds=(0, 1))
    # With a variable for each line's flow, and for the plants' relief of it, the limit states stay short.
    m.flow, m.relief = pyo.Var(m.lines), pyo.Var(m.lines)

    def total(factors, terms):
        return sum(factor * terms[k] for k, factor in enumerate(factors.tolist()) if factor)

    m.cost = pyo.Objective(expr=total(grid.prices, m.power))
    m.balance = pyo.Constraint(expr=sum(m.power.values()) == grid.demand)
    m.shared_out = pyo.Constraint(expr=sum(m.share.values()) == 1)

    @m.Constraint(m.lines)
    def planned(m, line):
        return m.flow[line] == total(grid.from_plants[line], m.power) - grid.from_loads[line]

    @m.Constraint(m.lines)
    def relieved(m, line):
        return m.relief[line] == total(grid.from_plants[line], m.share)

    m.wind = RandomVector(grid.wind)
    surplus = sum(m.wind[farm] for farm in m.wind)
    ranges = {}
    for line, rating in enumerate(grid.ratings.tolist()):
        flow = m.flow[line] + total(grid.from_farms[line], m.wind) - m.relief[line] * surplus
        ranges["line", line] = pyo.inequality(-rating, flow, rating)
    for plant, capacity in enumerate(grid.capacities.tolist()):
        ranges["plant", plant] = pyo.inequality(0, m.power[plant] - m.share[plant] * surplus, capacity)
    m.secure = BufferedReliabilityConstraint(limit_states=ranges, target=TARGET)
    return m


if __name__ == "__main__":
    m = build(invented_grid())
    pyo.assert_optimal_termination(pyo.SolverFactory("sborm").solve(m))
    balancing = sum(share() > 1e-6 for share in m.share.values())
    print(f"Cost {m.cost():,.0f}; {balancing} of {len(m.plants)} plants balance the wind")
    print(m.secure.evaluate())
