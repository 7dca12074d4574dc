"""Black boxes that round, against the closed form of min sum of w[i] x[i] with sum of load / x[i]^p <= 2."""

import numpy as np
import pyomo.environ as pyo
from pytest import approx

from pyomo_sborm import BufferedReliabilityConstraint, RandomVector, black_box

LOADS = np.random.default_rng(1).lognormal(2, 0.2, 500)


def solved(count, power, start, input_decimals=15, output_decimals=15):
    """The ending, and the cost over the least."""

    def stresses(x, load):
        return np.round(load / np.round(x, input_decimals)[:, None] ** power, output_decimals)

    prices, m = np.arange(1.0, count + 1) ** 2, pyo.ConcreteModel()
    m.x, m.v = pyo.Var(range(count), bounds=(1, 400), initialize=start), RandomVector({"load": LOADS})
    m.cost = pyo.Objective(expr=sum(price * x for price, x in zip(prices, m.x.values())))
    parts = black_box(stresses, variables=list(m.x.values()), random=m.v["load"], outputs=count)
    m.safe = BufferedReliabilityConstraint(limit_states=sum(parts.values()) - 2, target=0.1)
    ending = str(pyo.SolverFactory("sborm").solve(m).solver.termination_condition)
    best = prices ** (-1 / (power + 1))
    best *= (np.sort(LOADS)[-50:].mean() * (best**-power).sum() / 2) ** (1 / power)
    return ending, m.cost() / (prices @ best)


def test_a_violation_within_one_tread_is_mended():
    assert solved(1, 3, 30, input_decimals=4) == ("locallyOptimal", approx(1, abs=2e-4))


def test_rounded_results_end_within_their_rounding():
    assert solved(2, 1, 60, output_decimals=3) == ("locallyOptimal", approx(1, abs=1e-3))


def test_no_claim_is_made_where_the_noise_hides_much_of_the_cost():
    ending, ratio = solved(3, 2, 3, output_decimals=1)
    assert ending == "minStepLength" or ratio < 1.01
