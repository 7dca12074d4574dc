import pytest

from pyomo_sborm.errors import FileFormatError, ModelingError
from pyomo_sborm.io.open_psa.probabilities import read_open_psa_probabilities
from tests.io.open_psa.text import basic_event, events, formula, gate, save, tag, tree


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
        (event_from(tag("exponential")), "'a' gives <exponential> 0 arguments. It takes 2"),
        (event_from(tag("lognormal-deviate")), "'a' takes its value from <lognormal-deviate>"),
        (event_from(tag("parameter", name="q")), "parameter 'q', which is not defined"),
        (event_from(tag("parameter", name="q")) + parameter("q", ""), "parameter 'q' has no value"),
        (event_from(tag("parameter", name="q")) + parameter("q", tag("mul")), "'q', which gives <mul> 0"),
        (event_from(tag("parameter", name="q")) + parameter("q", tag("parameter", name="q")), "cycle"),
        (event_from(tag("add", "0.5", formula(0.1))), "the text '0.5'"),
        (event_from(tag("system-mission-time")), "mission_time="),
        *[(basic_event("a", bad), f"the probability {bad}") for bad in ("1.5", "-0.1")],
        *[(basic_event("a", bad), f"the value '{bad}'") for bad in ("0,01", "nan", "")],
        (event_from(formula(("add", 0.75, 0.5))), "the probability 1.25"),
        *[
            (event_from(formula(bad)), f"<{bad[0]}> the arguments .* no value")
            for bad in [
                ("div", 1, 0),
                ("log", 0),
                ("pow", -8, 0.5),
                ("exp", 1000),
                ("mul", 1e200, 1e200),
                ("exponential", -1e-3, -10),
                ("GLM", 1.5, 1e-3, 1, 100),
                ("GLM", 0, 1e-3, 1, -1),
                ("Weibull", 100, 0, 0, 10),
            ]
        ],
        ("", "no basic event is defined"),
    ],
)
def test_anything_else_is_refused_by_name(tmp_path, definitions, message):
    with pytest.raises(FileFormatError, match=message):
        read_open_psa_probabilities(save(tmp_path / "t.xml", tree(definitions)))


def test_rare_failures_keep_their_digits(tmp_path):
    path = save(tmp_path / "t.xml", tree(event_from(formula(("exponential", 1e-18, "t")))))
    assert read_open_psa_probabilities(path, mission_time=10)["a"] == pytest.approx(1e-17, rel=1e-12, abs=0)


def test_long_chains_of_shared_parameters(tmp_path):
    def twice(n):
        return tag("mean", tag("parameter", name=f"q{n}") * 2)

    chain = [parameter(f"q{n}", twice(n + 1)) for n in range(2000)]
    path = save(tmp_path / "t.xml", tree(event_from(twice(0)), *chain, parameter("q2000", formula(0.25))))
    assert read_open_psa_probabilities(path) == {"a": 0.25}


@pytest.mark.parametrize("time", [-1, float("nan"), float("inf"), "8760", True])
def test_bad_mission_times(tmp_path, time):
    with pytest.raises(ModelingError, match="mission_time="):
        read_open_psa_probabilities(save(tmp_path / "t.xml", tree(basic_event("a"))), mission_time=time)


def test_the_mission_time_is_in_hours(tmp_path):
    path = save(tmp_path / "t.xml", tree(event_from(tag("system-mission-time", unit="years"))))
    with pytest.raises(FileFormatError, match="in years"):
        read_open_psa_probabilities(path, mission_time=0.5)
