"""A small model whose black box counts its runs. Its true probabilities have a closed form."""

import numpy as np
import pyomo.environ as pyo
from scipy import stats

from pyomo_sborm import RandomVector, ReliabilityConstraint, black_box

TARGET = 0.1


def overload(x, v):
    return (v["dead"] + v["live"]) / x**2 - 1


def true_probability(x):
    return stats.norm(15, 5**0.5).sf(x**2)


def build(function=overload, kind=ReliabilityConstraint, target=TARGET, size=2000, name="box", **options):
    """`m.calls` lists the points that the function was given."""
    m, calls = pyo.ConcreteModel(), []

    def counted(x, v):
        calls.append((float(x), *map(float, np.ravel([v["dead"], v["live"]]))))
        return function(x, v)

    m.x = pyo.Var(bounds=(2, 8))
    m.cost = pyo.Objective(expr=m.x)
    m.v = RandomVector({"dead": stats.norm(5, 1), "live": stats.norm(10, 2)}, size=size)
    m.g = pyo.Expression(
        expr=black_box(counted, variables=m.x, random=m.v, name=name, **({"vectorized": False} | options))
    )
    m.safe = kind(limit_states=m.g, target=target)
    m.calls = calls
    return m


def solve(m, **options):
    return pyo.SolverFactory("sborm").solve(m, **options)


def on_samples(m, function=overload):
    """The share of the model's own samples that truly fail, or give NaN."""
    return np.mean(~(function(m.x.value, m.v.to_frame()) <= 0))
