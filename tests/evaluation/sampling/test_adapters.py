import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats

from pyomo_sborm import ModelingError, RandomVector
from pyomo_sborm.evaluation.sampling.adapters import adapted

POINTS = np.random.default_rng(0).gamma(3, size=(2, 200))


@pytest.fixture
def ot():
    return pytest.importorskip("openturns")


def drawn(source, **options):
    """The samples, once they have proved repeatable and picklable."""
    models = [pyo.ConcreteModel() for _ in range(3)]
    for m, seed in zip(models, (1, 1, 2)):
        m.v = RandomVector(source, size=2**14, seed=seed, **options)
    models.insert(0, pickle.loads(pickle.dumps(models[0])))
    with ThreadPoolExecutor(2) as pool:
        copy, first, again, other = pool.map(lambda m: m.v.to_frame(), models)
    assert first.equals(copy) and first.equals(again) and not first.equals(other)
    assert [entry.value for entry in models[0].v.values()] == pytest.approx(first.mean().tolist(), abs=0.1)
    return first


@pytest.mark.parametrize("sampling", ["random", "sobol"])
def test_a_weighted_kernel_density_is_drawn_from(sampling):
    kde = stats.gaussian_kde(POINTS[0], 0.5, weights=POINTS[1])
    values = drawn({"a": kde}, sampling=sampling)["a"]
    for level in (0, 2, 5, 9):
        assert np.mean(values < level) == pytest.approx(kde.integrate_box_1d(-np.inf, level), abs=0.012)


def test_the_quantiles_of_a_kernel_density_reach_both_tails_past_an_outlier():
    kde = stats.gaussian_kde(np.append(POINTS[0], 1e4), 1e-4)
    tails, width = np.array([1e-12, 1e-4, 0.003, 0.3]), np.sqrt(kde.covariance[0, 0])
    for method, probability in (("ppf", stats.norm.cdf), ("isf", stats.norm.sf)):
        quantiles = getattr(adapted(kde), method)(tails)
        assert probability(quantiles[:, None], kde.dataset, width).mean(axis=1) == pytest.approx(
            tails, 2e-3, 0
        )


def test_kernel_densities_keep_or_take_a_dependence():
    points = np.array([POINTS[0], POINTS.sum(axis=0)])
    kde = stats.gaussian_kde(points)
    expected = np.cov(points, bias=True) + kde.covariance
    assert drawn({("a", "b"): kde}).cov().to_numpy() == pytest.approx(expected, rel=0.06)
    joined = drawn({"a": stats.gaussian_kde(POINTS[0]), "b": stats.norm()}, correlation={("a", "b"): 0.6})
    assert joined.corr().loc["a", "b"] == pytest.approx(0.6, abs=0.02)


@pytest.mark.parametrize("options", [{}, {"sampling": "sobol"}, {"correlation": {("a", "b"): 0.5}}])
def test_marginals_from_openturns(ot, options):
    frame = drawn({"a": ot.Gumbel(2, 10), "b": ot.Poisson(3), "c": stats.norm()}, **options)
    assert stats.kstest(frame["a"], stats.gumbel_r(10, 2).cdf).statistic < 0.015
    assert np.mean(frame["b"] == 2) == pytest.approx(stats.poisson(3).pmf(2), abs=0.012)
    assert frame.corr().loc["a", "b"] == pytest.approx(0.5 * ("correlation" in options), abs=0.03)


def test_a_joint_distribution_from_openturns_leaves_its_generator_alone(ot):
    ot.RandomGenerator.SetSeed(5)
    expected = ot.RandomGenerator.Generate()
    ot.RandomGenerator.SetSeed(5)
    frame = drawn({("a", "b"): ot.JointDistribution([ot.Normal(), ot.Gamma(2, 1)], ot.ClaytonCopula(2))})
    assert stats.kendalltau(frame["a"], frame["b"]).statistic == pytest.approx(0.5, abs=0.02)
    assert ot.RandomGenerator.Generate() == expected


@pytest.mark.parametrize("source", [object(), {"a": object()}, {"a": object(), "b": stats.norm()}])
def test_anything_else_is_told_what_is_accepted(source):
    with pytest.raises(ModelingError, match=r"SciPy's, a scipy\.stats\.gaussian_kde, or one of OpenTURNS"):
        RandomVector(source).construct()
