import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from pyomo_sborm.errors import ModelingError
from pyomo_sborm.evaluation.sampling.halves import split
from tests.evaluation.sampling.sample_tables import probabilities, samples_of, source_of, table


@pytest.mark.parametrize("size", [2, 3, 1001, 65_536, 65_537, 200_003])
def test_the_halves_partition_the_samples(size):
    halves = split(samples_of(np.arange(size)))
    first, second = (table(half)[0] for half in halves)
    assert (len(first), len(second)) == ((size + 1) // 2, size // 2)
    assert_array_equal(np.sort(np.r_[first, second]), np.arange(size))
    assert probabilities(halves[0]) is None
    copy = pickle.loads(pickle.dumps(halves[1]))
    assert_array_equal(copy.read(size // 7, size // 3, np.array([0]))[0], second[size // 7 : size // 3])


def test_sorted_samples_are_dealt_like_coin_tosses():
    is_first = np.zeros(200_000, bool)
    is_first[table(split(samples_of(np.arange(200_000)))[0])[0].astype(int)] = True
    counts = is_first.reshape(-1, 100).sum(axis=1)
    assert counts.var() == pytest.approx(25, rel=0.1)
    assert (is_first[1:] == is_first[:-1]).mean() == pytest.approx(0.5, abs=0.005)


def test_weights_follow_their_samples_and_are_rescaled():
    values = np.arange(1.0, 70_002)
    for half in split(samples_of(values, weights=values)):
        assert half.self_normalized
        assert_allclose(probabilities(half), table(half)[0] / table(half).sum())
    for half in split(samples_of(values, ratios=values)):
        assert not half.self_normalized
        assert_allclose(probabilities(half), table(half)[0] / half.size)


def test_samples_that_are_never_held_split_as_stored_ones_do():
    drawn = source_of([stats.norm(), stats.expon()]).fresh("v", 140_000, 0, "test")
    for half, expected in zip(split(drawn), split(samples_of(table(drawn).T))):
        assert not half.in_memory
        assert_array_equal(table(half), table(expected))


def test_what_cannot_be_halved_is_refused():
    with pytest.raises(ModelingError, match="One sample"):
        split(samples_of([1.0]))
    with pytest.raises(ModelingError, match="all their weight"):
        split(samples_of([1.0, 2.0], weights=[1, 0]))
