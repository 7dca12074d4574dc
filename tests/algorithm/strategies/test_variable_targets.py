"""Targets that are variables, against closed forms and brute force."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import optimize, stats

import pyomo_sborm as sborm
from pyomo_sborm import BufferedReliabilityConstraint, ModelingError, RandomVector, ReliabilityConstraint

SIZE = 20_000
LEVELS = (np.random.default_rng(0).permutation(SIZE) + 0.5) / SIZE
both = pytest.mark.parametrize("kind", [BufferedReliabilityConstraint, ReliabilityConstraint])


def capacity_for(kind, probability):
    """Against a standard normal load."""
    beta = stats.norm.isf(probability)
    return beta if kind is ReliabilityConstraint else stats.norm.pdf(beta) / probability


def model(kind, loads=None, unit=1, bounds=(1e-6, 0.5), **arguments):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 100))
    m.p = pyo.Var(bounds=bounds)
    m.v = RandomVector({"load": stats.norm.ppf(LEVELS) if loads is None else loads}, **arguments)
    m.safe = kind(limit_states=unit * (m.v["load"] - m.x), target=m.p)
    m.cost = pyo.Objective(expr=m.x + 30 * m.p)
    return m


def solve(m, expected="locallyOptimal", **options):
    results = pyo.SolverFactory("sborm").solve(m, **options)
    assert results.solver.termination_condition.value == expected, results.solver.message
    if expected != "infeasible":
        assert all(safe.evaluate().meets_target for safe in m.safe.values())
        assert results.problem.upper_bound == pytest.approx(pyo.value(m.cost), rel=1e-12)
        assert results.problem.lower_bound == -math.inf
    return results


@both
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_priced_probability(kind, unit):
    m = model(kind, unit=unit)
    solve(m)
    best = optimize.minimize_scalar(
        lambda p: capacity_for(kind, p) + 30 * p, bounds=(1e-4, 0.5), options={"xatol": 1e-9}
    )
    assert m.p.value == pytest.approx(best.x, rel=0.03)
    assert pyo.value(m.cost) == pytest.approx(best.fun, rel=1e-3)


@both
def test_the_least_probability_under_a_budget(kind):
    m = model(kind)
    m.cost.set_value(m.p)
    m.budget = pyo.Constraint(expr=2 * m.x <= 2 * capacity_for(kind, 0.01))
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve(m)
    assert m.p.value == pytest.approx(0.01, rel=5e-3)
    assert m.dual[m.budget] == pytest.approx(
        1e-5 / (capacity_for(kind, 0.01001) - capacity_for(kind, 0.01)) / 2, rel=0.05
    )


@both
def test_a_risk_budget_is_shared_out(kind):
    """With exponential loads, each share is in proportion to the scale of its load."""
    m, scales = pyo.ConcreteModel(), {0: 1, 1: 3, 2: 6}
    m.x, m.p = pyo.Var(scales, bounds=(0, None)), pyo.Var(scales, bounds=(1e-5, 0.9))
    m.v = RandomVector({"load": stats.expon.ppf(LEVELS)})
    m.safe = kind(scales, limit_states=lambda m, k: scales[k] * m.v["load"] - m.x[k], target=m.p)
    m.risk = pyo.Constraint(expr=sum(m.p.values()) <= 0.1)
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    solve(m)
    assert [p.value for p in m.p.values()] == pytest.approx([0.01, 0.03, 0.06], rel=0.02)
    assert m.risk.uslack() > -1e-8


@both
@pytest.mark.parametrize("price", [8, 30, 200])
def test_whole_units_against_brute_force(kind, price):
    m = model(kind, stats.lognorm(0.6).ppf(LEVELS[:4000]))
    m.x.domain = pyo.Integers
    m.cost.set_value(m.x + price * m.p)
    costs = []
    for x in range(1, 15):
        m.x.value = x
        probability = m.safe.evaluate().probability
        costs.append(x + price * max(probability, 1e-6) if probability <= 0.5 else math.inf)
    solve(m)
    assert pyo.value(m.cost) == pytest.approx(min(costs))


@both
def test_a_budget_that_allows_no_target_is_infeasible(kind):
    m = model(kind, bounds=(1e-4, 0.01))
    m.x.setub(1)
    assert "above its target of 0.01" in solve(m, "infeasible").solver.message
    assert m.p.value is None


@both
def test_a_probability_that_the_samples_cannot_show_is_warned_of(kind):
    m = model(kind)
    m.cost.set_value(m.x + 1e7 * m.p)
    with pytest.warns(sborm.SmallSampleWarning, match="the target 1e-06"):
        solve(m)
    assert m.x.value == pytest.approx(stats.norm.ppf(LEVELS.max()), rel=1e-4)


@both
def test_with_an_expectation_and_several_starts(kind):
    m = model(kind, stats.norm.ppf(LEVELS[:4000]))
    m.cost.set_value(m.x + 10 * m.p + 20 * sborm.expectation(sborm.maximum(0, m.v["load"] - m.x)))
    solve(m, starts=2)
    found, costs = pyo.value(m.cost), []
    for x in np.linspace(1.5, 3, 60):
        m.x.value = x
        m.p.value = m.safe.evaluate().probability
        costs.append(pyo.value(m.cost))
    assert found == pytest.approx(min(costs), rel=3e-3)


def test_only_the_first_round_starts_from_the_buffered_design(capsys):
    history = solve(model(ReliabilityConstraint), tee=True).extra_info.history
    assert (history.action == "start").sum() == 1 < (history.action == "count").sum()
    assert "conventional target is a variable" in capsys.readouterr().out


def test_a_start_at_a_target_that_is_out_of_reach():
    m = model(BufferedReliabilityConstraint, np.repeat([0.0, 1, 2, 10], 250) + 1e-13 * LEVELS[:1000])
    m.x.setub(8)
    m.p.value = 1e-6
    m.cost.set_value(m.p)
    solve(m)
    assert m.p.value == pytest.approx(1 / 3, rel=1e-4)  # 10 and a third as many of 2 have the mean 8


def test_a_fixed_variable_is_a_number():
    m = model(BufferedReliabilityConstraint)
    m.p.fix(0.05)
    assert pyo.SolverFactory("sborm").solve(m).solver.termination_condition.value == "optimal"
    assert m.x.value == pytest.approx(capacity_for(BufferedReliabilityConstraint, 0.05), rel=1e-4)


def test_the_lower_bound_sizes_a_vector():
    m = model(BufferedReliabilityConstraint, stats.norm(), bounds=(0.01, 0.5))
    m.x.value, m.p.value = 1, 0.3
    assert m.safe.evaluate().size == 39_600
    m.p.setlb(1e-9)
    with pytest.raises(ModelingError, match="Give RandomVector 'v' a size="):
        solve(m)


@both
@pytest.mark.parametrize("bounds", [(None, None), (0, 0.5), (0.1, 1), (0.5, 0.1)])
def test_the_bounds_must_be_probabilities(kind, bounds):
    with pytest.raises(ModelingError, match="The target of 'safe' is the variable 'p'"):
        model(kind, bounds=bounds)


@pytest.mark.parametrize(
    "use",
    [
        lambda m: solve(m, confidence=0.95),
        lambda m: solve(m, method="proximal_bundle"),
        lambda m: pyo.TransformationFactory("sborm.linearize").apply_to(m),
        lambda m: pyo.TransformationFactory("sborm.extensive_form").apply_to(m),
        lambda m: sborm.frontier(m, [0.1]),
        lambda m: (m.safe.target.set_value(1 - m.p), solve(m)),
        lambda m: (m.safe.limit_states["g"].set_value(m.v["load"] - m.x - m.p), solve(m)),
    ],
)
def test_what_cannot_take_a_variable_target_says_so(use):
    with pytest.raises(ModelingError, match=r"The target of 'safe' is .*variable"):
        use(model(BufferedReliabilityConstraint, stats.norm.ppf(LEVELS[:100])))
