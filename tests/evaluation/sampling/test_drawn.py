import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.stats import qmc

from pyomo_sborm.errors import ModelingError
from pyomo_sborm.evaluation.sampling.drawn import DrawnSamples
from pyomo_sborm.evaluation.sampling.joint_distribution import JointDistribution
from pyomo_sborm.evaluation.sampling.sobol import SobolPoints
from tests.evaluation.sampling.sample_tables import samples_of, source_of, table

NORMAL = stats.Normal(mu=1, sigma=0.5)
CONTINUOUS = {
    "norm": stats.norm(3, 2),
    "lognorm": stats.lognorm(0.5, 1, scale=2),
    "uniform": stats.uniform(-1, 4),
    "expon": stats.expon(scale=3),
    "weibull": stats.weibull_min(c=1.7, scale=5),
    "gumbel": stats.gumbel_r(4, 2),
    "gamma": stats.gamma(0.7, loc=1, scale=2),
    "beta": stats.beta(2, 5),
    "histogram": stats.rv_histogram(([1, 3], [0, 1, 2])),
    "Normal": NORMAL,
    "standard": stats.Normal(),
    "scaled": 1 - 2 * stats.Uniform(a=0, b=3),
    "exp": stats.exp(NORMAL),
    "truncated": stats.truncate(NORMAL, lb=0.8),
    "mixture": stats.Mixture([NORMAL, stats.Uniform(a=1, b=4)], weights=[0.3, 0.7]),
}


@pytest.mark.parametrize("sampling", ["random", "sobol"])
@pytest.mark.parametrize("name", CONTINUOUS)
def test_draws_follow_their_distribution(name, sampling):
    distribution = CONTINUOUS[name]
    source = source_of({name: distribution}, sampling=sampling)
    values = table(source.samples(name, 4096))[0]
    # 4096 Sobol points put one value in each of 4096 equally likely intervals.
    assert stats.kstest(values, distribution.cdf).statistic < (0.031 if sampling == "random" else 1 / 4095)
    assert source.means[0] == pytest.approx(distribution.mean())


@pytest.mark.parametrize("sampling", ["random", "sobol"])
@pytest.mark.parametrize(
    ("distribution", "masses"),
    [
        (stats.binom(2, 0.5), {0: 0.25, 1: 0.5, 2: 0.25}),
        (stats.bernoulli(0.2, loc=0.5), {0.5: 0.8, 1.5: 0.2}),
        (stats.rv_discrete(values=([-0.5, 2], [0.3, 0.7])), {-0.5: 0.3, 2: 0.7}),
    ],
)
def test_discrete_draws_have_their_masses(distribution, masses, sampling):
    values, counts = np.unique(table(samples_of(distribution, 10_000, sampling=sampling)), return_counts=True)
    assert dict(zip(values, counts / 10_000)) == pytest.approx(masses, abs=0.02)


def test_the_median_stands_in_for_a_missing_mean():
    assert_allclose(source_of([stats.cauchy(3), stats.pareto(1)]).means, [3, 2])


def test_multivariate_distributions_keep_their_moments():
    covariance = np.array([[4, -1.0], [-1, 1]])
    source = source_of(
        {
            ("a", "b"): stats.multivariate_normal([1, 2], covariance),
            ("load", 1): stats.norm(5),
            ("c", "d"): stats.multivariate_t([3, 4], covariance * 0.9, df=20),
            (("share", 1), ("share", 2)): stats.dirichlet([1, 3]),
        }
    )
    assert source.entries.names == ["a", "b", ("load", 1), "c", "d", ("share", 1), ("share", 2)]
    values = table(source.samples("v", 50_000))
    assert_allclose(source.means, [1, 2, 5, 3, 4, 0.25, 0.75])
    assert_allclose(values.mean(axis=1), source.means, atol=0.04)
    assert_allclose(np.cov(values[[0, 1, 3, 4]]), np.kron(np.eye(2), covariance), atol=0.1)
    assert table(source.samples("v", 1)).shape == (7, 1)


def test_a_lone_singular_multivariate_normal():
    normal = stats.multivariate_normal([0, 1, 7], [[1, 2, 0], [2, 4, 0], [0, 0, 0]], allow_singular=True)
    assert source_of(normal).entries.names == [0, 1, 2]
    first, second, constant = table(samples_of(normal, 1024, sampling="sobol"))
    assert_allclose(second, 1 + 2 * first, atol=1e-12)
    assert first.std() == pytest.approx(1, abs=0.01) and (constant == 7).all()


@pytest.mark.parametrize("sobol", [False, True])
def test_values_do_not_depend_on_cache_threads_ranges_or_columns(sobol):
    marginals = [stats.expon(), stats.norm(), stats.logistic(), stats.lognorm(1), *[stats.uniform()] * 96]
    joint = JointDistribution(list(enumerate(marginals)), {(1, 3): 0.4})
    size, generator = 20_000, np.random.default_rng(0)
    expected = table(DrawnSamples(joint, size, ("s",), sobol, may_cache=False))
    requests = [
        (*np.sort(generator.integers(size + 1, size=2)).tolist(), np.flatnonzero(generator.random(6) < 0.5))
        for _ in range(20)
    ]
    for may_cache in (False, True):
        samples = DrawnSamples(joint, size, ("s",), sobol, may_cache)
        assert samples.block < size / 2 and samples.in_memory == may_cache
        with ThreadPoolExecutor(2) as threads:
            results = list(threads.map(samples.read, *zip(*requests)))
        for (start, stop, columns), result in zip(requests, results):
            assert_array_equal(result, expected[columns, start:stop])
            assert not result.flags.writeable


def test_columns_blocks_seeds_and_names_are_independent():
    marginals = [stats.norm(), stats.norm()]
    base = samples_of(marginals, 1 << 18)
    others = [samples_of(marginals, 1 << 17, **options) for options in ({"seed": 1}, {"name": "w"})]
    rows = np.vstack([table(base).reshape(4, -1), *map(table, others)])
    assert abs(np.corrcoef(rows) - np.eye(8)).max() < 0.012


def test_only_the_blocks_and_columns_asked_for_are_drawn_and_only_once():
    drawn = []

    class Counted(stats.rv_continuous):
        def _ppf(self, q):
            return q

        def _rvs(self, size, random_state):
            drawn.append(size[0])
            return random_state.random(size)

    samples = samples_of([Counted(a=0, b=1), Counted(a=0, b=1)], (1 << 17) + 5)
    assert drawn == []
    reads = [samples.read(samples.block, samples.size, np.array([1])) for _ in range(2)]
    assert drawn == [5] and np.shares_memory(*reads)


@pytest.mark.parametrize(("size", "in_memory"), [(1 << 26, True), ((1 << 26) + 1, False), (10**12, False)])
def test_large_tables_are_not_kept_and_pickles_hold_no_draws(size, in_memory):
    samples = samples_of(stats.expon(), size)
    last = samples.read(size - 3, size, np.array([0]))
    pickled = pickle.dumps(samples)
    assert samples.in_memory == in_memory and len(pickled) < 2000
    assert_array_equal(pickle.loads(pickled).read(size - 3, size, np.array([0])), last)


@pytest.mark.parametrize("name", [*CONTINUOUS, "multinomial"])
def test_pickling_leaves_a_distribution_unchanged(name):
    samples = samples_of(CONTINUOUS.get(name, stats.multinomial(9, [0.5, 0.5])), 10)
    assert_array_equal(table(pickle.loads(pickle.dumps(samples))), table(samples))


def test_any_sobol_block_equals_scipys_sequence():
    expected = qmc.Sobol(4, bits=32, rng=np.random.default_rng(5)).random(1024).T
    points = SobolPoints(4, 1000, np.random.default_rng(5))
    for start, count in [(0, 256), (512, 256), (768, 232), (512, 1)]:
        uniform = stats.norm.cdf(points.normal_scores([1, 3], start, np.arange(count)))
        assert_allclose(uniform, expected[[1, 3], start : start + count], atol=2.0**-32)


def test_sobol_points_are_balanced_within_a_vector_and_independent_between_vectors():
    first, second = (samples_of([stats.uniform()] * 2, 4096, name, sampling="sobol") for name in "vw")
    assert not first.independent
    assert (np.histogram2d(*table(first), 64, [(0, 1)] * 2)[0] == 1).all()
    crossed = np.histogram2d(table(first)[0], table(second)[0], 8, [(0, 1)] * 2)[0]
    assert stats.chi2_contingency(crossed).pvalue > 1e-3


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ({"a": stats.norm(0, -1)}, {}, "'a' has invalid parameters"),
        ({"a": stats.norm(np.nan)}, {}, "'a' has invalid parameters"),
        ({"a": stats.binom(3, 1.5)}, {}, "'a' has invalid parameters"),
        ({"a": stats.Normal(mu=0, sigma=0)}, {}, "'a' has invalid parameters"),
        ({"a": stats.norm([0, 1])}, {}, "they are arrays"),
        ({"a": stats.gamma}, {}, "lacks its parameters"),
        ({"a": stats.norm}, {}, "lacks its parameters"),
        ({"a": stats.Normal}, {}, "lacks its parameters"),
        (stats.multivariate_normal, {}, "lacks its parameters"),
        ({"a": stats.multivariate_normal([0, 0])}, {}, "tuple of 2 names"),
        (stats.wishart(3, np.eye(2)), {}, "does not give vectors"),
        (stats.dirichlet([1, 1]), {"sampling": "sobol"}, "Sobol points cannot be mapped"),
        (stats.norm(), {"sampling": "sobol", "size": 2**33}, "Sobol sampling allows"),
        (stats.norm(), {"sampling": "latin"}, "'latin' is unknown"),
        (stats.norm(), {"weights": [1]}, "weights= is for data"),
        (stats.norm(), {"ratios": [1]}, "likelihood_ratios= is for data"),
        *[
            (stats.norm(), {"size": size}, "size=.* 1 or more")
            for size in (0, 2.5, "9", True, np.inf, np.nan)
        ],
        *[(stats.norm(), {"seed": seed}, "seed=.* 0 or more") for seed in (-1, 0.5, np.random.default_rng())],
    ],
)
def test_bad_distributions_name_their_cause(source, options, message):
    with pytest.raises(ModelingError, match=message):
        source_of(source, **options)
