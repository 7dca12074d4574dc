import os
import pickle
import re
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pyomo_sborm.errors import ModelingError
from pyomo_sborm.evaluation.sampling.halves import split
from pyomo_sborm.evaluation.sampling.samples import pieces
from tests.evaluation.sampling.sample_tables import probabilities, samples_of, table

DATA = np.random.default_rng(0).random((140_000, 3))
needs_posix = pytest.mark.skipif(os.name != "posix", reason="removes a file that is mapped")


def mapped(folder, data=DATA, mode="r"):
    np.save(folder / "samples.npy", data)
    return np.load(folder / "samples.npy", mmap_mode=mode)


@pytest.mark.parametrize("stored", [DATA, np.asfortranarray(DATA, ">f4")], ids=["rows", "columns"])
@pytest.mark.parametrize(
    ("view", "expected"),
    [
        (lambda a: a, lambda a: a),
        (lambda a: a[1000:][::-3, 1:], lambda a: a[1000:][::-3, 1:]),
        (lambda a: {"z": a[:, 2], "x": np.asarray(a)[:, 0]}, lambda a: a[:, [2, 0]]),
        (lambda a: pd.DataFrame(a, copy=False), lambda a: a),
        (lambda a: pd.DataFrame({"y": a[5:, 1]}, copy=False), lambda a: a[5:, 1:2]),
    ],
)
def test_views_of_a_file_pickle_as_their_place_in_it(tmp_path, stored, view, expected):
    samples = samples_of(view(mapped(tmp_path, stored)))
    pickled = pickle.dumps(samples)
    assert not samples.in_memory and len(pickled) < 2000
    assert_array_equal(table(pickle.loads(pickled)), expected(stored).T)
    assert_allclose(samples.means, expected(stored).mean(axis=0, dtype=float))


def test_records_and_weights_in_a_raw_file_with_a_header(tmp_path):
    records = np.memmap(tmp_path / "raw", [("n", "i1"), ("w", "f8")], "w+", offset=70_001, shape=5000)
    records["n"], records["w"] = np.arange(5000) % 7, DATA[:5000, 0]
    pickled = pickle.dumps(samples_of({"n": records["n"]}, weights=records["w"]))
    assert len(pickled) < 2000
    assert_array_equal(table(pickle.loads(pickled))[0], np.arange(5000) % 7)
    assert_allclose(probabilities(pickle.loads(pickled)), DATA[:5000, 0] / DATA[:5000, 0].sum())


def test_values_that_are_not_in_the_file_are_not_read_from_it(tmp_path):
    array = mapped(tmp_path, mode="c")
    array[777, 0] = 5
    for changed in (array, array.copy(), {0: array[:, 0], 1: DATA[:, 1]}):
        assert table(pickle.loads(pickle.dumps(samples_of(changed))))[0, 777] == 5


@needs_posix
def test_a_mapping_outlives_the_file_it_was_made_from(tmp_path):
    array = mapped(tmp_path)
    (tmp_path / "samples.npy").unlink()
    assert_array_equal(table(samples_of(array)), DATA.T)
    np.save(tmp_path / "samples.npy", DATA + 1)
    assert_array_equal(table(samples_of(array)), DATA.T)


@needs_posix
def test_a_file_that_changes_or_vanishes_is_reported(tmp_path):
    pickled = pickle.dumps(samples_of(mapped(tmp_path)))
    np.save(tmp_path / "samples.npy", DATA + 1)
    with pytest.raises(ModelingError, match=r"samples\.npy' have changed"):
        table(pickle.loads(pickled))
    (tmp_path / "samples.npy").unlink()
    with pytest.raises(ModelingError, match="cannot be read"):
        table(pickle.loads(pickled))


def test_a_late_nan_is_found(tmp_path):
    data = DATA.copy()
    data[139_000, 2] = np.nan
    with pytest.raises(ModelingError, match="column 2 is nan in row 139000"):
        samples_of(mapped(tmp_path, data))


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_large_file_is_neither_loaded_nor_left_resident(tmp_path):
    def resident():
        return 1024 * int(re.search(r"VmRSS:\s*(\d+)", Path("/proc/self/status").read_text())[1])

    array = np.lib.format.open_memmap(tmp_path / "large.npy", "w+", float, (1 << 23, 2))
    array[-1] = 1
    before = resident()
    tracemalloc.start()
    try:
        halves = split(samples_of(array))
        total = sum(h.read(*r, np.arange(2)).sum() for h in halves for r in pieces(0, h.size, h.block))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert total == 2
    assert max(peak, resident() - before) < array.nbytes / 4
