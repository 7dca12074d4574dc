import random

import pytest

from pyomo_sborm import FileFormatError
from pyomo_sborm.io.samples import bulk, text
from pyomo_sborm.io.samples.table import SampleTable

CELLS = [
    "",
    "NaN",
    "n/a",
    "MM",
    "-99",
    "inf",
    "x",
    "1,5",
    '"2.5"',
    "25%",
    "3-",
    "--",
    " 7 ",
    "1e999",
    '"a\nb"',
]
LINES = [
    "",
    "  ",
    "# note",
    ",,",
    '"","",""',
    "\t",
    "----",
    "s,1",
    "1,2,3,4",
    "s,1,2,",
    '12" pipe,1,2',
    "Mean,1,2",
]


def outcome(read, content, options):
    try:
        frame = read(content, **options)
    except FileFormatError as error:
        return str(error)
    return frame.to_dict("split"), frame.attrs


@pytest.mark.parametrize("seed", range(120))
def test_blocks_give_what_cell_by_cell_gives(read, monkeypatch, seed):
    rng = random.Random(seed)
    separator, labels = rng.choice(",;\t "), rng.choice([None, 0, 2])
    rows = [[f"s{n}" if j == labels else f"{rng.random():.2f}" for j in range(3)] for n in range(150)]
    if rng.random() < 0.7:
        rng.choice(rows[20:])[rng.randrange(3)] = rng.choice(CELLS)
    lines = [separator.join(row) for row in [["a", "b", "c"], *rows]]
    if rng.random() < 0.7:
        lines.insert(rng.randrange(20, 152), rng.choice(LINES).replace(",", separator))
    options = rng.choice([{}, {"gaps": "drop"}, {"gaps": "drop", "missing": ["MM", -99]}, {"columns": ["b"]}])
    monkeypatch.setattr(text, "HEAD_ROWS", 8)
    monkeypatch.setattr(bulk, "_BLOCK", 1)
    in_blocks = outcome(read, "\n".join(lines), options)
    monkeypatch.setattr(text, "read_in_bulk", lambda *arguments: None)
    assert in_blocks == outcome(read, "\n".join(lines), options)


@pytest.mark.parametrize("cell", ["", "n/a", "Ice"])
def test_a_late_gap_is_found_without_going_through_every_cell(read, monkeypatch, cell):
    monkeypatch.delattr(SampleTable, "read")
    with pytest.raises(FileFormatError, match="row 100003, column 2"):
        read("a,b\n\n" + "1.5,2.5\n" * 100_000 + f"3.5,{cell}\n")
