"""Numbers, units and missing values as people and programs write them."""

from __future__ import annotations

import math
import re

from pyomo_sborm.io.formats.cells import SPREADSHEET_ERROR, StoredNumber

# Not NFKC, which would turn 10 squared into 102.
_TO_ASCII = {
    **{0xFF00 + code - 0x20: code for code in map(ord, "0123456789+-.,%Ee")},
    **dict.fromkeys((0x2212, 0x2013, 0x2011), ord("-")),
    **dict.fromkeys((0xA0, 0x2009, 0x202F), ord(" ")),
    0x2019: ord("'"),
}


def _number_pattern(decimal: str, group: str) -> re.Pattern[str]:
    return re.compile(
        rf"(?P<sign>[+-]?)(?=[{decimal}]?\d)"
        rf"(?P<whole>\d*|[1-9]\d{{0,2}}(?P<group>[{group} '])\d{{3}}(?:(?P=group)\d{{3}})*)"
        rf"(?:[{decimal}](?P<fraction>\d*))?"
        r"(?:(?:[eE]|[dD](?=[+-]))(?P<exponent>[+-]?\d{1,4}))?(?P<suffix>-| ?%)?",
        re.ASCII,
    )


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_SHORT_DECIMAL = re.compile(r"-?[0-9]{1,99}(?:\.[0-9]*)?")
_MISSING = re.compile(r"|[-.?\u2013\u2014]+|[+-]?(nan|inf|infinity|∞)|n/?a|n\.[ad]\.|<na>|null|none", re.I)
_TIME = "h|hr|min|mn|sec|d|dy|days?|mo|yr|years?"
_ONE_UNIT = (
    r"(?:[GMkhcdmuµμn]?(?:m|g|s|N|Nm|Pa|J|W|Wh|V|A|Hz|K|L|l|t|bar|rad|mol|Ω|ohm|ε|strain)"
    r"|°[CF]?|deg(?:rees?)? ?[CFT]?|C|%|‰|nmi|knots|cfs|Ohm"
    r"|met(?:er|re)s|feet|percent|psu"
    rf"|in|ft|lbf?|lbs|kips?|[kp]s[if]|{_TIME}|rpm|ppm|mph|kn|dB|cycles|USD|EUR|[$€£]|1)"
    r"(?:\^?-?\d|[²³])?"
)
_UNIT = re.compile(rf"{_ONE_UNIT}(?:[/·*. -]{_ONE_UNIT})*|\[.*\]|\(.*\)|-|units?:?")
_DRESSED = re.compile(r"[(<>~≈$€£¥]? ?([-+]?\d[\d.,]*(?:[eE][-+]?\d+)?) ?(.*)")


def parse_number(cell: str, decimal: str) -> float | None:
    """The finite value of `cell` if `decimal` is the decimal mark, or None if it is then no number."""
    if isinstance(cell, StoredNumber):
        return float(cell)
    match = _NUMBER[decimal].fullmatch(cell if cell.isascii() else cell.translate(_TO_ASCII))
    if match is None:
        return None
    sign, whole, group, fraction, exponent, suffix = match.groups("")
    if suffix == "-" and sign:
        return None
    power = int(exponent or 0) - 2 * suffix.endswith("%")
    value = float(f"{'-' if suffix == '-' else sign}{whole.replace(group, '')}.{fraction}e{power}")
    return value if math.isfinite(value) else None


def parse_value(cell: str, decimal: str) -> float | None:
    """As `parse_number`, but NaN for a cell without a value, and infinite for an infinity."""
    if (number := parse_number(cell, decimal)) is not None or not is_missing(cell):
        return number
    return float(cell.replace("∞", "inf")) if re.search("(?i)^[+-]?(inf|∞)", cell) else math.nan


def is_number(cell: str) -> bool:
    if _SHORT_DECIMAL.fullmatch(cell):
        return True
    return parse_number(cell, ".") is not None or parse_number(cell, ",") is not None


def is_date(cell: str) -> bool:
    """Whether `cell` starts like a date or a time."""
    return bool(re.match(r"\d+[-/.:]\d", cell))


def is_missing(cell: str) -> bool:
    is_sodium = cell == "Na"
    return not is_sodium and bool(_MISSING.fullmatch(cell) or SPREADSHEET_ERROR.match(cell))


def is_unit(cell: str) -> bool:
    return bool(_UNIT.fullmatch(cell))


def is_surely_unit(cell: str) -> bool:
    """Whether `cell` is a unit and no likely name, as "t", "V", "day" and "[1]" are."""
    return is_unit(cell) and not re.fullmatch(rf"\w\d?|-|{_TIME}|cycles|USD|EUR|rpm|\W\d+\W", cell)


def is_quantity(cell: str) -> bool:
    """Whether `cell` is meant as a number, if perhaps with a unit, a currency or brackets."""
    match = _DRESSED.fullmatch(cell)
    return bool(match and is_number(match[1]) and (match[2] in ("", ")") or is_unit(match[2])))
