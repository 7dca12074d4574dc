"""Small models, and their answers in plain NumPy."""

import io

import numpy as np
import pyomo.environ as pyo
from pyomo.common.fileutils import Executable, ExecutableData
from pyomo.version import version_info

from pyomo_sborm import BufferedReliabilityConstraint, RandomVector

LOADS = np.random.default_rng(7).normal([10, 6], [2, 3], (1000, 2))
A, B = LOADS.T


def superquantile(values, target, weights=None):
    """Rockafellar and Uryasev's minimum, which one of the values attains."""
    weights = np.full(len(values), 1 / len(values)) if weights is None else weights
    order = np.argsort(values)[::-1]
    values, weights = values[order], weights[order]
    return float((values + (np.cumsum(weights * values) - np.cumsum(weights) * values) / target).min())


def loaded_model():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 40))
    m.y = pyo.Var(bounds=(0, 40))
    m.v = RandomVector({"a": A, "b": B})
    m.cost = pyo.Objective(expr=2 * m.x + m.y)
    return m


def capacity_model(target=0.1):
    """The optimum has y = 3 and x = superquantile(A) - 3."""
    m = loaded_model()
    m.cap = pyo.Param(initialize=3, mutable=True)
    m.target = pyo.Param(initialize=target, mutable=True)
    m.limit = pyo.Constraint(expr=m.y <= m.cap)
    m.safe = BufferedReliabilityConstraint(limit_states={"g": m.v["a"] - m.x - m.y}, target=m.target)
    return m


def capacity_cost(target=0.1, cap=3):
    return 2 * superquantile(A, target) - cap


def disc_model():
    """The same with y squared at most 9, as a nonlinear row."""
    m = capacity_model()
    m.limit.set_value(m.y**2 <= m.cap**2)
    return m


def nonlinear_model():
    m = loaded_model()
    m.x.setlb(1)
    m.y.setlb(1)
    m.safe = BufferedReliabilityConstraint(
        limit_states={1: m.v["a"] - m.x * m.y, 2: m.v["b"] - m.x**2}, target=0.1
    )
    return m


def ipopt_object(factory, name, path):
    if version_info[:3] > (6, 9, 2) or (factory is pyo.SolverFactory and name == "ipopt"):
        return factory(name, executable=path)
    executable = ExecutableData(Executable, "ipopt")  # Pyomo 6.9.2 fails on a plain path
    executable.set_path(path)
    solver = factory(name)
    solver.config.get("executable").set_domain(None)
    solver.config.executable = executable
    return solver


def solve(model, **options):
    results = pyo.SolverFactory("sborm").solve(model, **options)
    pyo.assert_optimal_termination(results)
    return results


def snapshot(model):
    """Every component with its values, bounds, domains and activity."""
    stream = io.StringIO()
    model.pprint(ostream=stream)
    return stream.getvalue()
