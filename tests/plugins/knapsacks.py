"""Knapsacks with several limits, of which one is uncertain. Large ones defeat every solver for minutes."""

import numpy as np
import pyomo.environ as pyo
from scipy import optimize

from pyomo_sborm import BufferedReliabilityConstraint, RandomVector
from tests.plugins.models import superquantile

TARGET = 0.25
LOSS = np.random.default_rng(3).gamma(2, 100, 400)


def data(items, limits, seed=0):
    rng = np.random.default_rng(seed)
    weights = rng.integers(1, 1000, (limits, items)).astype(float)
    return weights, weights.sum(1) / 2, weights.mean(0) + 500 * rng.random(items)


def knapsack(items, limits, seed=0, kind=BufferedReliabilityConstraint):
    weights, room, worth = data(items, limits, seed)
    m = pyo.ConcreteModel()
    m.take = pyo.Var(range(items), domain=pyo.Binary)
    used = [sum(row[i] * m.take[i] for i in m.take) for row in weights]
    m.fits = pyo.Constraint(range(1, limits), rule=lambda m, k: used[k] <= room[k])
    m.worth = pyo.Objective(expr=sum(worth[i] * m.take[i] for i in m.take), sense=pyo.maximize)
    m.v = RandomVector({"loss": LOSS})
    m.safe = kind(limit_states=used[0] + m.v["loss"] - room[0], target=TARGET)
    return m


def best_worth(items, limits, seed=0, is_relaxed=False):
    weights, room, worth = data(items, limits, seed)
    room[0] -= superquantile(LOSS, TARGET)
    rows = optimize.LinearConstraint(weights, ub=room)
    options = {"mip_rel_gap": 0}
    return -optimize.milp(
        -worth, constraints=rows, integrality=int(not is_relaxed), bounds=(0, 1), options=options
    ).fun


def fits(m, items, limits, seed=0):
    weights, room, _ = data(items, limits, seed)
    x = np.array([take.value for take in m.take.values()])
    room[0] -= superquantile(LOSS, TARGET)
    return set(x) <= {0, 1} and (weights @ x <= room).all()
