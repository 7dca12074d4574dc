from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from pyomo_sborm.evaluation.statistics.intervals import Spread, interval, unseen_frequency


def bounds(scores, weights, self_normalized=False, confidence=0.95):
    samples = SimpleNamespace(size=len(scores), self_normalized=self_normalized)
    squares = float(np.sum(np.broadcast_to(weights, len(scores)) ** 2))
    return interval(Spread.of(scores, weights), samples, squares, confidence)


@pytest.mark.parametrize("self_normalized", [False, True])
@pytest.mark.parametrize("confidence", [0.5, 0.95, 0.999])
@pytest.mark.parametrize("hits", [1, 7, 500, 999, 1000])
def test_counts_get_the_exact_binomial_interval(hits, confidence, self_normalized):
    scores = (np.arange(1000) < hits) * 1.0
    exact = stats.binomtest(hits, 1000).proportion_ci(confidence)
    assert bounds(scores, np.full(1000, 1e-3), self_normalized, confidence) == pytest.approx(tuple(exact))


def test_an_unseen_event_gets_the_exact_binomial_bound():
    assert unseen_frequency(300, 0.9) == pytest.approx(stats.binomtest(0, 300).proportion_ci(0.9).high)


@pytest.mark.parametrize("self_normalized", [False, True])
def test_importance_samples_are_covered_at_the_stated_rate(self_normalized):
    generator, covered = np.random.default_rng(0), []
    for _ in range(1000):
        draws = generator.normal(1, 1.3, 1000)
        ratios = 1.3 * np.exp(((draws - 1) / 1.3) ** 2 / 2 - draws**2 / 2)
        weights = ratios / (ratios.sum() if self_normalized else 1000)
        low, high = bounds((draws > 2.5) * 1.0, weights, self_normalized)
        covered.append(low <= stats.norm.sf(2.5) <= high)
    assert 0.93 <= np.mean(covered) <= 0.98


def test_the_upper_end_keeps_its_level_on_skewed_scores():
    generator = np.random.default_rng(1)
    scores = (generator.random((3000, 1000)) < 0.05) * generator.exponential(size=(3000, 1000))
    assert np.mean([bounds(row, 1e-3, confidence=0.9)[1] >= 0.05 for row in scores]) >= 0.94


def test_likelihood_ratios_that_sum_above_one_by_chance_leave_a_wide_interval():
    low, high = bounds(np.ones(100), np.r_[1.1, np.full(99, 1e-3)])
    assert (low, high) == (0, 1)
