import tracemalloc

import pytest

from pyomo_sborm import FileFormatError, read_cut_sets, read_samples
from tests.io.samples.files import edited, xlsx

ROWS = [["a", "b", "total"], [1, 2, "=A2+B2"], [3, 4, "=A3+B3"]]


@pytest.fixture
def saved(tmp_path):
    def saved(settings, value, **sheets):
        replacements = {"<calcPr[^>]*>": settings, "</f><v ?/>|</f><v></v>": f"</f><v>{value}</v>"}
        (tmp_path / "data.xlsx").write_bytes(edited(xlsx(**sheets), replacements))
        return tmp_path / "data.xlsx"

    return saved


@pytest.mark.parametrize(
    ("settings", "value"),
    [
        ('<calcPr fullCalcOnLoad="1"/>', 0),
        ('<calcPr fullCalcOnLoad="true"/>', 5),
        ('<calcPr calcMode="manual" calcOnSave="0"/>', 0),
        ("", ""),
    ],
)
def test_formulas_that_were_never_computed(saved, settings, value):
    path = saved(settings, value, data=ROWS)
    for reader, options in [(read_samples, {}), (read_samples, {"columns": ["total"]}), (read_cut_sets, {})]:
        with pytest.raises(FileFormatError, match=r"'data', row 2, column 3 .*never computed.*recalculation"):
            reader(path, **options)
    assert read_samples(path, columns=["a"])["a"].tolist() == [1, 3]
    path = saved(settings, value, data=[row[:2] for row in ROWS], summary=[["=SUM(data!A:A)"]])
    assert list(read_samples(path)) == ["a", "b"]


@pytest.mark.parametrize("settings", ["", '<calcPr calcId="1"/>', '<calcPr fullCalcOnLoad="0"/>'])
def test_computed_formulas_give_their_values(saved, settings):
    assert read_samples(saved(settings, 0, data=ROWS))["total"].tolist() == [0, 0]


def test_formatted_empty_cells_take_no_room(tmp_path):
    book = xlsx(data=[["a"], *([n + 0.5] for n in range(300))])
    far = {
        r'(<row r="(\d+)".*?)</row>': r'\1<c r="XFD\2" s="0"/></row>',
        "</sheetData>": '<row r="1048576"/></sheetData>',
    }
    (tmp_path / "data.xlsx").write_bytes(edited(book, far))
    tracemalloc.start()
    try:
        assert read_samples(tmp_path / "data.xlsx").shape == (300, 1)
        assert tracemalloc.get_traced_memory()[1] < 300 * 16_384
    finally:
        tracemalloc.stop()
