import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pyomo_sborm.errors import FileFormatError, ModelingError
from pyomo_sborm.io.samples import table as sample_table
from pyomo_sborm.io.samples.reader import read_samples

AB = {"a": [1250.5, -3.0], "b": [0.25, 7.0]}
UNNAMED = {0: AB["a"], 1: AB["b"]}


@pytest.mark.parametrize(
    "text",
    [
        "a,b\n1250.5,0.25\n-3,7",
        "a,b\r1250.5,0.25\r-3,7\r",
        "a,b\r\r\n1250.5,0.25\r\r\n-3,7\r\r\n\x1a",
        "a;b\n1250,5;0,25\n-3;7\n",
        "a;b;\n1.250,5;0,25;\n;;\n\u22123;7;\n;;\n",
        "a\tb\n1\xa0250,5\t0,25\n3-\t7\n",
        "a;b\n1'250.5;25%\n-3;700%\n",
        'a,b\n"1,250.5",.25\n-3,+7.\n',
        'a,b\n"1250,5","0,25"\n-3,7\n',
        '"a", "b"\n"1250.5", "0.25"\n  \n"-3", "7"\n',
        "a,\tb\n1250.5,\t0.25\n-3,\t7\n",
        "sep=;\na;b\n1250.5;0.25\n-3;7\n",
        "Test 4, north site\n\na,b\n1250.5,0.25\n-3,7\n",
        "Exported:,2024-01-05\nRows:,2\n\na,b\n1250.5,0.25\n-3,7\n",
        "Loads,Loads\na,b\n1250.5,0.25\n-3,7\n",
        "Loads,\na,b\n1250.5,0.25\n-3,7\n",
        "a,b\nkN,m/s\n1250.5,0.25\n-3,7\n",
        "a,b\n-,-\n1250.5,0.25\n-3,7\n",
        "a,b\n[kN],\n1250.5,0.25\n-3,7\n",
        "# made by hand\na,b\n1250.5,0.25\n# second day\n-3,7\n",
        "# a b\n1.2505e+03 2.5e-01\n-3.0e+00 7.0e+00\n",
        "# a,b\n# kN,m\n1250.5,0.25\n-3,7\n",
        "% Model: beam\n% a   b\n  1.2505D+03   0.25\n  -3   7\n",
        "a b\n1250,5 0,25\n-3 7\n",
        "a b\n1250,5 0,25\n-3,0 7,0\n",
        "```\n| a | b |\n|---|---|\n| 1250.5 | 0.25 |\n| -3 | 7 |\n```\n",
        ",a,b\n0,1250.5,0.25\n1,-3,7\n",
        '"a" "b"\n"1" 1250.5 0.25\n"2" -3 7\n',
        "time,a,b\n2024-01-05 10:00,1250.5,0.25\n2024-01-05 11:00,-3,7\n",
        "#,a,b\n#1,1250.5,0.25\n#2,-3,7\n",
        'a,b,note\n1250.5,0.25,"wet,\ncold"\n-3,7,\n',
    ],
)
def test_spellings_of_one_table(read, text):
    assert read(text).to_dict("list") == AB


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("1250.5,0.25\n-3,7\n", {}, UNNAMED),
        ("Results\n\n1250.5 0.25\n-3 7\n", {}, UNNAMED),
        ("1250.5,0.25\n-3,7\n", {"names": ["a", "b"]}, AB),
        ("x,x\n1250.5,0.25\n-3,7\n", {"names": ["a", "b"]}, AB),
        ("1,2\n", {"separator": ",", "names": [("v", 1), ("v", 2)]}, {("v", 1): [1], ("v", 2): [2]}),
        ("b,c,a\n0.25,,1250.5\n7,1,-3\n", {"columns": ["a", "b"]}, AB),
        ("0,1\n0.5,1.5\n2.5,3.5\n", {}, {"0": [0.5, 2.5], "1": [1.5, 3.5]}),
        (",0,1\n0,5,6\n1,7,8\n", {}, {"0": [5, 7], "1": [6, 8]}),
        ("1,2,3\n4,5,6\n", {}, {0: [1, 4], 1: [2, 5], 2: [3, 6]}),
        ("wind speed\n12,5\n13,25\n", {}, {"wind speed": [12.5, 13.25]}),
        ("wind speed\n1 250,5\n13\n", {}, {"wind speed": [1250.5, 13]}),
        ("12,5\n13\n", {}, {0: [12.5, 13]}),
        ("a,b\n12,5\n13,25\n", {}, {"a": [12, 13], "b": [5, 25]}),
        ("a [kN] b [m]\n1 2.5\n", {}, {"a [kN]": [1], "b [m]": [2.5]}),
        ("wind speed   snow\n1   2.5\n", {}, {"wind speed": [1], "snow": [2.5]}),
        ('"a\n(kN)",Na\n1,2.5\n', {}, {"a (kN)": [1], "Na": [2.5]}),
        ("a,b\n1.234,TRUE\n980,FALSE\n", {}, {"a": [1.234, 980], "b": [1, 0]}),
        ("a;b\n1.234;0,5\n980;1\n", {}, {"a": [1234, 980], "b": [0.5, 1]}),
        ("a;b\n1,234;1\n2,500;1\n", {}, {"a": [1.234, 2.5], "b": [1, 1]}),
        ("a;b\n1.234;1\n980;1\n", {"decimal": ","}, {"a": [1234, 980], "b": [1, 1]}),
        ("a,b\nload,span\n1250.5,0.25\n-3,7\n", {"header": 1}, AB),
        ("t,1,2\n0.5,3,4\n", {"header": 1}, {"t": [0.5], "1": [3], "2": [4]}),
        ("1,2\n0.5,1.5\n", {"header": False}, {0: [1, 0.5], 1: [2, 1.5]}),
    ],
)
def test_layouts_and_options(read, text, options, expected):
    frame = read(text, **options)
    assert frame.to_dict("list") == expected
    assert list(frame) == list(expected)


def test_text_beside_the_numbers_is_kept(read):
    frame = read("Pile tests\n\npile,a,b\n,kN,m\n007x,1250.5,0.25\nP2,-3,7\n")
    assert (frame.index.name, list(frame.index)) == ("pile", ["007x", "P2"])
    assert frame.attrs == {"units": {"a": "kN", "b": "m"}, "notes": ["Pile tests"]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no row holds numbers"),
        ("a,b\n1,\n3,4\n", r"row 2, column 2 \('b'\) is empty"),
        ("a,b\n1,2\n3\n", r"row 3, column 2 \('b'\) is empty"),
        ("a,b\n1,\n3,\n", r"row 2, column 2 \('b'\) is empty"),
        ("a,b\n#N/A,2\n3,4\n", "row 2, column 1 .*#N/A"),
        ("a,b\nn/a,n/a\n3,4\n", "row 2, column 1 .*n/a"),
        ("a,b\n-,2\n3,4\n", "row 2, column 1 .*'-'"),
        ("a\nNaN\n3\n", "row 2, column 1 .*NaN"),
        ("a,b\n1,2\n3,1e999\n", "row 3, column 2"),
        ("a,b\n1,2\n3,10²\n", "row 3, column 2"),
        ("a,b\nabout 1,2\n3,4\n", "row 2, column 1 .*not a number"),
        ("a,b\n1,2 kN\n3,4 kN\n", "row 2, column 2 .*more than a number"),
        ("a,b\n1,2\n3,4\na,b\n5,6\n", "row 4, column 1"),
        ("1.5,2\nx,y\n3,4\n5,6\n", "row 2, column 1"),
        ("a,b\n1,5,2\n3,4\n", "row 2, column 3.*outside"),
        ("a b c\n1 2 3\n4 6\n7 8 9\n", "row 3 has 2 cells"),
        ("a;b\n1.234;1\n980;2\n", "row 2, column 1 .*decimal="),
        ("a;b\n1.5;1\n2,5;2\n", "row 3, column 1 .*decimal="),
        ("12,5\n13,25\n", "row 1, column 1.*separator="),
        ("a,b\nload,span\n1,2\n", "column 2.*row 1.*row 2.*header=1"),
        ("a\noops\n1\n2\n", "row 1.*row 2.*header=1"),
        ("2020,2021\n0.5,1.5\n", "row 1.*header=1"),
        ("1,x\n2,3\n4,5\n", "row 1, column 2"),
        ("5%,95%\n1.5,2.5\n", "row 2, column 1.*header="),
        ("a,a\n1,2\n", "named 'a'.*names="),
        ("id,a\nx,1\ny,3\nMean,2\n", "row 4, column 1: 'Mean'"),
        ('a,b\n1,"2\n3,4\n', "row 2 opens a quotation"),
        ("a,b\n1,2\n3,\x004\n", "row 3.*NUL"),
    ],
)
def test_refusals_name_file_and_place(read, text, message):
    with pytest.raises(FileFormatError, match=rf"data\.csv: .*{message}"):
        read(text)


@pytest.mark.parametrize(
    "options",
    [
        {"header": 0},
        {"decimal": ";"},
        {"separator": "ab"},
        {"encoding": "x"},
        {"names": ["a", "a"]},
        {"memory_map": True},
    ],
)
def test_bad_options_are_named(read, options):
    with pytest.raises(ModelingError, match=f"{next(iter(options))}="):
        read("a,b\n1,2\n", **options)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_encodings(read, encoding):
    assert read("Höhe\tb\r\n1\t2\r\n".encode(encoding)).to_dict("list") == {"Höhe": [1], "b": [2]}


def test_code_pages(read):
    assert list(read("T °C;b\n1;2\n".encode("cp1252"))) == ["T °C", "b"]
    with pytest.warns(UnicodeWarning, match="Windows-1252"):
        assert list(read("Größe;b\n1;2\n".encode("cp1252"))) == ["Größe", "b"]
    for name, encoding in [("сила", "cp1251"), ("荷载", "gbk")]:
        data = f"a;{name}\n1;2\n".encode(encoding)
        with pytest.raises(FileFormatError, match=r"row 1, character \d.*encoding="):
            read(data)
        assert list(read(data, encoding=encoding)) == ["a", name]


def test_gzip(read):
    assert read(gzip.compress(b"a,b\n1250.5,0.25\n-3,7\n")).to_dict("list") == AB


@pytest.fixture
def long_table():
    values = np.random.default_rng(1).lognormal(0, 8, (700, 3))
    return pd.DataFrame(values, columns=["a", "b", "c"], index=[f"s{n}" for n in range(700)])


@pytest.mark.parametrize(("separator", "decimal"), [(",", "."), (";", ","), ("\t", "."), (" ", ".")])
@pytest.mark.parametrize("title", ["", "Title\n\n", '\n"Site A"\n \n', '"Two\nlines"\n\n', '12" pipe\n\n'])
@pytest.mark.parametrize(("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r")])
def test_long_files_are_read_in_bulk_and_exactly(
    read, long_table, monkeypatch, separator, decimal, title, encoding, newline
):
    monkeypatch.delattr(sample_table.SampleTable, "read")
    text = title + long_table.to_csv(sep=separator, decimal=decimal, index_label="id", lineterminator="\n")
    frame = read(text.replace("\n", newline).encode(encoding))
    assert np.array_equal(frame, long_table)
    assert list(frame.index) == list(long_table.index)


@pytest.mark.parametrize(
    "row", ["s,1,,3", "s,1,nan,3", "s,1,inf,3", "s,1,x,3", "s,1", "s,1,2,3,4", "Total,1,2,3"]
)
def test_late_mistakes_in_long_files_are_found(read, long_table, row):
    with pytest.raises(FileFormatError, match="row 702, column"):
        read(long_table.to_csv() + row)


@pytest.mark.parametrize("rows", ['# s,7,8,9\ns,"1,250.5",2,3', ",,,\n  \ns,1250.5,2,3,"])
def test_late_oddities_in_long_files_are_read(read, long_table, rows):
    assert read(long_table.to_csv() + rows).to_numpy()[700:].tolist() == [[1250.5, 2, 3]]


@pytest.mark.parametrize("early", ["0,5", "5"])
def test_a_late_thousands_point_is_never_a_decimal_point(read, early):
    frame = read("a;b\n" + f"{early};1\n" * 600 + "0,5;1.250\n")
    assert frame.iloc[-1].tolist() == [0.5, 1250]


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(
    cents=st.integers(1, 4).flatmap(
        lambda width: st.lists(st.tuples(*[st.integers(-(10**9), 10**9)] * width), min_size=1, max_size=6)
    ),
    separator=st.sampled_from(",;\t|"),
    marks=st.sampled_from([(".", ""), (".", ","), (",", ""), (",", "."), (",", "\xa0"), (".", "'")]),
    title=st.sampled_from(["", "Run 12 of 2024\n\n", "# note\n"]),
    trailing=st.booleans(),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_any_locale_round_trips(
    tmp_path_factory, cents, separator, marks, title, trailing, newline, encoding
):
    def cell(amount):
        text = f"{amount / 100:,.2f}".translate({ord("."): marks[0], ord(","): marks[1]})
        return f'"{text}"' if separator in text else text

    names = [f"load {j}" for j in range(len(cents[0]))]
    rows = [names, *([cell(amount) for amount in row] for row in cents)]
    text = title + "".join(separator.join(row) + separator * trailing + "\n" for row in rows)
    path = tmp_path_factory.getbasetemp() / "locale.csv"
    path.write_bytes(text.replace("\n", newline).encode(encoding))
    frame = read_samples(path)
    assert list(frame) == names
    assert np.array_equal(frame, np.array(cents) / 100)


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(st.lists(st.sampled_from([*'012,;.\t\n\n\n "#-a', "kN", "1.5", "a,b\n", "1,2\n"]), max_size=25))
def test_any_text_gives_finite_numbers_or_a_message(tmp_path_factory, pieces):
    path = tmp_path_factory.getbasetemp() / "noise.csv"
    path.write_text("".join(pieces))
    try:
        frame = read_samples(path)
    except FileFormatError as error:
        assert str(error).startswith(str(path))
    else:
        assert frame.size and np.isfinite(frame.to_numpy()).all()
