import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import optimize, stats

from pyomo_sborm import BufferedReliabilityConstraint, RandomVector, black_box, explain, gumbel, lognormal

MEANS, STDS, SLOPES = np.array([10.0, 4e6, -3]), np.array([2.0, 5e5, 0.1]), np.array([1.0, -2e-6, 15])
NORMALS = {name: stats.norm(mean, std) for name, mean, std in zip("abc", MEANS, STDS)}
STANDARD = dict.fromkeys("abc", stats.norm())
CORRELATION = np.array([[1, 0.5, -0.3], [0.5, 1, 0.2], [-0.3, 0.2, 1]])


def explained(source, limit_states, cut_sets=None, **vector):
    m = pyo.ConcreteModel()
    m.v = RandomVector(source, **vector)
    m.safe = BufferedReliabilityConstraint(limit_states=limit_states(m.v), cut_sets=cut_sets, target=0.05)
    return explain(m.safe)


def column(why, name):
    return why.failure_point[name].sort_index().to_numpy()


def plane(beta, correlation):
    """A linear limit state with this index, its design point and its sensitivity factors."""
    covariance = correlation * np.outer(STDS, STDS)
    std = np.sqrt(SLOPES @ covariance @ SLOPES)
    limit = SLOPES @ MEANS + beta * std
    return (
        lambda v: sum(slope * v[name] for slope, name in zip(SLOPES, "abc")) - limit,
        MEANS + beta * covariance @ SLOPES / std,
        SLOPES * STDS / np.linalg.norm(SLOPES * STDS),
    )


@pytest.mark.parametrize("beta", [0.5, 3, 7])
@pytest.mark.parametrize("correlation", [np.eye(3), CORRELATION, np.ones((3, 3))])
def test_linear_normal_limit_states_match_the_closed_form(beta, correlation):
    limit_state, point, alpha = plane(beta, correlation)
    why = explained(NORMALS, limit_state, correlation=correlation)
    assert why.failure_distance == pytest.approx(beta)
    assert column(why, "value") == pytest.approx(point)
    assert column(why, "score") == pytest.approx((point - MEANS) / STDS)
    assert column(why, "alpha") == pytest.approx(alpha)
    assert column(why, "importance") == pytest.approx(alpha**2)
    assert "Most likely failure point: ('g',) at distance" in repr(why) and not why.failure_note


def test_an_unused_correlated_entry_changes_nothing():
    why = explained(STANDARD, lambda v: v["a"] + v["c"] - 3, correlation=CORRELATION)
    assert why.failure_distance == pytest.approx(3 / np.sqrt(2 - 0.6))


def test_a_curved_limit_state_matches_a_general_optimizer():
    inputs = {"a": lognormal(300, 30), "b": gumbel(400, 60), "c": stats.beta(5, 2, loc=2)}

    def margin(u):
        a, b, c = (one.ppf(stats.norm.cdf(score)) for one, score in zip(inputs.values(), u))
        return b / (a * c) - 1

    truth = optimize.minimize(
        lambda u: u @ u, [0, 1, 0], constraints={"type": "eq", "fun": margin}, tol=1e-12
    )
    why = explained(inputs, lambda v: v["b"] - v["a"] * v["c"])
    assert column(why, "score") == pytest.approx(truth.x, abs=1e-3)


@pytest.mark.parametrize(
    "limit_states, cut_sets, point",
    [
        (lambda v: [1e9 * (v["a"] - 5), 1e-9 * (v["b"] - 5.5)], None, [5, 0]),
        (lambda v: [v["a"] - 1, 1e6 * (v["b"] - 2), v["c"] - 2.3], [(0, 1), (2,)], [1, 2, 0]),
        (lambda v: [v["a"] - 1, v["b"] - 2, v["c"] - 2.2], [(0, 1), (2,)], [0, 0, 2.2]),
        (lambda v: v["a"] ** 2 + 0.1 * v["a"] ** 3 * (1 + v["b"] ** 2 / -9) - 4.8, None, [2, 0]),
        (lambda v: v["a"] + v["b"] - 3 - abs(v["a"] - v["b"] + 1), None, [1, 2]),
        (lambda v: pyo.Expr_if(v["a"] >= -1, v["a"] - 3, -5 * v["a"] - 10) + v["b"] / 1e6, None, [-2, 0]),
    ],
)
def test_the_nearest_of_several_modes_is_found(limit_states, cut_sets, point):
    why = explained(STANDARD, limit_states, cut_sets)
    assert column(why, "value") == pytest.approx(point, abs=1e-3)


@pytest.mark.parametrize("kind", ["plain", "weights", "likelihood_ratios"])
def test_data_come_near_the_closed_form(kind):
    limit_state, point, alpha = plane(2.5, CORRELATION)
    wide = stats.multivariate_normal(cov=CORRELATION * (1 if kind == "plain" else 2))
    scores = wide.rvs(50_000, random_state=1)
    ratios = stats.multivariate_normal(cov=CORRELATION).pdf(scores) / wide.pdf(scores)
    data = pd.DataFrame(MEANS + STDS * scores, columns=list("abc"))
    why = explained(data, limit_state, **({} if kind == "plain" else {kind: ratios}))
    assert why.failure_distance == pytest.approx(2.5, abs=0.08)
    assert (column(why, "value") - point) / STDS == pytest.approx(0, abs=0.15)
    assert column(why, "importance") == pytest.approx(alpha**2, abs=0.05)
    assert "fitted" in repr(why)


def test_a_discrete_entry_keeps_to_its_values():
    why = explained({"a": stats.bernoulli(0.05), "b": stats.norm()}, lambda v: 4 * v["a"] + v["b"] - 5)
    assert column(why, "value") == pytest.approx([1, 1])
    assert why.failure_distance == pytest.approx(np.hypot(stats.norm.isf(0.05), 1), abs=0.01)


def test_medians_that_fail_are_the_point():
    why = explained(STANDARD, lambda v: 3 * v["a"] - 4 * v["b"] + 1)
    assert why.failure_distance == 0
    assert column(why, "alpha") == pytest.approx([0.6, -0.8])


@pytest.mark.parametrize(
    "source, reason",
    [
        ({"a": stats.uniform()}, "reached none"),
        ({"a": np.linspace(0, 1, 500)}, "reached none"),
        ({"a": [0, 1, 3]}, "too few"),
    ],
)
def test_no_point_is_made_up(source, reason):
    why = explained(source, lambda v: v["a"] - 2)
    assert why.failure_point.empty and why.failure_distance is None
    assert reason in repr(why)


def test_a_black_box_that_refuses_the_search_is_still_explained():
    data = np.random.default_rng(0).normal(size=400)

    def table(x, v):
        return np.array([dict(zip(data, data))[a] for a in v]) - 1

    why = explained({"a": data}, lambda v: black_box(table, variables=[], random=v["a"]))
    assert len(why.samples) == 20 and why.failure_point.empty
    assert "KeyError" in why.failure_note
