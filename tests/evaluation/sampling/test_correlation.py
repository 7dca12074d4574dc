import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from pyomo_sborm.errors import ModelingError
from pyomo_sborm.evaluation.sampling.marginals import marginal_of
from pyomo_sborm.evaluation.sampling.nataf import copula_correlation
from tests.evaluation.sampling.sample_tables import samples_of, source_of, table

THREE = {"a": stats.norm(), "b": stats.lognorm(1), "c": stats.lognorm(1)}


def adjusted(first, second, r):
    marginals = [marginal_of(first, "a"), marginal_of(second, "b")]
    return copula_correlation(np.array([[1, r], [r, 1]]), marginals, "ab")[0, 1]


@pytest.mark.parametrize("rho", [-1, -0.95, -0.3, 0.01, 0.6, 0.99, 1])
def test_the_adjustment_inverts_the_closed_forms(rho):
    lognormals = np.expm1(rho * 0.5 * 1.2) / np.sqrt(np.expm1(0.5**2) * np.expm1(1.2**2))
    assert adjusted(stats.lognorm(0.5), stats.lognorm(1.2), lognormals) == pytest.approx(rho, abs=1e-6)
    uniforms = 6 / np.pi * np.arcsin(rho / 2)
    assert adjusted(stats.uniform(), stats.Uniform(a=2, b=5), uniforms) == pytest.approx(rho, abs=1e-6)


@pytest.mark.parametrize("rho", [-0.99, -0.5, 0.2, 0.9, 1])
def test_the_adjustment_handles_steps(rho):
    coin = stats.bernoulli(0.5)
    assert adjusted(coin, coin, 2 / np.pi * np.arcsin(rho)) == pytest.approx(rho, abs=2e-3)


def test_opposite_coins_are_attainable():
    assert adjusted(stats.bernoulli(0.5), stats.bernoulli(0.5), -1) == -1
    assert adjusted(stats.bernoulli(0.3), stats.bernoulli(0.7), -1) == -1


@pytest.mark.parametrize(("sampling", "tolerance"), [("random", 0.02), ("sobol", 0.003)])
def test_draws_have_the_stated_pearson_correlations_and_their_marginals(sampling, tolerance):
    marginals = [stats.expon(), stats.gumbel_r(), stats.poisson(1.5), stats.weibull_min(1.2), stats.norm()]
    wanted = np.eye(5)
    wanted[:4, :4] = [[1, -0.5, 0.6, 0], [-0.5, 1, -0.3, 0.2], [0.6, -0.3, 1, 0], [0, 0.2, 0, 1]]
    values = table(samples_of(marginals, 1 << 15, correlation=wanted, sampling=sampling))
    assert_allclose(np.corrcoef(values), wanted, atol=tolerance)
    assert_allclose(values.std(axis=1), [marginal.std() for marginal in marginals], rtol=tolerance)


def test_all_forms_of_a_correlation_agree():
    forms = [
        [[1, 0, 0.4], [0, 1, 0], [0.4, 0, 1]],
        {("c", "a"): 0.4},
        {("c", "a"): 0.4, ("a", "c"): 0.4, ("b", "b"): 1},
        pd.DataFrame([[0.4, 1], [1, 0.4]], ["c", "a"], ["a", "c"]),
    ]
    first, *others = (table(samples_of(THREE, 50, correlation=form)) for form in forms)
    for other in others:
        assert_array_equal(other, first)
    assert_array_equal(first[1], table(samples_of(THREE, 50))[1])


def test_perfect_correlation_makes_equal_marginals_equal():
    _, b, c = table(samples_of(THREE, 50, correlation={("b", "c"): 1}))
    assert_allclose(b, c)


@pytest.mark.parametrize(
    ("source", "correlation", "message"),
    [
        (THREE, {("b", "c"): -0.5}, r"'b' and 'c' cannot .* between -0\.3679 and 1"),  # -1 / e
        (THREE, {("a", "b"): 0.8}, r"between -0\.7629 and 0\.7629"),  # 1 / sqrt(e - 1)
        (THREE, {("a", "b"): 0.75, ("a", "c"): 0.75}, "contradict each other"),
        (THREE, {("a", "b"): 0.65, ("a", "c"): 0.65}, "no Gaussian copula"),
        (THREE, {("a", "b"): 1.2}, "between -1 and 1"),
        (THREE, {("a", "b"): np.nan}, "between -1 and 1"),
        (THREE, {("a", "b"): 0.1, ("b", "a"): 0.2}, "symmetric"),
        (THREE, {("a", "z"): 0.1}, "names 'z', which is not an entry"),
        (THREE, {"a": 0.1}, "has the item 'a'"),
        (THREE, 4 * np.eye(3), "not covariances"),
        (THREE, np.eye(2), r"shape \(2, 2\) for 3 entries"),
        (THREE, "high", "not a table of numbers"),
        (THREE, pd.DataFrame(np.eye(2), ["a", "b"], ["a", "c"]), "rows and columns"),
        ([stats.norm(), stats.t(2)], {(0, 1): 0.1}, "1 has no Pearson correlation"),
        ({(0, 1): stats.dirichlet([1, 1]), 2: stats.norm()}, {(1, 2): 0.1}, "already fixes"),
    ],
)
def test_bad_correlations_name_their_cause(source, correlation, message):
    with pytest.raises(ModelingError, match=message):
        source_of(source, correlation=correlation)
