"""Sweeps, pools and outside bounds, against sorting all samples."""

from contextlib import closing

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_sborm import BufferedReliabilityConstraint, EvaluationError, RandomVector
from pyomo_sborm.algorithm.core.problem import translate
from pyomo_sborm.evaluation.runner import Runner
from pyomo_sborm.evaluation.statistics.tail import tail_of
from pyomo_sborm.evaluation.sweeps.outside_bound import OutsideBound
from pyomo_sborm.evaluation.sweeps.pool import Pool
from pyomo_sborm.evaluation.sweeps.sweep import sweep, worst_samples
from pyomo_sborm.evaluation.tally import tallying
from tests.algorithm.truth import Case, superquantile

SIZE, TARGET = 70_001, 0.003


def limit_states(x, v, f):
    return [v["a"] - x[0], 2 + f.log(v["u"]) * f.exp(x[1]), v["a"] * x[1] - v["b"] * x[0] ** 2]


def system_values(x, samples):
    g = limit_states(x, samples, np)
    return np.maximum(np.minimum(g[0], g[1]), g[2])


def compiled(samples, states=limit_states, cut_sets=((0, 1), (2,)), **weighting):
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1])
    m.cost = pyo.Objective(expr=m.x[0] + m.x[1])
    m.v = RandomVector(samples, **weighting)
    m.safe = BufferedReliabilityConstraint(
        limit_states=states(m.x, m.v, pyo), cut_sets=cut_sets, target=TARGET
    )
    return translate(m).problem.systems[0]


def drawn(order="random"):
    rng = np.random.default_rng(5)
    samples = {"a": rng.normal(size=SIZE), "b": rng.uniform(1, 2, SIZE), "u": rng.random(SIZE)}
    if order == "tied":
        return {name: np.ceil(2 * column) / 2 for name, column in samples.items()}
    if order == "random":
        return samples
    ranks = np.argsort(system_values([1.0, 1.0], samples))
    return {name: column[ranks if order == "worst last" else ranks[::-1]] for name, column in samples.items()}


def exact_superquantile(values, weights):
    order = np.argsort(-values)
    before = np.cumsum(weights[order]) - weights[order]
    return np.clip(TARGET - before, 0, weights[order]) @ values[order] / TARGET


@pytest.fixture
def runner():
    with closing(Runner(2)) as running:
        yield running


@pytest.mark.parametrize("order", ["random", "worst first", "worst last", "tied"])
def test_a_sweep_finds_the_worst_samples(order, runner):
    samples, x = drawn(order), np.array([1.0, 1.0])
    worst, values = worst_samples(compiled(samples), x, 0.01, runner), system_values(x, samples)
    assert np.sort(worst.values) == pytest.approx(np.sort(values)[-701:], abs=1e-12)
    assert worst.values == pytest.approx(values[worst.numbers], abs=1e-12)


@pytest.mark.parametrize("order", ["random", "worst first", "tied"])
@pytest.mark.parametrize("weighted", [False, True])
def test_a_swept_pool_is_exact_along_a_walk(order, weighted, runner):
    samples, rng = drawn(order), np.random.default_rng(1)
    weights = rng.exponential(size=SIZE) * (rng.random(SIZE) > 0.1) if weighted else np.ones(SIZE)
    pool = Pool(compiled(samples, **({"weights": weights} if weighted else {})), TARGET, runner)
    x = np.array([1.0, 1.0])
    with tallying() as counts:
        for step in range(24):
            x = x + rng.normal(size=2) * 10.0 ** -(step % 4) / 2
            expected = exact_superquantile(system_values(x, samples), weights / weights.sum())
            if step:
                assert pool.read(x).tail.superquantile <= expected + 1e-10
            assert pool.sweep(x, None).tail.superquantile == pytest.approx(expected, abs=1e-10)
    assert order != "random" or counts["sweeps"] < 20  # outside bounds stood in for some


@pytest.mark.parametrize("seed", range(5))
def test_a_ceiling_bounds_the_samples_left_out(seed, runner):
    samples, rng = drawn(), np.random.default_rng(seed)
    system, x = compiled(samples), rng.uniform(0.5, 2, 2)
    swept = sweep(system, x, 0.02, runner, None, find_ranges=True)
    bound = OutsideBound(system.function.program, x, swept.level, swept.ranges)
    assert bound.at(x) == pytest.approx(swept.level, abs=1e-6)
    for distance in (1e-3, 1e-2, 0.1, 1, 3):
        moved = x + distance * rng.normal(size=2)
        assert np.delete(system_values(moved, samples), swept.worst.numbers).max() <= bound.at(moved)
    assert bound.at(np.array([1.0, 800.0])) == np.inf  # exp overflows


def test_results_do_not_depend_on_the_threads():
    system, x = compiled(drawn("tied")), np.array([1.0, 0.5])
    worst = []
    for threads in (1, 3):
        with closing(Runner(threads)) as running:
            worst.append(worst_samples(system, x, 0.01, running))
    assert np.array_equal(worst[0].numbers, worst[1].numbers)
    assert np.array_equal(worst[0].values, worst[1].values)


def test_an_undefined_sample_is_named_and_remembered(runner):
    def states(x, v, f):
        return [v["a"] - x[0], -f.sqrt(v["b"] - x[1]) - 9]

    samples = drawn()
    samples["a"][60_000], samples["b"][60_000] = -9.0, 0.2  # far from the tail
    pool, bad = Pool(compiled(samples, states, None), TARGET, runner), np.array([0.0, 0.5])
    pool.sweep(np.zeros(2), None)
    assert pool.read(bad) is not None
    with pytest.raises(EvaluationError, match="Limit state 1 of 'safe' is nan on sample 60000"):
        pool.sweep(bad, None)
    assert pool.read(bad) is None


def test_the_boundary_sample_counts_in_part():
    tail = tail_of(np.array([1.0, 4.0, 2.0, 3.0]), 0.25, 0.375)
    assert (tail.quantile, tail.superquantile) == (3.0, pytest.approx((4 + 0.5 * 3) / 1.5))
    assert tail_of(np.full(7, 0.1), 1 / 7, 0.3).superquantile == 0.1


@pytest.mark.parametrize("used", [0, 2, 12])
def test_stored_columns_with_zero_coefficients_change_nothing(used):
    table = np.random.default_rng(0).normal(size=(12, 3000))
    x = np.where(np.arange(12) >= 12 - used, 1.5, 0.0)
    case = Case(
        [(0, 2)] * 12,
        lambda x, f: sum(x),
        lambda x, v, f: [1 + sum(x[j] * v[j] for j in range(12))],
        dict(enumerate(table)),
    )
    pool = Pool(translate(case.build()).problem.systems[0], 0.02, runner := Runner(1))
    with closing(runner):
        assert pool.sweep(x, None).tail.superquantile == pytest.approx(superquantile(1 + x @ table, 0.02))
