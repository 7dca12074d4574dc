import datetime
import gzip
import pickle
import sys
from decimal import Decimal

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.io import savemat

from pyomo_sborm.errors import FileFormatError
from pyomo_sborm.io.samples.reader import read_samples
from tests.io.samples.files import npy, xlsx

A, B = [1.234, -3.0, 5.0], [0.25, 7.0, 9.0]
AB = {"a": A, "b": B}
MATRIX = np.column_stack([A, B])
ROWS = [["a", "b"], *MATRIX.tolist()]


def workbook(path, **sheets):
    (path / "data.xlsx").write_bytes(xlsx(**sheets))
    return path / "data.xlsx"


def test_workbook_with_notes_margin_dates_and_text_numbers(tmp_path):
    day = datetime.date(2024, 1, 5)
    rows = [
        ["Tests"],
        [],
        [None, "day", "a", "b"],
        *([None, day, a, str(b).replace(".", ",")] for a, b in zip(A, B)),
    ]
    frame = read_samples(workbook(tmp_path, notes=[["Version", 2]], data=rows))
    assert frame.to_dict("list") == AB
    assert list(frame.index) == ["2024-01-05"] * 3


def test_several_sheets_need_a_choice(tmp_path):
    path = workbook(tmp_path, old=[["a"], [1], [2]], new=ROWS)
    with pytest.raises(FileFormatError, match=r"\['old', 'new'\].*table="):
        read_samples(path)
    with pytest.raises(FileFormatError, match="no sheet 'New'"):
        read_samples(path, table="New")
    assert read_samples(path, table="new").to_dict("list") == AB


@pytest.mark.parametrize("row", [["=1+1", "=2+2"], [None, 1], ["#DIV/0!", 1], [datetime.date(2024, 5, 1), 1]])
def test_workbook_cells_without_a_number(tmp_path, row):
    with pytest.raises(FileFormatError, match="sheet 'data', row 5, column 1"):
        read_samples(workbook(tmp_path, data=[*ROWS, row]))


def test_parquet_keeps_types_and_labels(tmp_path):
    times = pd.date_range("2024-01-01", periods=3, tz="UTC")
    stored = {
        "t": times,
        "a": np.float32([1, 2, 3]),
        "n": [4, 5, 6],
        "d": [Decimal("0.5")] * 3,
        "s": list("xyz"),
    }
    pd.DataFrame(stored, index=[7, 3, 9]).to_parquet(tmp_path / "data.pq")
    frame = read_samples(tmp_path / "data.pq")
    assert frame.to_dict("list") == {"a": [1, 2, 3], "n": [4, 5, 6], "d": [0.5] * 3}
    assert list(frame.dtypes) == [np.float32, np.int64, np.float64]
    assert list(frame.index) == list(zip([7, 3, 9], times, "xyz"))


@pytest.mark.parametrize(
    ("column", "message"), [(pd.array([1, None], dtype="Int64"), "row 2, column 2"), ([[1], [2]], "several")]
)
def test_parquet_refusals(tmp_path, column, message):
    pd.DataFrame({"a": [1, 2], "b": column}).to_parquet(tmp_path / "data.parquet")
    with pytest.raises(FileFormatError, match=message):
        read_samples(tmp_path / "data.parquet")
    assert list(read_samples(tmp_path / "data.parquet", columns=["a"])) == ["a"]


@pytest.mark.parametrize(
    ("array", "names"),
    [
        (MATRIX, ["a", "b"]),
        (MATRIX.T, ["a", "b"]),
        (MATRIX.astype(">f8"), ["a", "b"]),
        (np.rec.fromarrays([A, B], names="a,b"), None),
    ],
)
def test_npy(tmp_path, array, names):
    np.save(tmp_path / "data.npy", array)
    assert read_samples(tmp_path / "data.npy", names=names).to_dict("list") == AB


@pytest.mark.parametrize("columns", [None, ["b", "a"]])
@pytest.mark.parametrize("array", [MATRIX, np.asfortranarray(MATRIX), np.rec.fromarrays([A, B], names="x,y")])
def test_memory_map_is_a_read_only_view_of_the_file(tmp_path, array, columns):
    np.save(tmp_path / "data.npy", array)
    frame = read_samples(tmp_path / "data.npy", memory_map=True, names=["a", "b"], columns=columns)
    assert frame.to_dict("list") == AB
    owner = frame["a"].to_numpy()
    while isinstance(owner.base, np.ndarray):
        owner = owner.base
    assert isinstance(owner, np.memmap) and not owner.flags.writeable


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.array([[1, 2], [3, np.nan]]), "row 2, column 2"),
        (np.array([{}, {}]), "never unpickled"),
        (np.ones((2, 2, 2)), "shape"),
        (np.ones((0, 2)), "shape"),
        (np.ones(2) * 1j, "complex"),
        (np.ones((2, 500)), "names= with 2 names"),
    ],
)
@pytest.mark.parametrize("memory_map", [False, True])
def test_npy_refusals(tmp_path, array, message, memory_map):
    np.save(tmp_path / "data.npy", array)
    with pytest.raises(FileFormatError, match=message):
        read_samples(tmp_path / "data.npy", memory_map=memory_map)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize(
    ("arrays", "options"),
    [
        (AB, {}),
        ({**AB, "seed": 1}, {}),
        ({**AB, "other": MATRIX}, {"columns": ["a", "b"]}),
        ({"x": MATRIX}, {"names": ["a", "b"]}),
        ({"x": MATRIX, "names": np.array(["a", "b"])}, {}),
        ({"x": MATRIX, "y": -MATRIX}, {"table": "x", "names": ["a", "b"]}),
    ],
)
def test_named_arrays(tmp_path, suffix, arrays, options):
    path = tmp_path / f"data.{suffix}"
    np.savez(path, **arrays) if suffix == "npz" else savemat(path, arrays)
    assert read_samples(path, **options).to_dict("list") == AB


@pytest.mark.parametrize(
    ("variables", "saving", "options"),
    [
        (AB, {"format": "4"}, {}),
        (AB, {"oned_as": "column", "do_compression": True}, {}),
        ({"s": AB}, {}, {}),
        ({"s": AB, "t": {"c": [1, 2]}}, {}, {"table": "s"}),
        ({"s": np.rec.fromarrays([A, B], names="a,b")}, {}, {}),
        ({"s": {"x": MATRIX, "names": np.array(["a", "b"], dtype=object)}}, {}, {}),
    ],
)
def test_matlab_structs_and_versions(tmp_path, variables, saving, options):
    savemat(tmp_path / "data.mat", variables, **saving)
    assert read_samples(tmp_path / "data.mat", **options).to_dict("list") == AB


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"a": A, "b": B[:2]}, r"'a', \(3,\); 'b', \(2,\).*table="),
        ({"a": sparse.csc_array(MATRIX)}, "sparse"),
    ],
)
def test_matlab_refusals(tmp_path, variables, message):
    savemat(tmp_path / "data.mat", variables)
    with pytest.raises(FileFormatError, match=message):
        read_samples(tmp_path / "data.mat")


def test_matlab_73(tmp_path):
    path = tmp_path / "data.mat"
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_group("s").attrs["MATLAB_class"] = np.bytes_("struct")
        stored = [
            ("x", MATRIX.T, "double"),
            ("s/a", [A], "double"),
            ("s/b", np.c_[B], "double"),
            ("t", [[3, 2, 1]], "table"),
        ]
        for name, value, matlab_class in stored:
            file.create_dataset(name, data=value).attrs["MATLAB_class"] = np.bytes_(matlab_class)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    assert np.array_equal(read_samples(path, table="x"), MATRIX)
    assert read_samples(path, table="s").to_dict("list") == AB
    with pytest.raises(FileFormatError, match="table2struct"):
        read_samples(path, table="t")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (pickle.dumps(AB), "pickle"),
        (b"\xd0\xcf\x11\xe0", r"\.xls"),
        (b"PK\x03\x04", "not a readable"),
        (b"\x93NUMPY\x01", "not a readable"),
        (b"MATLAB 5.0 MAT-file", "not a readable"),
        (b"PAR1\x15", "not a readable"),
        (b"<html>", "HTML"),
        (gzip.compress(b"<?xml version='1.0'?><a/>", mtime=0), "XML"),
        (gzip.compress(npy(A), mtime=0), "Unpack"),
        (gzip.compress(b"a,b\n1,2\n" * 999, mtime=0)[:-9], "not a readable gzip"),
    ],
)
def test_foreign_and_damaged_files(tmp_path, content, message):
    (tmp_path / "data").write_bytes(content)
    with pytest.raises(FileFormatError, match=f"data: .*{message}"):
        read_samples(tmp_path / "data")


@pytest.mark.skipif(sys.platform == "win32", reason="Windows allows no colon in a name")
def test_a_parquet_name_with_a_colon(tmp_path, monkeypatch):
    pd.DataFrame(AB).to_parquet(tmp_path / "run-12:30.parquet")
    monkeypatch.chdir(tmp_path)
    assert read_samples("run-12:30.parquet").to_dict("list") == AB


@pytest.mark.parametrize("memory_map", [False, True])
def test_npy_with_many_fields(read, memory_map):
    names = [f"sensor {n}" for n in range(1000)]
    frame = read(npy(np.rec.fromarrays([A] * 1000, names=names)), memory_map=memory_map)
    assert frame.to_dict("list") == dict.fromkeys(names, A)


def test_a_missing_library_names_the_extra(tmp_path, monkeypatch):
    path = workbook(tmp_path, data=ROWS)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match=r"files. extra"):
        read_samples(path)
