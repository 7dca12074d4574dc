import io

import numpy as np
import pytest

from pyomo_sborm import FileFormatError, ModelingWarning
from tests.io.samples.files import weather

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
GAPPY = weather(3, dry_bulb_temperature=[4.5, 99.9, -2], wind_speed=[3, 4, 99], albedo=[999] * 3)


def test_fields_are_those_of_pvlib(read):
    iotools = pytest.importorskip("pvlib.iotools")
    text = weather(600, wind_speed=np.arange(600) / 50)
    frame, (expected, _) = read(text), iotools.read_epw(io.StringIO(text))
    flags = ["data_source_unct", "present_weather_observation", "present_weather_codes"]
    assert np.array_equal(frame, expected.drop(columns=flags))
    pairs = {"dry_bulb_temperature": "temp_air", "wind_speed": "wind_speed", "direct_normal_radiation": "dni"}
    assert np.array_equal(frame[list(pairs)], expected[list(pairs.values())])
    assert frame.attrs["units"]["wind_speed"] == "m/s"
    assert "Northport" in frame.attrs["notes"][0]


def test_codes_are_gaps_in_their_own_fields(read):
    wanted = ["dry_bulb_temperature", "wind_speed"]
    with pytest.raises(FileFormatError, match=r"row 10, column 7 \('dry_bulb_temperature'\) holds '99.9'"):
        read(GAPPY, columns=wanted)
    assert read(GAPPY, columns=wanted, gaps="drop").to_numpy().tolist() == [[4.5, 3], [-2, 99]]


def test_incomplete_fields_are_left_out_unless_chosen(read):
    with pytest.warns(ModelingWarning, match=r"\['dry_bulb_temperature', 'albedo'\] were left out"):
        assert read(GAPPY).shape == (3, 30)
    with pytest.warns(ModelingWarning, match=r"\['albedo'\] were left out"):
        assert read(GAPPY, gaps="drop").shape == (2, 31)


def test_names_and_codes_of_the_user(read):
    with pytest.warns(ModelingWarning, match="left out"):
        frame = read(GAPPY, names=range(32), missing={20: 3, 29: 0}, gaps="drop")
    assert frame[20].tolist() == [99]


def test_older_and_broken_files(read):
    lines = weather(2).splitlines()
    assert read("\n".join(lines[:8] + [line.rsplit(",", 3)[0] for line in lines[8:]])).shape == (2, 29)
    with pytest.raises(FileFormatError, match="ends after its header"):
        read("\n".join(lines[:8]))
    with pytest.raises(FileFormatError, match="row 10, column 22"):
        read("\n".join([*lines[:9], lines[9][:50]]), columns=["wind_speed"])
