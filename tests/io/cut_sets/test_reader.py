import json
import shutil
import subprocess

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pyomo_sborm.errors import FileFormatError
from pyomo_sborm.io.cut_sets.reader import read_cut_sets

NUMBERS = [("1", "2"), ("3",), ("2", "4", "5")]
WORDS = [("pump A", "valve"), ("grid",), ("valve", "fan", "pump B")]


def listed(gate):
    assert gate.threshold == 1
    assert all(cut_set.threshold == len(cut_set.items) for cut_set in gate.items)
    return [cut_set.items for cut_set in gate.items]


@pytest.fixture(params=["txt", "csv"])
def read(tmp_path, request):
    def read(text, **options):
        path = tmp_path / f"cuts.{request.param}"
        path.write_text(text, encoding="utf-8")
        return listed(read_cut_sets(path, **options))

    return read


@pytest.mark.parametrize(
    "text",
    [
        "1 2\n3\n2 4 5",
        "1,2,\n3,,\n,,\n2,4,5\n",
        "1; 2\n3\n2; 4; 5\n",
        "sep=;\n1;2\n3\n2;4;5\n",
        "1\t2\n3\n2\t4\t5\n",
        "1 2;\n3;\n2 4 5;\n",
        "{1, 2}\n{3}\n{2, 4, 5}\n",
        "(1,2),\n(3,),\n(2,4,5)\n",
        "[1 2]\n[3]\n[2 4 5]\n",
        "{1,2}, {3}, {2,4,5}\n",
        "cut_sets = [(1, 2), (3,),\n   (2, 4, 5)]\n",
        json.dumps([[1, 2], [3], [2, 4, 5]], indent=2),
        "# truss\n1 2  # the chords\n% MATLAB\n// C\n3\n\n2 4 5\n",
        "1: 1 2\n2: 3\n3: 2 4 5\n",
        "1. 1, 2\n2. 3\n3. 2, 4, 5\n",
        "C1 = {1, 2}\nC2 = {3}\nC3 = {2, 4, 5}\n",
        "Cut set 1: 1 2\nCut set 2: 3\nCut set 3: 2 4 5\n",
        "MCS1,1,2\nMCS2,3\nMCS3,2,4,5\n",
        "1*2 + 3 + 2*4*5\n",
        "1 AND 2\n3\n2 AND 4 AND 5\n",
        "Minimal cut sets of the truss\n\n1 2\n3\n2 4 5\n",
        "Cut sets\n1,2\n3\n2,4,5\n",
        "Order 2:\n1 2\nOrder 1:\n3\nOrder 3:\n2 4 5\n",
        "event 1,event 2,event 3\n1,2,\n3,,\n2,4,5\n",
        "Truss\n\nCut set,Event 1,Event 2,Event 3\n1,1,2\n2,3\n3,2,4,5\n",
        "cut_set,component\n1,1\n1,2\n2,3\n3,2\n3,4\n3,5\n",
        "No,Probability,Event\n1,0.1,1\n,,2\n2,0.2,3\n3,0.3,2\n,,4\n,,5\n",
        "id,e1,e2,e3\n1,1,2\n2,3\n3,2,4,5\n",
        "Name,Members\nchords,1 2\npost,3\nweb,2 4 5\n",
        "#,Order,Events\n1,2,1,2\n2,1,3\n3,3,2,4,5\n",
        'No.,Cut set,Probability\n1,"1, 2",1e-3\n2,3,0.01\n3,"2, 4, 5",1e-6\n',
        "No.;Cut set;Probability\n1;{1, 2};0,001\n2;{3};0,01\n3;{2, 4, 5};1E-6\n",
        "id,events,p\n1,1 2,0.1\n2,3,0.2\n3,2 4 5,0.3\n",
        "Events,Probability\n1,2,1e-3\n3,0.01\n2,4,5,1e-6\n",
        "Event 1,Event 2,Event 3,Probability\n1,2,1e-3\n3,,,0.01\n2,4,5,1e-6\n",
        "No  Cut set  Probability\n--  -------  ---\n1   1 2      1e-3\n2   3   0.01\n3   2 4 5    1e-6\n",
        "| No | Cut set |\n|---|---|\n| 1 | 1, 2 |\n| 2 | 3 |\n| 3 | 2, 4, 5 |\n",
        ",0,1,2\n0,1,2.0,\n1,3,,\n2,2,4.0,5.0\n",
        "1 2 0\n3 0 0\n2 4 5\n",
        "[1 2 0;\n3 0 0;\n2 4 5];\n",
        "[1 2 0; 3 0 0; 2 4 5]\n",
        "1,2,NaN\n3,NaN,NaN\n2,4,5\n",
        "1,2,3,4,5\n1,1,0,0,0\n0,0,1,0,0\n0,1,0,1,1\n",
    ],
)
def test_spellings_with_numbers(read, text):
    assert read(text) == NUMBERS


@pytest.mark.parametrize(
    "text",
    [
        "pump A,valve\ngrid\nvalve,fan,pump B\n",
        "pump A\tvalve\ngrid\nvalve\tfan\tpump B\n",
        '"pump A" valve\ngrid\nvalve fan "pump B"\n',
        "('pump A', 'valve')\n('grid',)\n('valve', 'fan', 'pump B')\n",
        "pump A & valve\ngrid\nvalve & fan & pump B\n",
        '"pump A, valve"\ngrid\n"valve, fan, pump B"\n',
        "Cut set,Components,Notes\nC1,pump A; valve,rare\nC2,grid,\nC3,valve; fan; pump B,\n",
    ],
)
def test_spellings_with_words(read, text):
    assert read(text) == WORDS


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("Event 1,Event 2\nEvent 3\n", {}, [("Event 1", "Event 2"), ("Event 3",)]),
        ("1,2\n2,3\n3,4\n", {}, [("1", "2"), ("2", "3"), ("3", "4")]),
        ("mode1\nmode2*mode3\n", {}, [("mode1",), ("mode2", "mode3")]),
        ("site 1: pump,site 2: pump\n", {"columns": slice(None)}, [("site 1: pump", "site 2: pump")]),
        ("pump\xa0A,fan\n", {}, [("pump A", "fan")]),
        ("1.000e+00,\uff12\n", {}, [("1", "2")]),
        ("0,1\n2,0\n", {}, [("0", "1"), ("2", "0")]),
        ("007,1.10\n1.1,2.0\n", {}, [("007", "1.10"), ("1.1", "2.0")]),
        ("g[1,2],g[3,4]\npump #1\n", {}, [("g[1,2]", "g[3,4]"), ("pump #1",)]),
        ("A,B\nC,D\n", {}, [("A", "B"), ("C", "D")]),
        ("main pump,valve\ngrid\n", {}, [("main pump", "valve"), ("grid",)]),
        ("id,A,B,C\n1,x,x,\n2,,x,x\n", {}, [("A", "B"), ("B", "C")]),
        ("main pump\nspare pump\n", {"separator": ","}, [("main pump",), ("spare pump",)]),
        ("pump valve\ngrid\n", {"separator": " "}, [("pump", "valve"), ("grid",)]),
        ("A-B\nC\n", {"separator": "-"}, [("A", "B"), ("C",)]),
        ("1,A,B\n2,C\n", {"columns": slice(1, None)}, [("A", "B"), ("C",)]),
        ("A B 1e-3\nC 0.01\n", {"columns": slice(0, -1)}, [("A", "B"), ("C",)]),
        ("Cut set,Owner\nA B,Kim\n", {"columns": ["Cut set"]}, [("A", "B")]),
        ("left,right\n1,2\n3\n", {"header": 1}, [("1", "2"), ("3",)]),
        ("grid\n1,2\n3\n", {"header": False}, [("grid",), ("1", "2"), ("3",)]),
    ],
)
def test_names_and_options(read, text, options, expected):
    assert read(text, **options) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# nothing\n", "no cut-sets"),
        ("Cut set,Probability\n", "no cut-sets"),
        ("left,right\n1,2\n3\n", "row 1, column 1.*header=1"),
        ("Cooling system\n\nA,B\nC\n", "row 1, column 1.*header=2"),
        ("0,1\nA,B\nC\n", "row 1, column 1.*header=1"),
        ("A,B\nevent 1,event 2\nC\n", "row 2.*header=False"),
        ("No,Event\n1,A\n,B\n3,C\n", "row 3, column 1.*columns="),
        ("No,Event\n1,A\n2,B\n1,C\n", "row 4, column 1.*columns="),
        ("Schnitt;Ereignisse\n1;A\n2;B\n", "row 1.*header=1"),
        ("Members: 5\nA,B\n", "row 1.*header="),
        ("A,B\nevents\nC\n", "row 2.*header=False"),
        ("1,A,B\n2,C\n", r"row 1, column 1.*columns=slice\(1, None\)"),
        ("1 1 2\n2 3\n3 2 4\n", r"columns=slice\(1, None\)"),
        ("A,B,1e-3\nC,0.01\n", "row 1, column 3.*probability.*columns="),
        ("Cut set,Owner\nA,Kim\n", "row 1, column 2.*columns="),
        ("Events,Probability\nA,B\n", "row 2, column 2.*probability"),
        ("No,Events\n1,A\n2,\n", "row 3 names no member"),
        ("1 1 0\n0 1 1\n", "row 1, column 2.*twice"),
        ("A,B\nC,/D\n", "row 2, column 2.*complement"),
        ("A,B\n#N/A,D\n", "row 2, column 1"),
        ("{A,B}\n{}\n", "row 2.*empty"),
        ("{A,B}\n{C,D\n", "row 2.*bracket"),
        ("1,2\n3 4\n", "row 2, column 1.*separator="),
        ("A * (B + C)\n", "row 1"),
        ("<opsa-mef/>", "read_open_psa"),
    ],
)
def test_refusals_name_file_and_place(read, text, message):
    with pytest.raises(FileFormatError, match=rf"cuts\.\w+: .*{message}"):
        read(text)


def test_words_in_one_csv_column_are_ambiguous(tmp_path):
    (tmp_path / "cuts.csv").write_text("main pump\ngrid\n")
    with pytest.raises(FileFormatError, match=r"row 1.*separator="):
        read_cut_sets(tmp_path / "cuts.csv")


@pytest.mark.parametrize(
    "rows",
    [
        [[1.0, 2], [3], [], [2, "4", 5]],
        [
            [],
            [None, "No", "Cut set", "Probability"],
            [None, 1, "1, 2", 0.1],
            [None, 2, 3, 0.2],
            [None, 3, "2, 4, 5", 0.3],
        ],
        [["Events", None, None, "Probability"], [1, 2, None, 0.1], [3, None, None, 0.2], [2, 4, 5, 0.3]],
    ],
)
def test_workbooks(tmp_path, rows):
    book = openpyxl.Workbook()
    book.active.title = "Notes"
    book.active.append(["Checked in May"])
    sheet = book.create_sheet("Truss")
    for row in rows:
        sheet.append(row)
    book.save(tmp_path / "cuts.xlsx")
    assert listed(read_cut_sets(tmp_path / "cuts.xlsx")) == NUMBERS


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(
    sets=st.lists(st.lists(st.integers(2, 30), min_size=1, max_size=4, unique=True), min_size=1, max_size=6),
    style=st.sampled_from(["{}", "x{}", "PUMP-{}", "Ü_{}"]),
    separator=st.sampled_from([",", ", ", ";", "\t", " ", " * "]),
    wrapping=st.sampled_from(["%s", "{%s}", "(%s),", "[%s]", "7: %s", "%s  # note"]),
    title=st.sampled_from(["", "# note\n", "Minimal cut sets\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_any_notation_round_trips(tmp_path_factory, sets, style, separator, wrapping, title, encoding):
    expected = [tuple(map(style.format, members)) for members in sets]
    path = tmp_path_factory.getbasetemp() / "notation.txt"
    path.write_text(title + "\n".join(wrapping % separator.join(names) for names in expected), encoding)
    assert listed(read_cut_sets(path)) == expected


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(
    st.lists(
        st.sampled_from([*'01A,;\t\n\n\n "#{}()*:|', "Cut set", "Probability", "No,", "0.5"]), max_size=20
    )
)
def test_any_text_gives_names_or_a_message(tmp_path_factory, pieces):
    path = tmp_path_factory.getbasetemp() / "noise.txt"
    path.write_text("".join(pieces))
    try:
        cut_sets = listed(read_cut_sets(path))
    except FileFormatError as error:
        assert str(error).startswith(str(path))
    else:
        assert all(type(name) is str and name for names in cut_sets for name in names)


def events(names):
    return "".join(f'<basic-event name="{name}"/>' for name in names)


def report(*results, limits="<product-order>20</product-order>"):
    return (
        f"<report><information><calculated-quantity><calculation-method><limits>{limits}</limits>"
        "</calculation-method></calculated-quantity><model-features><basic-events>30</basic-events>"
        f"</model-features></information><results>{''.join(results)}</results></report>"
    )


def result(name, *products, count=None):
    inside = "".join(f"<product>{product}</product>" for product in products)
    return f'<sum-of-products name="{name}" products="{count or len(products)}">{inside}</sum-of-products>'


@pytest.mark.filterwarnings("error")
def test_scram_top_events(read):
    text = report(result("fire", events("ab"), events("c")), result("flood", events("d")))
    assert read(text, top="fire") == [("a", "b"), ("c",)]
    for top in (None, "wind"):
        with pytest.raises(FileFormatError, match=r"\['fire', 'flood'\] as top="):
            read(text, top=top)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (result("t", f"{events('a')}<not>{events('b')}</not>"), r"\['b'\] not to fail"),
        (result("t", f"<ccf-event>{events('ab')}</ccf-event>"), r"common-cause failure of \['a', 'b'\]"),
        (result("t", ""), "certain"),
        (result("t"), "no cut-sets"),
        (result("t", events("a"), count=2), "declares 2"),
    ],
)
def test_scram_refusals(read, content, message):
    with pytest.raises(FileFormatError, match=message):
        read(report(content))


@pytest.mark.parametrize("limits", ["<product-order>2</product-order>", "<cut-off>1e-8</cut-off>"])
def test_scram_limits_warn(read, limits):
    with pytest.warns(UserWarning, match="may lack cut-sets"):
        assert read(report(result("t", events("a")), limits=limits)) == [("a",)]


@pytest.mark.skipif(not shutil.which("scram"), reason="needs the scram program")
def test_reports_that_scram_writes(tmp_path):
    tree, output = tmp_path / "tree.xml", tmp_path / "report.xml"
    tree.write_text(
        '<opsa-mef><define-fault-tree name="t">'
        f'<define-gate name="top"><or><gate name="vote"/>{events("d")}</or></define-gate>'
        f'<define-gate name="vote"><atleast min="2">{events("abc")}</atleast></define-gate>'
        + "".join(f'<define-basic-event name="{name}"/>' for name in "abcd")
        + "</define-fault-tree></opsa-mef>"
    )
    subprocess.run(["scram", tree, "-o", output], check=True)
    assert sorted("".join(sorted(names)) for names in listed(read_cut_sets(output))) == [
        "ab",
        "ac",
        "bc",
        "d",
    ]
    subprocess.run(["scram", tree, "-o", output, "--limit-order", "1"], check=True)
    with pytest.warns(UserWarning, match="--limit-order 1"):
        assert listed(read_cut_sets(output)) == [("d",)]
