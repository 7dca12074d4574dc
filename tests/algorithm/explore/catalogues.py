"""Structures whose members come from catalogues."""

import numpy as np
import pyomo.environ as pyo

from pyomo_sborm import BufferedReliabilityConstraint, RandomVector, black_box

TARGET = 0.05


def sized(sizes, prices, form):
    """Areas that are picked by binaries, or are a whole multiple of the least size."""
    m, bars = pyo.ConcreteModel(), range(len(prices))
    m.area = pyo.Var(bars, bounds=(sizes[0], sizes[-1]))
    if form == "picked":
        m.pick = pyo.Var(bars, range(len(sizes)), domain=pyo.Binary)
        m.one = pyo.Constraint(bars, rule=lambda m, i: sum(m.pick[i, :]) == 1)
        m.size = pyo.Constraint(
            bars, rule=lambda m, i: m.area[i] == sum(a * m.pick[i, k] for k, a in enumerate(sizes))
        )
    else:
        m.count = pyo.Var(bars, bounds=(1, len(sizes)), domain=pyo.Integers)
        m.size = pyo.Constraint(bars, rule=lambda m, i: m.area[i] == sizes[0] * m.count[i])
    m.cost = pyo.Objective(expr=sum(price * m.area[i] for i, price in enumerate(prices)))
    return m


def sagging(sizes, prices, flexibilities, loads, form="picked", is_boxed=False):
    """The sag, load * sum of flexibility / area, is at most one."""
    m = sized(sizes, prices, form)
    m.v = RandomVector({"p": loads})

    def excess(areas, load):
        return load * sum(f / area for f, area in zip(flexibilities, areas)) - 1

    areas = list(m.area.values())
    state = black_box(excess, variables=areas, random=m.v["p"]) if is_boxed else excess(areas, m.v["p"])
    m.safe = BufferedReliabilityConstraint(limit_states=state, target=TARGET)
    return m


def ten_bar_truss(sizes, form, size=2000):
    """The indeterminate cantilever truss, with limits on each stress and on the tip's deflection."""
    nodes = np.array([(2, 1), (2, 0), (1, 1), (1, 0), (0, 1), (0, 0)]) * 360.0
    bars = [(4, 2), (2, 0), (5, 3), (3, 1), (2, 3), (0, 1), (4, 3), (5, 2), (2, 1), (3, 0)]
    lengths, strains = np.zeros(10), np.zeros((10, 6, 2))
    for bar, (i, j) in enumerate(bars):
        lengths[bar] = np.linalg.norm(nodes[j] - nodes[i])
        strains[bar, j] = (nodes[j] - nodes[i]) / lengths[bar] ** 2
        strains[bar, i] = -strains[bar, j]
    strains = strains[:, :4].reshape(10, 8)

    def excesses(areas, loads):
        stiffness = 1e4 * strains.T * (areas * lengths) @ strains
        moves = -np.linalg.inv(stiffness)[:, [3, 7]] @ loads
        return np.vstack([np.abs(1e4 * strains @ moves) / 25 - 1, -moves[3] / 3 - 1])

    m = sized(sizes, 0.1 * lengths, form)
    m.v = RandomVector(np.random.default_rng(0).normal(100, 10, (size, 2)))
    states = black_box(excesses, variables=list(m.area.values()), random=[m.v[0], m.v[1]], outputs=11)
    m.safe = BufferedReliabilityConstraint(limit_states=list(states.values()), target=TARGET)
    return m
