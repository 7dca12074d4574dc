"""An AC optimal power flow in polar form on an invented grid, with wind that the plants balance."""

import numpy as np
import pyomo.environ as pyo

from case_studies.power_flow import lines_between
from pyomo_sborm import BufferedReliabilityConstraint, RandomVector

TARGET = 0.05


def ac_power_flow(buses=14, size=2000, seed=0, has_flow_variables=True):
    """The wind spreads as in the DC
    approximation."""
    rng = np.random.default_rng(seed)
    places = rng.random((buses, 2))
    lines = lines_between(places)
    admittances = np.array(
        [1 / complex(0.25, 1) / (0.04 + 0.2 * np.hypot(*places[i] - places[j])) for i, j in lines]
    )
    incidence = np.array([np.eye(buses)[i] - np.eye(buses)[j] for i, j in lines])
    weighted = -admittances.imag[:, None] * incidence
    factors = (weighted @ np.linalg.pinv(incidence.T @ weighted)).round(6)
    plants, farms = (part.tolist() for part in np.split(rng.permutation(buses)[: buses // 3 + 4], [-3]))
    loads, prices = rng.uniform(0.1, 0.3, buses), rng.uniform(15, 45, buses)
    capacity = 1.8 * loads.sum() / len(plants)
    ratings = 1.2 * np.abs(factors[:, plants].mean(axis=1) * loads.sum() - factors @ loads) + 0.15

    m = pyo.ConcreteModel()
    m.voltage = pyo.Var(range(buses), bounds=(0.94, 1.06), initialize=1)
    m.angle = pyo.Var(range(buses), bounds=(-1, 1), initialize=0)
    m.angle[0].fix(0)
    m.power, m.share = pyo.Var(plants, bounds=(0, capacity)), pyo.Var(plants, bounds=(0, 1))
    m.reactive = pyo.Var(plants, bounds=(-capacity, capacity))
    m.cost = pyo.Objective(expr=sum(prices[i] * m.power[i] + 4 * m.power[i] ** 2 for i in plants))
    m.rows = pyo.ConstraintList()
    m.rows.add(sum(m.share.values()) == 1)

    def sent(i, j, y):
        both, apart = m.voltage[i] * m.voltage[j], m.angle[i] - m.angle[j]
        along, across = m.voltage[i] ** 2 - both * pyo.cos(apart), both * pyo.sin(apart)
        return y.real * along - y.imag * across, -y.imag * along - y.real * across

    both_ways = [(*ends, y) for (i, j), y in zip(lines, admittances.tolist()) for ends in ((i, j), (j, i))]
    for bus in range(buses):
        active, reactive = map(sum, zip(*(sent(*line) for line in both_ways if line[0] == bus)))
        m.rows.add(active == (m.power[bus] if bus in plants else 0) - loads[bus])
        m.rows.add(reactive == (m.reactive[bus] if bus in plants else 0) - 0.3 * loads[bus])
    flows = [sent(*line)[0] for line in both_ways[::2]]
    if has_flow_variables:
        m.flow = pyo.Var(range(len(lines)), initialize=0)
        for variable, flow in zip(m.flow.values(), flows):
            m.rows.add(variable == flow)
        flows = list(m.flow.values())

    def limit_states(wind):
        surplus, states = wind[0] + wind[1] + wind[2], []
        for flow, row, rating in zip(flows, factors.tolist(), ratings.tolist()):
            direct = sum(row[bus] * wind[k] for k, bus in enumerate(farms))
            flow = flow + direct - surplus * sum(row[i] * m.share[i] for i in plants)
            states += [flow - rating, -flow - rating]
        for i in plants:
            states += [m.power[i] - surplus * m.share[i] - capacity, surplus * m.share[i] - m.power[i]]
        return states

    winds = rng.normal(0, 0.05, (size, 3))
    m.wind = RandomVector(winds)
    m.safe = BufferedReliabilityConstraint(limit_states=limit_states(m.wind), target=TARGET)
    return m
