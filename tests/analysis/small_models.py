import numpy as np
import pyomo.environ as pyo
from scipy import stats

from pyomo_sborm import BufferedReliabilityConstraint, RandomVector


def solve(m, **options):
    results = pyo.SolverFactory("sborm").solve(m, **options)
    pyo.assert_optimal_termination(results)
    return results


def superquantile(values, target):
    """By its definition as a minimum over the thresholds."""
    worst = np.sort(values)[::-1][: int(target * len(values)) + 2]
    return np.min(worst + (np.cumsum(worst) - worst * np.arange(1, len(worst) + 1)) / (target * len(values)))


def capacity(source=None, target=0.05, upper=50, **vector):
    """The cheapest capacity is the load's superquantile."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, upper), initialize=1)
    m.cost = pyo.Objective(expr=m.x)
    m.v = RandomVector({"load": stats.expon()} if source is None else source, **vector)
    m.safe = BufferedReliabilityConstraint(limit_states=m.v["load"] - m.x, target=target)
    return m


def two_members(nonlinear=False, target=0.05, size=8_010, cut_sets=None):
    m = pyo.ConcreteModel()
    m.a = pyo.Var(bounds=(0.5, 8), initialize=3)
    m.b = pyo.Var(bounds=(0.5, 8), initialize=3)
    m.factor = pyo.Param(mutable=True, initialize=1.5)
    m.cost = pyo.Objective(expr=2 * m.a + m.b)
    m.v = RandomVector({"p": stats.norm(2, 0.5), "q": stats.gamma(2), "r": stats.norm(1, 0.05)}, size=size)
    a, b = (m.a**1.5 * m.v["r"], pyo.exp(m.b / 2)) if nonlinear else (m.a * m.v["r"], m.b + 0.3 * m.a)
    m.safe = BufferedReliabilityConstraint(
        limit_states={"a": m.factor * m.v["p"] - a, "b": m.v["q"] - b}, cut_sets=cut_sets, target=target
    )
    return m
