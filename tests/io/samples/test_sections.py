import pytest

from pyomo_sborm import FileFormatError
from tests.io.samples.files import xlsx


def returns(months, separator=","):
    monthly = "".join(f"{204001 + k},0.5,{k}.25\n" for k in range(months))
    text = f"Made up in 2040\n\n  Monthly\n,x,y\n{monthly}\n  Yearly\n,x,y,z\n2040,6.5,7.5,8.5\n\nThe end\n"
    return text.replace(",", separator)


@pytest.mark.parametrize("months", [2, 700])
@pytest.mark.parametrize("separator", [",", ";", "\t", " " * 7])
def test_one_of_several_tables(read, months, separator):
    text = returns(months, separator)
    with pytest.raises(
        FileFormatError, match=rf"2 tables.*table=1.*table=2 for 'Yearly' \(row {months + 6}\)"
    ):
        read(text)
    first = read(text, table=1)
    assert first["y"].tolist() == [k + 0.25 for k in range(months)]
    assert first.attrs["notes"] == ["Made up in 2040", "Monthly", "The end"]
    for options in ({"table": 2}, {"table": "Yearly"}, {"header": months + 7}):
        assert read(text, **options).to_dict("list") == {"x": [6.5], "y": [7.5], "z": [8.5]}


@pytest.mark.parametrize(
    "options", [{"table": 3}, {"table": 0}, {"table": "Daily"}, {"header": 4}, {"gaps": "drop"}]
)
def test_tables_are_never_joined_or_guessed(read, options):
    with pytest.raises(FileFormatError, match=r"table=1.*table=2"):
        read(returns(3), **options)


def test_a_title_may_start_with_a_number(read):
    with pytest.raises(FileFormatError, match="table=2 for '10 year means'"):
        read("id,a,b\nx,1,2\ny,3,4\n\n10 year means\nz,5,6\nw,7,8\n", gaps="drop")


def test_rows_keep_their_numbers(read):
    with pytest.raises(FileFormatError, match="row 11, column 3"):
        read(returns(3).replace("7.5", ""), table=2)


@pytest.mark.parametrize(
    "text",
    [
        "id,a,b\nx,1,2\ny,3,4\n\nz,5,6\n",
        "id kind a\nx p 1\ny p 3\n\nz q 5\n",
        "a b\n1 2\n3 4\n\n# next day\n5 6\n",
        'a,b,note\n1,2,\n3,4,"wet\n\ncold"\n5,6,\n',
    ],
)
def test_an_empty_row_alone_ends_nothing(read, text):
    assert read(text)["a"].tolist() == [1, 3, 5]


def test_a_last_row_of_gaps_is_no_footer(read):
    with pytest.raises(FileFormatError, match="row 5, column 2"):
        read("id,a,b\nx,1,2\ny,3,4\n\nz,n/a,n/a\n")


def test_tables_and_footer_of_a_sheet(read):
    book = xlsx(data=[["a", "b"], [1, 2], [3, 4], [], ["Later"], ["c", "d"], [5, 7], [6, 8], [], ["Checked"]])
    with pytest.raises(FileFormatError, match=r"table=\('data', 2\) for 'Later'"):
        read(book)
    frame = read(book, table=("data", 2))
    assert (frame.to_dict("list"), frame.attrs) == (
        {"c": [5, 6], "d": [7, 8]},
        {"notes": ["Later", "Checked"]},
    )
