import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from pyomo_sborm import BufferedReliabilityConstraint, RandomVector
from pyomo_sborm.evaluation import evaluation


def evaluated(values, target=0.1, **weighting):
    m = pyo.ConcreteModel()
    m.v = RandomVector({"y": np.asarray(values, float)}, **weighting)
    m.safe = BufferedReliabilityConstraint(limit_states={"g": m.v["y"]}, target=target)
    return m.safe.evaluate()


def by_definition(values, weights, target):
    """Both are minima of piecewise linear functions, so one of the kinks attains each."""
    scales = -1 / values[values < 0]
    buffered = min(1, *(np.maximum(0, 1 + np.outer(scales, values)) @ weights))
    buffered = buffered if (weights * values).sum() < 0 else 1
    superquantile = min(values + np.maximum(0, values - values[:, None]) @ weights / target)
    return (buffered if weights @ (values > 0) else 0), superquantile


@settings(max_examples=150, deadline=None, derandomize=True)
@given(
    st.lists(st.tuples(st.integers(-9, 3), st.integers(0, 4)), min_size=1, max_size=25),
    st.sampled_from(["none", "weights", "likelihood_ratios"]),
    st.sampled_from([0.01, 0.1, 0.25]),
)
def test_ties_and_zero_weights_follow_the_definitions(rows, kind, target):
    values, given_weights = np.array([*rows, (-2, 1)], float).T
    weights = np.full(len(values), 1 / len(values)) if kind == "none" else given_weights / given_weights.sum()
    if kind == "likelihood_ratios":
        weights = 0.9 * weights
    found = evaluated(values, target, **({} if kind == "none" else {kind: weights * len(values)}))

    buffered, superquantile = by_definition(values, weights, target)
    if weights @ values != pytest.approx(0, abs=1e-12):  # with ratios, the probability jumps there
        assert found.buffered_probability == pytest.approx(buffered)
    assert found.superquantile == pytest.approx(superquantile)
    assert found.failure_probability == pytest.approx(weights @ (values > 0))
    for estimate, (low, high) in [
        (found.buffered_probability, found.buffered_probability_interval),
        (found.failure_probability, found.failure_probability_interval),
    ]:
        assert 0 <= low <= estimate + 1e-12 and estimate <= high <= 1 and low < high


@pytest.mark.parametrize("capacity", [1.2, 3, 6])
def test_an_exponential_load_has_its_closed_forms(capacity):
    loads = stats.expon.ppf((np.arange(200_000) + 0.5) / 200_000)
    found = evaluated(loads - capacity, 0.01)
    assert found.buffered_probability == pytest.approx(np.exp(1 - capacity), rel=2e-3)
    assert found.failure_probability == pytest.approx(np.exp(-capacity), rel=2e-3)
    assert found.quantile == pytest.approx(np.log(100) - capacity, abs=1e-3)
    assert found.superquantile == pytest.approx(1 + np.log(100) - capacity, abs=1e-3)
    assert found.meets_target == (capacity == 6)


@pytest.mark.parametrize("highest", [0, -1])
def test_no_failure_gives_an_upper_bound(highest):
    found = evaluated(highest - np.arange(1000) // 10)
    exact = stats.binomtest(0, 1000).proportion_ci().high
    assert found.buffered_probability == found.failure_probability == 0
    assert found.failure_probability_interval == pytest.approx((0, exact))
    assert found.buffered_probability_interval == pytest.approx((0, np.e * exact))
    assert "no failure was seen" in repr(found)


def test_no_failure_among_importance_samples_gives_a_bound_on_their_scale():
    draws = np.random.default_rng(0).normal(3, 1, 2000)
    found = evaluated(draws - 8, likelihood_ratios=np.exp(4.5 - 3 * draws))
    assert stats.norm.sf(8) < found.failure_probability_interval[1] < 1e-6


def test_all_failures():
    found = evaluated(np.arange(1, 101))
    assert found.buffered_probability == 1 and found.failure_probability == pytest.approx(1)
    exact = tuple(stats.binomtest(100, 100).proportion_ci())
    assert found.buffered_probability_interval == found.failure_probability_interval == pytest.approx(exact)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("shape", ["smooth", "tied", "one huge failure", "positive mean"])
def test_a_tail_too_long_to_keep_gives_the_same_figures(shape, weighted, monkeypatch):
    generator = np.random.default_rng(2)
    normal = generator.normal(size=70_000)
    values = {
        "smooth": normal - 0.5,
        "tied": np.round(normal) - 0.7,
        "one huge failure": np.r_[-1 - normal[1:] ** 2, 40_000],
        "positive mean": normal + 0.1,
    }[shape]
    weighting = {"weights": np.r_[generator.integers(3, size=69_999), 1]} if weighted else {}
    kept = evaluated(values, 0.01, **weighting)
    monkeypatch.setattr(evaluation, "_MOST_KEPT", 100)
    monkeypatch.setattr(evaluation, "worst_samples", _only_once(evaluation.worst_samples))
    binned = evaluated(values, 0.01, **weighting)
    assert binned.buffered_probability == pytest.approx(kept.buffered_probability, rel=1e-5)
    assert binned.buffered_probability >= kept.buffered_probability * (1 - 1e-12)
    assert binned.failure_probability_interval == pytest.approx(kept.failure_probability_interval)
    assert binned.buffered_probability_interval == pytest.approx(kept.buffered_probability_interval, rel=1e-2)


def _only_once(function):
    calls = [function]
    return lambda *args, **kwargs: calls.pop()(*args, **kwargs)
