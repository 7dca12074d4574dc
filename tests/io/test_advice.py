"""Every option that a reader's message suggests must work. The last test finds messages without a case."""

import ast
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pyomo_sborm.io
from pyomo_sborm import SbormError, read_cut_sets, read_open_psa, read_open_psa_probabilities, read_samples
from tests.io.cut_sets.test_reader import events as members
from tests.io.cut_sets.test_reader import report, result
from tests.io.open_psa.text import events, formula, gate, tag, tree
from tests.io.samples.files import npy, npz, weather, xlsx

OPTION = re.compile(
    r"(?<![\w-])(columns|names|missing|gaps|table|header|separator|decimal|encoding|memory_map|top|mission_time)="
    r"(?!\")"
)
VALUE = re.compile(r"'[^']*'|\d+|False|\{.*\}|(slice|range)\(.*?\)")
A, B = {"a": [1, 3]}, {"b": [2, 4]}
AB, UNNAMED = A | B, {0: [1, 3], 1: [2, 4]}
ROWS = [["a", "b"], [1, 2], [3, 4]]
TWO = "One\na,b\n1,2\n3,4\n\nTwo\na,b\n5,6\n"
CUTS = [("A", "B"), ("C",)]
TOPS = tag("opsa-mef", tree(gate("x", events("a")), gate("y", events("b"))))
TIMED = tag("opsa-mef", tree(tag("define-basic-event", formula(("div", "t", 17520)), name="a")))

# The content, the options that draw the message, and the result of each remedy.
SAMPLES = [
    ("a,b\n1,2\n3,4\n5,\n", "", {"gaps='drop'": AB, "columns=['a']": {"a": [1, 3, 5]}}),
    ("a,b\n1,2\n3,4\n5,\n6,-1\n", "", {"gaps='drop', missing=-1": AB}),
    ("a,b\n1,\n3,\n", "gaps='drop'", {"columns=['a']": A}),
    ("a,b\n1,2\n3,4\n5,inf\n", "", {"missing='inf', gaps='drop'": AB, "columns='a'": {"a": [1, 3, 5]}}),
    ("a,b\n1,2\n5,Ice\n3,4\n", "", {"missing='Ice', gaps='drop'": AB, "columns='a'": {"a": [1, 5, 3]}}),
    ("a,b\n" + "5,Ice\n" * 600 + "1,2\n3,4\n", "columns=['a', 'b']", {"missing='Ice', gaps='drop'": AB}),
    ("a,b\n1,2\n3,4\n5,99\n6,99\n", "", {"columns=['a', 'b'], missing={'b': [99.0]}, gaps='drop'": AB}),
    ("a,b\n1,2\n3,4\n", "missing={'c': 9}", {"missing={'b': 9}": AB}),
    ("a,b\n1,2 kN\n3,4 kN\n", "", {"columns=['a']": A}),
    ("x,y\n55,7\na,b\n1,2\n3,4\n", "", {"header=3": AB}),
    ("5%,95%\n1,2\n3,4\n", "", {"header=1": {"5%": [1, 3], "95%": [2, 4]}}),
    ("a;b\n1.000;2\n3;4\n", "", {"decimal='.'": AB, "decimal=','": {"a": [1000, 3]} | B}),
    ("a;b\n1.5;2\n3;4\n", "decimal=','", {"decimal='.'": {"a": [1.5, 3]} | B}),
    ("a,b\n1,2\n3,4\n", "names=['a']", {"names=['a', 'b']": AB}),
    ("a,b\n1,2\n3,4\n", "columns=['c']", {"columns=['b']": B}),
    ("x,x\n1,2\n3,4\n", "", {"names=['a', 'b']": AB}),
    ("a,b\nx,y\n1,2\n3,4\n", "", {"header=1": AB, "header=2": {"x": [1, 3], "y": [2, 4]}}),
    (
        "wind speed gust speed\nm/s kN\n1 2\n3 4\n",
        "",
        {"header=1, names=['a', 'b']": AB, "header=2": {"m/s": [1, 3], "kN": [2, 4]}},
    ),
    (
        "1,2\n0.5,1.5\n",
        "separator=','",
        {"header=1": {"1": [0.5], "2": [1.5]}, "header=False": {0: [1, 0.5], 1: [2, 1.5]}},
    ),
    ("a~b\n1~2\n3~4\n", "", {"separator='~'": AB}),
    ("1,2\n3,4\n", "", {"separator=','": UNNAMED, "separator=';'": {0: [1.2, 3.4]}}),
    ("55 7 120 v1\n1 2\n3 4\n", "", {"header=1, names=['a', 'b']": AB}),
    ("55 7 9\n1 2\n3 4\n", "", {"header=1, names=['a', 'b']": AB}),
    ("a : b\n1 : 2\n3 :4\n", "", {"separator=':'": AB}),
    ("x,,y\n1,2,5\n3,4,6\n", "", {"names=['a', 'b', 'c']": AB | {"c": [5, 6]}}),
    ("x,,y\n1,2,5\n3,4,6\n", "", {"names=['a', 'b', 'c'], header=1": AB | {"c": [5, 6]}}),
    (TWO, "", {"table=1": AB, "table=2": {"a": [5], "b": [6]}}),
    (TWO, "table=1, header=7", {"header=2": AB}),
    ("сила,b\n1,2\n".encode("cp1251"), "", {"encoding='cp1251'": {"сила": [1], "b": [2]}}),
    ("Höhe,b\n1,2\n".encode("cp1252"), "", {"encoding='cp1252'": {"Höhe": [1], "b": [2]}}),
    ("a,b\n1,2\n3,4\n".encode("utf-32-le"), "", {"encoding='utf-32-le'": AB}),
    (weather(2, wind_speed=[2, 4], albedo=[999, 0.2]), "", {"columns='wind_speed'": {"wind_speed": [2, 4]}}),
    (xlsx(old=[[5], [6]], new=ROWS), "", {"table='new'": AB}),
    (xlsx(data=ROWS), "table='Data'", {"table='data'": AB}),
    (xlsx(data=[*ROWS, [], ["x", "y"], [5, 6]]), "", {"table=('data', 1)": AB}),
    (npz(a=[1, 3], b=[2, 4], x=ROWS[1:]), "", {"table='x'": UNNAMED, "columns=['a', 'b']": AB}),
    (npz(x=ROWS[1:]), "table='y'", {"table='x'": UNNAMED}),
    (npz(a=[1, 3], b=[1j, 2j]), "", {"columns=['a']": A}),
    (npy(np.array(ROWS[1:], dtype=">f8")), "memory_map=True", {"memory_map=False": UNNAMED}),
    (
        npy([[1, 2], [5, np.nan], [3, 4]]),
        "memory_map=True",
        {"memory_map=False, gaps='drop'": UNNAMED, "columns=[0]": {0: [1, 5, 3]}},
    ),
    (
        npy(np.ones((1, 100))),
        "",
        {"names=['a']": {"a": [1] * 100}, "names=range(100)": {j: [1] for j in range(100)}},
    ),
]
CUT_SETS = [
    ("A,B\nC\n", "header=2", {"header=False": CUTS}),
    (
        "1,A,B\n2,C\n",
        "",
        {"columns=slice(1, None)": CUTS, "columns=slice(None)": [("1", "A", "B"), ("2", "C")]},
    ),
    ("Cut set,Owner\nA*B,Kim\nC,Lee\n", "", {"columns=['Cut set']": CUTS}),
    (
        "Owner,x\n1,2\n3\n",
        "",
        {"header=1": [("1", "2"), ("3",)], "header=False": [("Owner", "x"), ("1", "2"), ("3",)]},
    ),
    ("u,v\nA,B\nC\n", "columns=['u', 'v']", {"columns=['u', 'v'], header=1": CUTS}),
    ("Event,Note\nA,x,B\nC,y\n", "", {"columns=[0, 2]": CUTS}),
    ("No,Event\n1,A\n2,B\n1,C\n", "", {"columns=['Event']": [("A",), ("B",), ("C",)]}),
    ("C\nEvents\nA,B\nC\n", "", {"header=2": CUTS, "header=False": [("C",), ("Events",), *CUTS]}),
    ("Event,Order\nA,B\nC,\n", "", {"columns=[0, 1]": CUTS}),
    ("A    B\nC\n", "separator=','", {"separator=' '": CUTS}),
    ("1 2\n3\n", "separator=','", {"separator=' '": [("1", "2"), ("3",)]}),
    (
        "A,B,1e-3\nC,0.01\n",
        "",
        {"columns=slice(0, -1)": CUTS, "columns=slice(None)": [("A", "B", "1e-3"), ("C", "0.01")]},
    ),
    ("Members: 5\nA,B\nC\n", "", {"header=1": CUTS, "columns=slice(None)": [("Members: 5",), *CUTS]}),
    ("A,B\nC\n", "columns=[1]", {"columns=[0, 1]": CUTS}),
    ("7,7,8\n5,9\n", "", {"columns=slice(1, None)": [("7", "8"), ("9",)]}),
    (
        "main pump\ngrid\n",
        "",
        {"separator=' '": [("main", "pump"), ("grid",)], "separator=','": [("main pump",), ("grid",)]},
    ),
    (report(result("x", members("A")), result("y", members("B"))), "", {"top='y'": [("B",)]}),
]
# These only say that the value of an option is not allowed.
BAD_VALUES = ["header=", "separator=", "encoding=", "decimal=", "gaps=", "mission_time="]
CASES = [
    *((read_samples, *case) for case in SAMPLES),
    *((read_cut_sets, *case) for case in CUT_SETS),
    (read_samples, "a,b\n1,2\n3,4\n", "missing=[None]", {"missing=[9]": AB}),
    (read_cut_sets, "A,B\nC\n", "columns=[]", {"columns=[0, 1]": CUTS}),
    (read_open_psa, TOPS, "", {"top='y'": [("b",)]}),
    (read_open_psa, TOPS, "top='z'", {"top='x'": [("a",)]}),
    (read_open_psa_probabilities, TIMED, "", {"mission_time=8760": {"a": 0.5}}),
]


def read(folder, reader, content, *options):
    path = folder / "data.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        warnings.simplefilter("error", UnicodeWarning)
        found = reader(path, **{k: v for text in options for k, v in eval(f"dict({text})").items()})
    if isinstance(found, pd.DataFrame):
        return found.to_dict("list")
    if reader is read_cut_sets:
        return [cut_set.items for cut_set in found.items]
    return found.minimal_cut_sets() if reader is read_open_psa else found


def message(folder, reader, content, given):
    with pytest.raises((SbormError, Warning)) as raised:
        read(folder, reader, content, given)
    return str(raised.value)


def values_in(text, option):
    return {(m := VALUE.match(text, o.end())) and m[0] for o in OPTION.finditer(text) if o[1] == option}


@pytest.mark.parametrize("case", CASES, ids=range(len(CASES)))
def test_the_remedy_works(tmp_path, case):
    reader, content, given, remedies = case
    advice = message(tmp_path, reader, content, given).replace(given or "\0", "")
    for remedy, expected in remedies.items():
        for option in OPTION.findall(remedy):
            offered = values_in(advice, option)
            assert not offered or None in offered or values_in(remedy, option) <= offered, advice
        assert read(tmp_path, reader, content, given, remedy) == expected


def test_every_suggestion_has_a_case(tmp_path):
    tried = [(message(tmp_path, *case[:3]), OPTION.findall(" ".join(case[3]))) for case in CASES]
    untried = []
    for path in Path(pyomo_sborm.io.__file__).parent.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        texts = (
            str(node.value) for node in nodes if isinstance(node, ast.Constant) and node not in docstrings
        )
        untried += [
            (path.name, option, text)
            for text in texts
            for option in OPTION.findall(text)
            if text not in BAD_VALUES and not any(text in said and option in used for said, used in tried)
        ]
    assert not untried
