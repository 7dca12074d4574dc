"""What a trial far from the center must not be taken to show."""

import numpy as np
import pyomo.environ as pyo
from pytest import approx
from scipy import optimize

from case_studies.verdicts.judge import RIGHT
from case_studies.verdicts.runs import run
from pyomo_sborm import BufferedReliabilityConstraint, RandomVector


def test_a_far_tangent_does_not_hide_the_way_down():
    judgement = run(20531, method="proximal_bundle", time_limit=None)
    assert judgement.kind == RIGHT, judgement


def test_a_beam_with_stress_in_pascals_sag_in_metres_and_bounds_of_1e9():
    rng = np.random.default_rng(5)
    load, modulus = rng.lognormal(13, 0.2, 400), rng.normal(2e11, 1e10, 400)

    def limit_states(load, modulus, b, h):
        return [24 * load / (b * h**2) - 3e8, 256 * load / (modulus * b * h**3) - 0.01]

    m = pyo.ConcreteModel()
    m.b, m.h = pyo.Var(bounds=(1e-3, 1e9)), pyo.Var(bounds=(1e-3, 1e9))
    m.shape = pyo.Constraint(expr=m.h <= 3 * m.b)
    m.v = RandomVector({"load": load, "modulus": modulus})
    m.cost = pyo.Objective(expr=7850 * m.b * m.h)
    m.safe = BufferedReliabilityConstraint(limit_states=limit_states(*m.v.values(), m.b, m.h), target=0.05)
    pyo.assert_optimal_termination(pyo.SolverFactory("sborm").solve(m))
    height = optimize.brentq(
        lambda h: np.sort(np.max(limit_states(load, modulus, h / 3, h), axis=0))[-20:].mean(), 0.01, 10
    )
    assert m.h.value == approx(height, rel=1e-5)
