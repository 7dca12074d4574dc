"""Made-up data in the layouts that agencies publish."""

import pytest

from pyomo_sborm import FileFormatError

pytestmark = pytest.mark.filterwarnings("error")
AB = {"a": [1.5, 3.5], "b": [2.5, 4.5]}
ROWS = "1.5,2.5\n3.5,4.5\n"
SPACED = ROWS.replace(",", " ")


@pytest.mark.parametrize("marks", [("#", "#"), ("# ", ""), ("", "#"), ("", "")])
def test_units_below_names(read, marks):
    names, units = "YY DD mm DIR SPEED SALT", "yr dy mn degT m/s g/furlong"
    frame = read(f"{marks[0]}{names}\n{marks[1]}{units}\n2040 07 30 180 3.5 31\n2040 08 30 175 4.5 32\n")
    assert frame.attrs == {"units": dict(zip(names.split(), units.split()))}
    assert frame["SPEED"].tolist() == [3.5, 4.5]


@pytest.mark.parametrize(
    "text",
    [
        "Logger,7,v2\na,b\nm/s,kN\nAvg,Max\n" + ROWS,
        "Site,Height\nCape,80\na,b\n" + ROWS,
        "Site,Height,Zone,Owner\nCape,80,2,x\na,b\n" + ROWS,
        "# a b\nm/s kN\n" + SPACED,
        "# my results\n# a b\n" + SPACED,
        "Site:,Cape\nHeight:,80\nZone:,2\n\na,b\n" + ROWS,
        "a,b\n" + ROWS + "\nSource: made up\n",
        "a b\n" + SPACED + "\nCopyright 2040 by nobody\n",
        "# gauge\nowner\tday\ta\tb\n4s\t10d\t12n\t12n\nX\t2040-01-01\t1.5\t2.5\nX\t2040-01-02\t3.5\t4.5\n",
        "x\tnote\ta\tb\n4s\t\t8n\t8n\nX\t\t1.5\t2.5\nX\t\t3.5\t4.5\n",
        "month,year\n1,2033\n2,2036\ntime,a,b\n20330101:00,1.5,2.5\n20330101:01,3.5,4.5\n",
        "#1. The time\n#2. A 10 m\n#3. B 20 m\n#4. No 5\n# time;a;b\n01-01T00;1.5;2.5\n01-01T01;3.5;4.5\n",
    ],
)
def test_text_around_the_table(read, text):
    assert read(text).to_dict("list") == AB


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("wind speed gust speed\nm/s furlongs\n" + SPACED, "names or units"),
        ("# a b\n# m/s furlongs\n" + SPACED, "names or units"),
        ("Load,Load\nkN,kip\n" + ROWS, "all named 'Load'"),
        ("a,b\n5s,15s\n" + ROWS, "could be named"),
        ("Ice,7\n" + ROWS, "'Ice' is not a number"),
    ],
)
def test_doubtful_headers_are_refused(read, text, problem):
    with pytest.raises(FileFormatError, match=problem):
        read(text)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("Loads,Loads\nid,Pa\nx,1\ny,2\n", ["Pa"]),
        ("# my test data\nmm load t\n1 2 3\n", ["mm", "load", "t"]),
        ("# width mass\ncm kg\n1 2.5\n", ["width", "mass"]),
        ("Height,120\n# a,b,c\n1.5,2,3\n", ["a", "b", "c"]),
    ],
)
def test_which_row_holds_the_names(read, text, names):
    assert list(read(text)) == names


def test_a_name_may_be_spelt_like_a_unit(read):
    assert list(read("# from the north gauge\nYY mm DD flow\n2040 1 2 3.5\n")) == ["YY", "mm", "DD", "flow"]


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("Year,Hour,1,2\n2040,1,7,9\n2040,2,8,6\n", ["Year", "Hour", "1", "2"]),
        ("Year,Hour,101,205\n2040,1,7.5,9.5\n2040,2,8,6\n", ["Year", "Hour", "101", "205"]),
        ("Hour,1,2\n1,7.5,9.5\n2,8.5,6.5\n", ["Hour", "1", "2"]),
        ("time,101,205\n2040-01-01,7,9\n2040-01-02,8,6\n", ["101", "205"]),
    ],
)
def test_numbers_as_names(read, text, names):
    frame = read(text)
    assert (list(frame), len(frame)) == (names, 2)
