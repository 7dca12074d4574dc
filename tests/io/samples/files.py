"""The content of made-up files."""

import io
import re
import zipfile

import numpy as np
import openpyxl

#: Positions in a record of an EnergyPlus weather file, from 0.
WEATHER_FIELDS = {"dry_bulb_temperature": 6, "wind_speed": 21, "albedo": 32}


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


def npz(**arrays):
    np.savez(file := io.BytesIO(), **arrays)
    return file.getvalue()


def xlsx(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def edited(workbook, replacements):
    """The workbook with patterns in its XML replaced, to get what other programs write."""
    with zipfile.ZipFile(io.BytesIO(workbook)) as old, zipfile.ZipFile(file := io.BytesIO(), "w") as new:
        for name in old.namelist():
            text = old.read(name).decode()
            for pattern, replacement in replacements.items():
                text = re.sub(pattern, replacement, text)
            new.writestr(name, text)
    return file.getvalue()


def weather(hours, **fields):
    lines = [
        "LOCATION,Northport,-,XYZ,made up,000001,61.5,8.25,1.0,12.0",
        "DESIGN CONDITIONS,0",
        "TYPICAL/EXTREME PERIODS,0",
        "GROUND TEMPERATURES,1,.5,,,," + ",".join(["4.5"] * 12),
        "HOLIDAYS/DAYLIGHT SAVINGS,No,0,0,0",
        'COMMENTS 1,"Made up, for a test"',
        "COMMENTS 2,",
        "DATA PERIODS,1,1,Data,Monday, 1/ 1,12/31",
    ]
    for hour in range(hours):
        record = [2031, 1, 1 + hour // 24, 1 + hour % 24, 60, "?9?9E0", *(k / 100 for k in range(6, 35))]
        record[26:28] = 9, "999999999"
        for name, values in fields.items():
            record[WEATHER_FIELDS[name]] = values[hour]
        lines.append(",".join(map(str, record)))
    return "\n".join(lines) + "\n"
