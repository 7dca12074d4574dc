import numpy as np
import pandas as pd
import pytest

from pyomo_sborm import FileFormatError, ModelingError, ModelingWarning, RandomVector
from tests.io.samples.files import npy, npz, xlsx

pytestmark = pytest.mark.filterwarnings("error")
GAPPY = pd.DataFrame({"a": [1.5, np.nan, 2.5, -99.99, 3.5], "b": [10, 20, 30, 40, 50]})
FORMATS = {
    "text": lambda frame: frame.to_csv(index=False),
    "decimal commas": lambda frame: frame.to_csv(index=False, sep=";", decimal=","),
    "xlsx": lambda frame: xlsx(data=[list(frame), *frame.to_numpy().tolist()]),
    "parquet": lambda frame: frame.to_parquet(),
    "single precision": lambda frame: frame.astype("float32").to_parquet(),
    "npy": lambda frame: npy(frame.to_numpy()),
    "npz": lambda frame: npz(**frame),
    "npz of text": lambda frame: npz(**{name: np.array(list(map(str, frame[name]))) for name in frame}),
}


def column(values):
    return "id,x\n" + "".join(f"s,{value}\n" for value in values)


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("missing", [-99.99, "-99.99", [7, -99.99], {"a": -99.99}, {"a": [-99.99], "b": 2.5}])
def test_rows_with_gaps_are_dropped_and_counted(read, caplog, form, missing):
    frame = read(FORMATS[form](GAPPY), names=["a", "b"], missing=missing, gaps="drop")
    assert frame.to_dict("list") == {"a": [1.5, 2.5, 3.5], "b": [10, 30, 50]}
    assert frame.attrs["dropped"] == 2
    assert "dropped 2 of 5 rows for their gaps: 2 in 'a'" in caplog.text


@pytest.mark.parametrize("form", FORMATS)
def test_a_gap_is_an_error_that_names_the_options(read, form):
    with pytest.raises(FileFormatError, match=r"row [23], column 1 .*gaps='drop' to lose 1 of 5.*missing="):
        read(FORMATS[form](GAPPY))
    with pytest.raises(FileFormatError, match=r"column 1 .*-99.99.*gaps='drop'"):
        read(FORMATS[form](GAPPY.dropna()), missing=-99.99)


def test_only_kept_columns_cost_rows(read, caplog):
    frame = read(FORMATS["text"](GAPPY), columns=["b"], gaps="drop")
    assert (len(frame), frame.attrs["dropped"], caplog.text) == (5, 0, "")


def test_labels_stay_with_their_rows(read):
    frame = read("day,a\n2031-01-01,\n2031-01-02,4\n2031-01-03,n/a\n2031-01-04,6\n", gaps="drop", header=1)
    assert frame["a"].to_dict() == {"2031-01-02": 4, "2031-01-04": 6}
    assert frame.attrs == {"dropped": 2}
    RandomVector(frame)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("#DD MM H\n#dy mo m\n01 05 MM\n02 05 MM\n03 05 1.5\n", {"DD": [3], "MM": [5], "H": [1.5]}),
        ("H\nMM\n1.5\n", {"H": [1.5]}),
        ("id,H\nx,MM\ny,1.5\n", {"H": [1.5]}),
        ("a,b\nMM,MM\n25%,TRUE\n50%,MM\n", {"a": [0.25], "b": [1]}),
    ],
)
def test_words_for_gaps(read, text, expected):
    frame = read(text, missing="MM", gaps="drop")
    assert frame.to_dict("list") == expected
    assert "notes" not in frame.attrs


def test_a_first_sample_with_only_its_label(read):
    frame = read("id,a\nx,\ny,4\nz,6\n", gaps="drop")
    assert (frame["a"].to_dict(), frame.attrs) == ({"y": 4, "z": 6}, {"dropped": 1})


def test_infinity_is_not_dropped_unasked(read):
    for content in (column([1, "inf", 2]), npy([1, np.inf, 2])):
        with pytest.raises(FileFormatError, match=r"holds '?inf"):
            read(content, gaps="drop")
        assert len(read(content, gaps="drop", missing=np.inf)) == 2


@pytest.mark.parametrize("options", [{"gaps": "fill"}, {"gaps": True}, {"missing": [[9]]}, {"missing": True}])
def test_bad_options(read, options):
    with pytest.raises(ModelingError, match=f"{next(iter(options))}="):
        read(column([1, 2]), **options)


@pytest.mark.parametrize(
    ("values", "code"),
    [
        ([1.2, 8.5], 99),
        ([0, 360], 999),
        ([-58, 0, 140], -99.99),
        ([0, 160_000], -9900),
        ([-20, 35], 99.9),
        ([0.1, 0.4], 9.999),
        ([0, 0], 999),
        ([], 99),
        ([990, 1040], 9999),
        ([5, 900], -32768),
        ([5, 900], 77777),
        ([5, 900], 9.96921e36),
    ],
)
@pytest.mark.parametrize("form", ["text", "single precision"])
def test_a_repeated_far_code_warns(read, values, code, form):
    content = FORMATS[form](pd.DataFrame({"x": [code, *values, code]}))
    with pytest.warns(
        ModelingWarning, match=rf"column 'x' holds .* in 2 of.*missing=.*{abs(code):g}".replace("+", ".")
    ):
        assert len(read(content)) == len(values) + 2


def test_codes_behind_codes_and_across_columns(read):
    with pytest.warns(ModelingWarning, match=r"\[99.9, 99.0\]"):
        read(column([1, 99, 99.9, 99, 99.9]))
    with pytest.warns(ModelingWarning, match=r"\{'a': \[99.0\], 'b': \[99.0\]\}"):
        read("a,b\n1,2\n99,99\n")
    with pytest.warns(ModelingWarning, match="holds 99 in 2"):
        read(column([1, 99, 99, 999]), missing=999, gaps="drop")


@pytest.mark.parametrize(
    "values",
    [
        [62, 85, 97, 99, 99],
        [1, 2, 99],
        [0, 990, 990],
        [0, 1, 9, 9],
        [0.1, 0.99, 0.99],
        [99, 99, 1500, 2000],
        [1, 99, 99, 130],
        [1, 2, 500, 500],
        [k * 1e25 for k in (1, 2, 3, 4, 5, 6, 7, 8, 9, 9)],
    ],
)
def test_clean_data_do_not_warn(read, values):
    assert read(column(values))["x"].tolist() == values


def test_random_clean_data_do_not_warn(read):
    rng = np.random.default_rng(1)
    columns = [
        draw(300).round(digits) * scale
        for draw in (rng.standard_normal, rng.standard_exponential, rng.random, rng.standard_cauchy)
        for digits in (0, 1, 2)
        for scale in (1, 10, 100, 1000)
    ]
    assert read(npy(np.column_stack(columns))).shape == (300, 48)
