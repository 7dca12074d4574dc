import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from pyomo_sborm.errors import ModelingError
from pyomo_sborm.modeling.random_vector import RandomVector
from pyomo_sborm.modeling.sampling import fresh_samples, held_out_samples, joint_samples
from tests.evaluation.sampling.sample_tables import probabilities, table

NORMALS = {"a": stats.norm(), "b": stats.norm()}


@pytest.fixture
def m():
    m = pyo.ConcreteModel()
    m.data = RandomVector({"a": [1, 2, 3], 5: [4, 5, 6]})
    m.free = RandomVector(NORMALS, seed=1)
    m.sobol = RandomVector(NORMALS, sampling="sobol")
    m.sized = RandomVector(NORMALS, size=4)
    return m


def joint(*vectors):
    return joint_samples(vectors, lambda vector: {"free": 10, "sobol": 20}[vector.name], "safe")


def test_vectors_stand_side_by_side_at_the_fixed_size(m):
    samples = joint(m.free, m.data)
    expected = np.vstack([m.free.to_frame(3).T, [[1, 2, 3], [4, 5, 6]]])
    for columns in ([0, 1, 2, 3], [1, 3], [2], []):
        assert_array_equal(samples.read(1, 3, np.array(columns, int)), expected[columns, 1:])
    assert_array_equal(table(pickle.loads(pickle.dumps(samples))), expected)
    assert probabilities(samples) is None and samples.independent


def test_without_a_fixed_size_the_largest_default_counts(m):
    samples = joint(m.free, m.sobol)
    assert samples.size == 20 and not samples.independent


def test_a_vector_keeps_its_samples_object(m):
    first = joint(m.free)
    assert joint(m.free, m.data).size == 3
    assert joint(m.free) is first


def test_no_vectors_give_one_empty_sample():
    for samples in (joint(), fresh_samples([], 9, 0, "c"), held_out_samples([], {}, np.empty(0, int), "c")):
        assert table(samples).shape == (0, 1) and probabilities(samples) is None


def test_unequal_sizes_are_refused(m):
    with pytest.raises(ModelingError, match=r"'safe'.*'data' has 3, 'sized' has 4"):
        joint(m.data, m.sized)


def test_vectors_that_would_share_a_stream_are_refused(m):
    other = m.clone()
    with pytest.raises(ModelingError, match="would not be independent"):
        joint(m.free, other.free)


@pytest.mark.parametrize(
    ("kinds", "normalized"),
    [
        (("weights", "weights"), True),
        (("weights", "likelihood_ratios"), False),
        (("likelihood_ratios", "likelihood_ratios"), False),
    ],
)
def test_joined_weights_give_the_product_distribution(m, kinds, normalized):
    # The rows are all pairs of two fair coins, reweighted to have 0.2 and 0.9 for a one.
    for name, values, p, kind in zip("xy", ([0, 0, 1, 1], [0, 1, 0, 1]), (0.2, 0.9), kinds):
        factors = stats.bernoulli(p).pmf(values) / 0.5 * (7 if kind == "weights" else 1)
        m.add_component(name, RandomVector(values, **{kind: factors}))
    samples = joint(m.x, m.free, m.y)
    assert_allclose(probabilities(samples), [0.08, 0.72, 0.02, 0.18])
    assert samples.self_normalized == normalized


def test_joined_frequencies_sum_to_one_or_are_refused(m):
    for name, weights in {"x": [1, 3, 0], "y": [2, 1, 5], "z": [0, 0, 1]}.items():
        m.add_component(name, RandomVector([1, 2, 3], weights=weights))
    assert_allclose(probabilities(joint(m.x, m.y)), [0.4, 0.6, 0])
    assert_allclose(probabilities(joint(m.data, m.x)), [0.25, 0.75, 0])
    with pytest.raises(ModelingError, match="'safe': no sample has a positive weight"):
        joint(m.x, m.z)


def test_fresh_draws_repeat_and_are_independent_of_all_others(m):
    def fresh(seed, purpose="evaluate"):
        return fresh_samples([m.free, m.sobol], 10_000, seed, "safe", purpose)

    assert fresh(1).independent and not fresh(1).in_memory
    assert_array_equal(table(fresh(None)), table(fresh(None)))
    rows = np.vstack([m.free.to_frame(10_000).T, *map(table, (fresh(1), fresh(2), fresh(1, "confirm")))])
    assert abs(np.corrcoef(rows) - np.eye(14)).max() < 0.04


def test_fresh_draws_need_distributions_and_a_size(m):
    with pytest.raises(ModelingError, match=r"'safe': RandomVector 'data' holds data.*samples="):
        fresh_samples([m.free, m.data], 5, 0, "safe")
    with pytest.raises(ModelingError, match="'safe': size=0"):
        fresh_samples([m.free], 0, 0, "safe")


def test_held_out_data_need_only_the_used_columns(m):
    frame = pd.DataFrame({"b": [1, 2], "site": ["x", None], "5": [3, 4]})
    used = np.array([1, 3])
    samples = held_out_samples([m.data, m.free], frame, used, "safe", weights=[1, 3])
    assert samples.width == 4 and samples.read(0, 2, used).tolist() == [[3, 4], [1, 2]]
    assert probabilities(samples).tolist() == [0.25, 0.75] and samples.self_normalized


def test_a_held_out_vector_brings_its_weights(m):
    other = RandomVector({"b": [1, 2], "c": [0, 0], "a": [3, 4]}, likelihood_ratios=[1, 3])
    samples = held_out_samples([m.free], other, np.arange(2), "safe")
    assert table(samples).tolist() == [[3, 4], [1, 2]]
    assert probabilities(samples).tolist() == [0.5, 1.5] and not samples.self_normalized
    with pytest.raises(ModelingError, match="already"):
        held_out_samples([m.free], other, np.arange(2), "safe", weights=[1, 1])


@pytest.mark.parametrize("container", [list, pyo.ComponentMap])
def test_colliding_names_take_a_table_per_vector(m, container):
    tables = container([(m.free, {"a": [1, 2]}), (m.data, RandomVector({"a": [3, 4]}))])
    used = np.array([0, 2])
    samples = held_out_samples([m.data, m.free], tables, used, "safe", likelihood_ratios=[2, 1])
    assert samples.read(0, 2, used).tolist() == [[3, 4], [1, 2]]
    assert probabilities(samples).tolist() == [1, 0.5]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (lambda m: {"a": [1]}, "could belong to 'data' or 'free'"),
        (lambda m: {"A": [1]}, "no column for entry 'a' of RandomVector 'data'"),
        (lambda m: pd.DataFrame([[1, 2]], columns=["a", "a"]), "several columns"),
        (lambda m: NORMALS, "distributions are not samples"),
        (lambda m: m.free, "has no size"),
        (lambda m: [(m.data, {"a": [1]})], "0 tables for RandomVector 'free'"),
        (lambda m: [(m.data, {"a": [1]}), (m.free, {"a": [1, 2]})], "1, 2 rows"),
        (lambda m: [(m.data, {"a": [1]}), (m.free, {"a": [np.nan]})], "nan in row 0"),
        (lambda m: [(v, RandomVector(NORMALS, size=2)) for v in (m.data, m.free)], "not be independent"),
    ],
)
def test_bad_held_out_data_name_their_cause(m, data, message):
    with pytest.raises(ModelingError, match=f"^samples= for 'safe': .*{message}"):
        held_out_samples([m.data, m.free], data(m), np.array([0, 2]), "safe")
