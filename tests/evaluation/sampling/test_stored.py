import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from pyomo_sborm.errors import ModelingError
from tests.evaluation.sampling.sample_tables import probabilities, samples_of, source_of, table

ROWS = np.array([[1.0, 10.0], [2.0, 20.0], [6.0, 60.0]])


@pytest.mark.parametrize(
    ("source", "names"),
    [
        (ROWS, [0, 1]),
        (ROWS.tolist(), [0, 1]),
        (np.asfortranarray(ROWS, ">f4"), [0, 1]),
        (np.ma.masked_array(ROWS), [0, 1]),
        (pd.DataFrame(ROWS, columns=["rvs", "b"]), ["rvs", "b"]),
        (pd.DataFrame(ROWS).astype("Int64"), [0, 1]),
        (pd.DataFrame(ROWS, columns=pd.MultiIndex.from_product([["p"], [1, 2]])), [("p", 1), ("p", 2)]),
        ({"a": [1, Decimal(2), 6], np.int64(4): ROWS[:, 1:]}, ["a", 4]),
        (np.array([tuple(row) for row in ROWS], [("a", "i2"), ("b", "f8")]), ["a", "b"]),
    ],
)
def test_every_container_gives_the_same_table(source, names):
    built = source_of(source)
    assert built.entries.names == names
    assert_array_equal(table(built.samples("v", 3)), ROWS.T)
    assert_allclose(built.means, [3, 30])


def test_data_are_copied_once_and_read_as_read_only_views():
    data = np.arange(12.0).reshape(4, 3)
    samples = samples_of(data)
    data[:] = -1
    view, gathered = samples.read(1, 3, np.array([1, 2])), samples.read(1, 3, np.array([0, 2]))
    assert view.tolist() == [[4, 7], [5, 8]] and gathered.tolist() == [[3, 6], [5, 8]]
    assert np.shares_memory(view, table(samples)) and table(samples).flags.c_contiguous
    assert not view.flags.writeable and not gathered.flags.writeable
    assert samples.read(0, 4, np.array([], int)).shape == (0, 4)


def test_weights_are_scaled_and_likelihood_ratios_are_not():
    weighted, ratios, plain = (
        samples_of(ROWS, **o) for o in ({"weights": [1, 0, 3]}, {"ratios": [1, 0, 3]}, {})
    )
    assert_allclose(probabilities(weighted), [0.25, 0, 0.75])
    assert_allclose(probabilities(ratios), [1 / 3, 0, 1])
    assert probabilities(plain) is None
    assert [s.self_normalized for s in (weighted, ratios, plain)] == [True, False, False]
    assert_allclose(weighted.means, np.average(ROWS, axis=0, weights=[1, 0, 3]))


def test_a_pickle_of_another_format_is_refused():
    samples = samples_of(ROWS)
    assert_array_equal(table(pickle.loads(pickle.dumps(samples))), ROWS.T)
    with pytest.raises(ModelingError, match="pickled in format 99"):
        samples.__setstate__(samples.__getstate__() | {"format": 99})


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ({"a": [1, 2], "b": [1, np.nan]}, {}, "column 'b' is nan in row 1"),
        ({"a": np.r_[np.zeros(20000), -np.inf]}, {}, "column 'a' is -inf in row 20000"),
        ({"a": [1, None]}, {}, "nan in row 1"),
        ({"a": pd.array([1, pd.NA], "Int64")}, {}, "nan in row 1"),
        (np.ma.masked_equal(ROWS, 20), {}, "column 1 is nan in row 1"),
        ({"a": [1, 2], "b": [1]}, {}, "'b' has 1 samples and column 'a' has 2"),
        ([[1, 2], [3]], {}, "differ in length"),
        ({"a": [1, "2"]}, {}, "the text '2' in row 1"),
        (pd.DataFrame({"site": ["x", "y"]}), {}, "'site' has the text 'x' in row 0"),
        (pd.DataFrame({"day": pd.date_range("2020", periods=2)}), {}, "'day' has .*2020"),
        ({"a": np.array([1], "m8[s]")}, {}, "real numbers"),
        ({"a": [1j]}, {}, "real numbers"),
        ({"a": 3.0}, {}, "single float"),
        ({"a": ROWS}, {}, r"shape \(3, 2\)"),
        ({"a": []}, {}, "empty"),
        ({}, {}, "no entries"),
        (np.zeros((2, 2, 2)), {}, "3 dimensions"),
        (None, {}, "NoneType cannot be used"),
        ("loads.csv", {}, "read_samples"),
        (pd.DataFrame(ROWS, columns=["a", "a"]), {}, "two entries are named 'a'"),
        ({None: [1]}, {}, "None cannot name"),
        ({"a": [1], "b": stats.norm()}, {}, "mixed with other things"),
        (ROWS, {"weights": [1, -1, 1]}, "weights= is -1.0 in row 1"),
        (ROWS, {"ratios": [1, 1, np.nan]}, "likelihood_ratios= is nan in row 2"),
        (ROWS, {"weights": [0, 0, 0]}, "zero for every sample"),
        (ROWS, {"weights": [1e308] * 3}, "overflows"),
        (ROWS, {"weights": [1, 1]}, "2 values for 3 samples"),
        (ROWS, {"weights": [1] * 3, "ratios": [1] * 3}, "both"),
        (pd.DataFrame(ROWS), {"weights": pd.Series([1, 2, 3], [2, 1, 0])}, "another order"),
        (ROWS, {"size": 2}, "contradicts the data, which have 3 rows"),
        (ROWS, {"seed": 0}, "seed= is for distributions"),
        (ROWS, {"correlation": np.eye(2)}, "correlation= is for distributions"),
        (ROWS, {"sampling": "sobol"}, "sampling= is for distributions"),
    ],
)
def test_bad_data_name_their_cause(source, options, message):
    with pytest.raises(ModelingError, match=message):
        source_of(source, **options)
