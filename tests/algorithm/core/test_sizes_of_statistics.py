"""Variables whose sizes the start does not show."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import optimize

from pyomo_sborm import BufferedReliabilityConstraint, RandomVector, expectation, maximum

DEMAND = np.random.default_rng(0).gamma(9, 1, 2000)


def solve(m):
    assert pyo.SolverFactory("sborm").solve(m).solver.termination_condition.value == "locallyOptimal"


def test_a_shortage_that_is_zero_at_the_start():
    m = pyo.ConcreteModel()
    m.x, m.v = pyo.Var(bounds=(0, None), initialize=1e4), RandomVector({"d": DEMAND})
    m.cost = pyo.Objective(expr=m.x + 5 * expectation(maximum(0, m.v["d"] - m.x) ** 1.1))
    solve(m)
    best = optimize.minimize_scalar(lambda x: x + 5 * np.mean((DEMAND - x).clip(0) ** 1.1), bounds=(0, 30))
    assert pyo.value(m.cost) == pytest.approx(best.fun, rel=1e-5)


def test_a_target_that_is_met_only_far_from_a_start_of_one():
    m = pyo.ConcreteModel()
    m.x, m.v = pyo.Var(bounds=(0, None)), RandomVector({"d": DEMAND})
    m.cost = pyo.Objective(expr=m.x)
    m.safe = BufferedReliabilityConstraint(limit_states=pyo.exp((m.v["d"] - m.x / 1e4) / 5) - 1, target=0.5)
    solve(m)
    assert m.x.value == pytest.approx(5e4 * np.log(np.exp(np.sort(DEMAND)[1000:] / 5).mean()), rel=1e-5)
