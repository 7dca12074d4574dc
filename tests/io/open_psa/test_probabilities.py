import pytest

from pyomo_sborm.errors import FileFormatError
from pyomo_sborm.io.open_psa.probabilities import read_open_psa_probabilities
from tests.io.open_psa.text import basic_event, events, gate, save, tag, tree


def event_from(*expression):
    return tag("define-basic-event", *expression, name="a")


def parameter(name, expression):
    return tag("define-parameter", expression, name=name)


def test_numbers_and_parameters(tmp_path):
    logic = tree(gate("top", tag("or", events("a", "b"))), basic_event("b", "2.5E-3", role="private"))
    data = tag(
        "model-data",
        event_from(tag("label", "Pump"), tag("parameter", name="a")),
        parameter("a", tag("parameter", name="q")),
        parameter("q", tag("float", value=0.25)),
    )
    paths = save(tmp_path / "logic.xml", logic), save(tmp_path / "data.xml", data)
    assert read_open_psa_probabilities(*paths) == {"FT.b": 0.0025, "a": 0.25}


@pytest.mark.parametrize(
    ("definitions", "message"),
    [
        (event_from(), "'a' has no probability"),
        (gate("top", events("a")), "'a', which has no probability"),
        (event_from(tag("exponential")), "'a' takes its probability from <exponential>"),
        (event_from(tag("parameter", name="q")), "parameter 'q', which is not defined"),
        (event_from(tag("parameter", name="q")) + parameter("q", tag("mul")), "<mul>, through parameter 'q'"),
        (event_from(tag("parameter", name="q")) + parameter("q", tag("parameter", name="q")), "cycle"),
        *[(basic_event("a", bad), f"the probability '{bad}'") for bad in ("1.5", "-0.1", "0,01", "nan", "")],
        ("", "no basic event is defined"),
    ],
)
def test_anything_else_is_refused_by_name(tmp_path, definitions, message):
    with pytest.raises(FileFormatError, match=message):
        read_open_psa_probabilities(save(tmp_path / "t.xml", tree(definitions)))
