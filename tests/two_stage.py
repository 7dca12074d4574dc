"""Small models with recourse, whose optima have closed forms."""

import numpy as np
import pyomo.environ as pyo

from pyomo_sborm import BufferedReliabilityConstraint, RandomVector, Recourse

DEMANDS = np.random.default_rng(0).lognormal(0, 0.3, (2, 400))


def shop(demands=(10.0, 20.0, 30.0, 40.0, 50.0), bounds=(0, 100), **options):
    """The optimum is max(0, demand - stock)."""
    m = pyo.ConcreteModel()
    m.stock = pyo.Var(bounds=bounds, initialize=25, domain=options.pop("domain", pyo.Reals))
    m.v = RandomVector({"demand": list(demands) if np.iterable(demands) else demands}, **options)
    m.op = Recourse()
    m.op.short = pyo.Var(bounds=(0, None))
    m.op.served = pyo.Constraint(expr=m.stock + m.op.short >= m.v["demand"])
    m.op.cost = pyo.Objective(expr=m.op.short)
    m.cost = pyo.Objective(expr=m.stock)
    return m


def two_towns(unit=1.0, price=1.0, demands=DEMANDS):
    """Each town has a well, and a pipe joins them. The second town's quantities are 1,000 times the unit."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(["a", "b", "pipe"], bounds=(0, 5), initialize=1.1)
    m.v = RandomVector({"a": unit * demands[0], "b": 1000 * unit * demands[1]})
    m.op = op = Recourse()
    op.pumped = pyo.Var(["a", "b"], bounds=lambda _, town: (0, unit * m.x[town]))
    op.flow = pyo.Var(bounds=(-unit * m.x["pipe"], unit * m.x["pipe"]))
    op.short = pyo.Var(["a", "b"], domain=pyo.NonNegativeReals)
    op.a = pyo.Constraint(expr=op.pumped["a"] - op.flow + op.short["a"] == m.v["a"])
    op.b = pyo.Constraint(expr=1000 * (op.pumped["b"] + op.flow) + op.short["b"] == m.v["b"])
    op.cost = pyo.Objective(expr=price * (op.short["a"] + op.short["b"] / 1000))
    m.cost = pyo.Objective(expr=m.x["a"] + 1.1 * m.x["b"] + 0.2 * m.x["pipe"])
    return m


def cuts(x, a, b):
    """What the towns lack is the largest of these and zero: the minimum cuts."""
    return [a - x["a"] - x["pipe"], b - x["b"] - x["pipe"], a + b - x["a"] - x["b"]]


def lacking(m, demands=DEMANDS):
    return np.maximum(0, np.max(cuts(m.x.extract_values(), *demands), axis=0))


def cost_with_a_rare_vertex(**options):
    """One sample of 3,000 lacks water in a way of its own."""
    demands = np.random.default_rng(1).uniform(0.9, 1.1, (2, 3000))
    demands[:, 2777] = 4, 0
    m = two_towns(demands=demands)
    m.safe = BufferedReliabilityConstraint(limit_states=m.op.optimum <= 0.01, target=0.01)
    assert ending(solve(m, **options)) == "optimal"
    assert 0.01 - 1e-6 < np.sort(lacking(m, demands))[-30:].mean() <= 0.01
    return m.cost()


def solve(m, **options):
    return pyo.SolverFactory("sborm").solve(m, **options)


def ending(results):
    return results.solver.termination_condition.value
