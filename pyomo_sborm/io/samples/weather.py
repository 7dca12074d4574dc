"""EnergyPlus weather files, whose names, units and codes for missing values are not in the file.

The fields follow the EPW data dictionary in the Auxiliary Programs manual of EnergyPlus.
"""

from __future__ import annotations

import math
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from pyomo_sborm.errors import FileFormatError, ModelingWarning
from pyomo_sborm.io.formats.cells import Row
from pyomo_sborm.io.samples.frame import SampleOptions
from pyomo_sborm.io.samples.layout import Layout
from pyomo_sborm.io.samples.table import HEAD_ROWS, SampleTable

#: Each field's unit, and the value from which on it is missing.
_FIELDS = {
    **dict.fromkeys(("year", "month", "day", "hour", "minute", "source_flags"), ("", math.inf)),
    "dry_bulb_temperature": ("C", 99.9),
    "dew_point_temperature": ("C", 99.9),
    "relative_humidity": ("%", 999),
    "station_pressure": ("Pa", 999_999),
    "extraterrestrial_horizontal_radiation": ("Wh/m2", 9999),
    "extraterrestrial_direct_normal_radiation": ("Wh/m2", 9999),
    "horizontal_infrared_radiation": ("Wh/m2", 9999),
    "global_horizontal_radiation": ("Wh/m2", 9999),
    "direct_normal_radiation": ("Wh/m2", 9999),
    "diffuse_horizontal_radiation": ("Wh/m2", 9999),
    "global_horizontal_illuminance": ("lux", 999_900),
    "direct_normal_illuminance": ("lux", 999_900),
    "diffuse_horizontal_illuminance": ("lux", 999_900),
    "zenith_luminance": ("cd/m2", 9999),
    "wind_direction": ("degrees", 999),
    "wind_speed": ("m/s", 999),
    "total_sky_cover": ("tenths", 99),
    "opaque_sky_cover": ("tenths", 99),
    "visibility": ("km", 9999),
    "ceiling_height": ("m", 99_999),
    "weather_observation": ("", math.inf),
    "weather_codes": ("", math.inf),
    "precipitable_water": ("mm", 999),
    "aerosol_optical_depth": ("thousandths", 0.999),
    "snow_depth": ("cm", 999),
    "days_since_last_snowfall": ("days", 99),
    "albedo": ("", 999),
    "liquid_precipitation_depth": ("mm", 999),
    "liquid_precipitation_quantity": ("hr", 99),
}
_FLAGS = ("source_flags", "weather_observation", "weather_codes")
_HEADER_ROWS = 8


def is_weather(head: list[Row]) -> bool:
    keywords = [row.cells[0].upper() for row in head[:_HEADER_ROWS]]
    return keywords[:1] == ["LOCATION"] and "DATA PERIODS" in keywords


def read_weather(rows: list[Row], options: SampleOptions, separator: str | None) -> pd.DataFrame:
    count = [row.cells[0].upper() for row in rows[:_HEADER_ROWS]].index("DATA PERIODS") + 1
    top, records = rows[:count], rows[count:]
    if not records:
        raise FileFormatError("the weather file ends after its header. Download it again.")
    fields = list(_FIELDS)[: max(len(row.cells) for row in records)]  # Older files have fewer.
    layout = Layout(
        header=Row(top[-1].number, fields),
        units=Row(top[-1].number, [unit for unit, _ in _FIELDS.values()]),
        first_row=records[0].number,
        notes=[",".join(row.cells) for row in top],
        labels=[fields.index(name) for name in _FLAGS if name in fields],
    )
    table = SampleTable(records[:HEAD_ROWS], options, separator, layout)
    values, labels = table.parse(records, options.decimal)
    values[values >= [_FIELDS[fields[j]][1] for j in table.wanted.values()]] = np.nan
    if options.columns is None:
        # Hardly any file has every field, so the unwanted ones must not stand in the way.
        lacking = (np.all if options.gaps.drop else np.any)(np.isnan(values), axis=0)
        if left_out := [name for name, lacks in zip(table.wanted, lacking) if lacks]:
            warnings.warn(
                f"{options.path}: the fields {left_out} were left out for their missing values. "
                "Choose the fields with columns=.",
                ModelingWarning,
                stacklevel=2,
            )
            kept = [name for name, lacks in zip(table.wanted, lacking) if not lacks]
            table = SampleTable(records[:HEAD_ROWS], replace(options, columns=kept), separator, layout)
            values = values[:, ~lacking]
    return table.frame(values, labels, table.sample_rows(records).__getitem__)
