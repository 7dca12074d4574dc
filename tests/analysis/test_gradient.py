import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats

from pyomo_sborm import BufferedReliabilityConstraint, RandomVector, at_least, black_box, explain
from tests.analysis.small_models import capacity, two_members


def differences(m, names):
    derivatives = []
    for component in map(m.find_component, names):
        value, probabilities = component.value, []
        for step in (1e-6, -1e-6):
            component.set_value(value + step)
            probabilities.append(m.safe.evaluate().buffered_probability)
        component.set_value(value)
        derivatives.append((probabilities[0] - probabilities[1]) / 2e-6)
    return derivatives


def voting(weighting=None):
    rng = np.random.default_rng(0)
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1, 2], initialize={0: 1.5, 1: 2, 2: 1.2})
    m.x[2].fix()
    m.scale = pyo.Param(mutable=True, initialize=0.7)
    m.v = RandomVector(rng.normal(size=(4000, 3)), **({weighting: 2 * rng.random(4000)} if weighting else {}))
    m.w = RandomVector({"shared": stats.expon()})
    m.safe = BufferedReliabilityConstraint(
        limit_states={q: m.v[q] + m.scale * m.w["shared"] - m.x[q] ** 2 for q in m.x},
        failure=at_least(2, 0, 1, 2),
        target=0.01,
    )
    return m


def boxed():
    m = two_members()
    response = black_box(lambda x, v: x[1] * v / x[0] ** 2, variables=[m.a, m.factor], random=m.v["q"])
    m.safe.limit_states["a"] = response - 0.8
    m.b = 5
    return m


def two_members_at(design, **options):
    m = two_members(**options)
    m.a, m.b = design
    return m


MODELS = {
    "above the target": lambda: two_members_at((4, 4)),
    "slack": lambda: two_members_at((5.5, 7)),
    "nonlinear": lambda: two_members_at((2.8, 3.5), nonlinear=True),
    "parallel": lambda: two_members_at((2.2, 2), nonlinear=True, cut_sets=[("a", "b")]),
    "voting": voting,
    "weights": lambda: voting("weights"),
    "likelihood ratios": lambda: voting("likelihood_ratios"),
    "black box": boxed,
}


@pytest.mark.parametrize("kind", MODELS)
def test_gradient_matches_finite_differences(kind):
    m = MODELS[kind]()
    gradient = explain(m.safe).gradient
    assert (gradient["derivative"] != 0).sum() >= 3
    assert gradient["derivative"].tolist() == pytest.approx(differences(m, gradient.index), rel=1e-6)


def test_kinds_are_told_apart():
    assert explain(voting().safe).gradient["kind"].to_dict() == {
        "x[0]": "variable",
        "x[1]": "variable",
        "x[2]": "fixed variable",
        "scale": "parameter",
    }


def test_closed_form_for_an_exponential_load():
    m = capacity(size=2**16, sampling="sobol")
    m.x = 5
    row = explain(m.safe).gradient.loc["x"]
    assert row["derivative"] == pytest.approx(-np.exp(1 - 5), rel=0.005)
    assert row["elasticity"] == pytest.approx(-5, rel=0.005)


@pytest.mark.parametrize(("x", "probability"), [(50, 0), (0.5, 1)])
def test_gradient_is_zero_where_the_probability_is_flat(x, probability):
    m = capacity()
    m.x = x
    why = explain(m.safe)
    assert why.evaluation.buffered_probability == probability
    assert why.gradient["derivative"].tolist() == [0]
    assert why.limit_states["share"].tolist() == pytest.approx([1])


def test_an_undefined_derivative_spoils_no_other():
    m = two_members_at((5, 5))
    m.power = pyo.Param(mutable=True, initialize=2)
    m.safe.limit_states["b"] = (m.v["p"] - m.b / 2) ** m.power * m.v["q"] + m.v["q"] - m.b - 4
    derivative = explain(m.safe).gradient["derivative"]
    assert np.isnan(derivative.pop("power"))  # a negative base has no logarithm
    assert derivative.tolist() == pytest.approx(differences(m, derivative.index), rel=1e-6)
