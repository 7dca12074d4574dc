"""A halt claims that a design is stationary only if nothing but the problem has stopped the steps."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_sborm import BufferedReliabilityConstraint, RandomVector, black_box
from pyomo_sborm.algorithm.subproblem.subproblem import Subproblem
from pyomo_sborm.algorithm.trust_region import method
from tests.algorithm.nonlinear_cases import LOADS
from tests.algorithm.truth import Case, solve, superquantile

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

NEEDED = superquantile(LOADS["a"], 0.02)
LINEAR = Case(
    [(0, 99)] * 2, lambda x, f: x[0] + 2 * x[1], lambda x, v, f: [v["a"] - sum(x)], LOADS, start=[50, 50]
)
NONLINEAR = replace(LINEAR, limit_states=lambda x, v, f: [v["a"] - x[0] * x[1]])


def is_claimed(case):
    return pyo.check_optimal_termination(pyo.SolverFactory("sborm").solve(case.build(), subsolver="highs"))


@pytest.mark.parametrize("case", [LINEAR, NONLINEAR])
def test_steps_that_all_fail_support_no_claim(case, monkeypatch):
    monkeypatch.setattr(method, "ratio_of", lambda step, trial: -1.0)
    assert not is_claimed(case)


def test_a_master_that_answers_with_a_worse_design_supports_no_claim(monkeypatch):
    def restrict(self, room):
        self.writer.set_bounds(self.local.center.x + 1, self.local.center.x + 1)

    monkeypatch.setattr(Subproblem, "restrict", restrict)
    monkeypatch.setattr(method, "lower_bound", lambda *args: None)
    assert not is_claimed(LINEAR)


def first_descent_starts_with(monkeypatch, spoil):
    spoiled, create = [], method.TrustRegion.__init__

    def spoiling(self, *args, **options):
        create(self, *args, **options)
        spoiled.append(spoiled or spoil(self))

    monkeypatch.setattr(method.TrustRegion, "__init__", spoiling)


def test_a_radius_from_earlier_centers_does_not_hide_a_gentle_slope(monkeypatch):
    first_descent_starts_with(monkeypatch, lambda rule: setattr(rule, "radius", 1e-6))
    m = replace(NONLINEAR, bounds=[(0, 99), (50, 99)], cost=lambda x, f: 1e-3 * x[0] + x[1]).build()
    solve(m, subsolver="highs")
    assert m.x[0].value == pytest.approx(NEEDED / 50, rel=1e-2)


def test_curvature_from_stale_multipliers_does_not_hide_a_slope(monkeypatch):
    first_descent_starts_with(monkeypatch, lambda rule: rule._builder._multipliers.fill(1e12))
    case = replace(NONLINEAR, limit_states=lambda x, v, f: [v["a"] - f.sqrt(x[0]) - f.sqrt(x[1])])
    m = replace(case, bounds=[(0.1, 99)] * 2, samples={"a": LOADS["a"][:50]}).build()
    solve(m, subsolver="highs")
    assert m.cost() == pytest.approx(superquantile(LOADS["a"][:50], 0.02) ** 2 * 2 / 3, rel=1e-5)


def test_a_feasible_set_that_is_narrower_than_the_margin_is_not_called_infeasible():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 99))
    m.cost = pyo.Objective(expr=m.x)
    m.v = RandomVector({"low": np.linspace(1, 4, 50), "high": np.linspace(4 + 1e-9, 9, 50)})
    m.above = BufferedReliabilityConstraint(limit_states=m.v["low"] <= m.x, target=0.01)
    m.below = BufferedReliabilityConstraint(limit_states=m.x <= m.v["high"], target=0.01)
    solve(m)
    assert 4 <= m.x.value <= 4 + 1e-9


def test_sums_of_rounded_outputs_end_with_a_claim_near_the_optimum():
    def sag(x, v):
        return np.round(v[0] / x[0], 3) + np.round(v[0] / x[1], 3) - 2

    for price in (2, 3, 4, 5, 6, 9):
        m = replace(LINEAR, bounds=[(1, 50)] * 2, start=[4, 4]).build()
        m.cost.set_value(m.x[0] + price * m.x[1])
        m.safe.limit_states[0] = black_box(sag, variables=list(m.x.values()), random=[m.v["a"]])
        solve(m)
        assert m.cost() == pytest.approx(NEEDED * (1 + price**0.5) ** 2 / 2, rel=2e-3)
