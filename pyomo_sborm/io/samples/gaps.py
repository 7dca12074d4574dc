"""Missing values: refuse them, drop their rows, or warn of codes that may stand for them."""

from __future__ import annotations

import logging
import math
import re
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pyomo_sborm.errors import FileFormatError, ModelingError, ModelingWarning
from pyomo_sborm.io.formats.number_spelling import parse_value

logger = logging.getLogger("pyomo_sborm")

Codes = float | str | Iterable[float | str]

_COLUMNS_SHOWN = 40
_CELLS_AT_ONCE = 1 << 20
# Runs of nines such as 99.9 and -9900 (but 990 is a usual number), of sevens or eights, and the
# limits of 16-bit integers.
_CODE = re.compile(r"-?9{2,}|-990+|-?9{3,}0+|-?7{4,}|-?8{4,}|-?3276[78]|65535")
# Fill values of netCDF, GRIB and GrADS start here; no measurement repeats such a number.
_HUGE = 9.99e19
# A code is far from the data if they stay below this share of it. Returns reach -60 beside -99.99.
_FAR = 2 / 3


class Gaps:
    """The options of `read_samples` that bear on missing values."""

    def __init__(self, missing: Codes | Mapping[Any, Codes] | None, gaps: str, memory_map: bool) -> None:
        if gaps not in ("error", "drop"):
            raise ModelingError(f"gaps={gaps!r} is unknown. Pass 'error' or 'drop'.")
        self.drop, self.memory_map = gaps == "drop", memory_map
        if isinstance(missing, Mapping):
            self._shared, self.by_column = [], {name: _listed(codes) for name, codes in missing.items()}
        else:
            self._shared, self.by_column = [] if missing is None else _listed(missing), {}
        every = (code for codes in (self._shared, *self.by_column.values()) for code in codes)
        self.all_words = frozenset(code for code in every if isinstance(code, str))

    def words(self, name: Hashable) -> list[str]:
        return [code for code in self.by_column.get(name, self._shared) if isinstance(code, str)]

    def numbers(self, name: Hashable) -> list[float]:
        return [code for code in self.by_column.get(name, self._shared) if not isinstance(code, str)]


def _listed(codes: Any) -> list[Any]:
    listed = list(codes) if isinstance(codes, Iterable) and not isinstance(codes, (str, bytes)) else [codes]
    if not all(isinstance(code, (Real, str)) and not isinstance(code, bool) for code in listed):
        raise ModelingError(
            f"missing= holds {codes!r}. It takes a number or a word, a list of them, or a mapping from "
            "columns to those."
        )
    values = [parse_value(code.strip(), ".") if isinstance(code, str) else float(code) for code in listed]
    return [code.strip() if value is None else value for code, value in zip(listed, values)]


def without_gaps(
    frame: pd.DataFrame,
    columns: Sequence[np.ndarray],
    gaps: Gaps,
    describe: Callable[[int, int], str],
    source: object,
) -> pd.DataFrame:
    """The complete rows of `frame`, whose `columns` hold NaN where a cell had no value.

    `describe` says where a cell is and what it holds, given its row and column in the frame.
    """
    names = list(frame.columns)
    dropped = np.zeros(len(frame), dtype=bool)
    counts = dict.fromkeys(names, 0)
    first = (len(frame), 0)
    low, high = [math.inf] * len(names), [-math.inf] * len(names)
    for k, rows, values in _pieces(columns):
        least, most = values.min(), values.max()
        if (codes := gaps.numbers(names[k])) or not (math.isfinite(least) and math.isfinite(most)):
            absent = np.isnan(values) | np.isin(values, _as_stored(codes, values.dtype))
            # Dropping an overflow unasked would cut off the tail.
            if (infinite := np.flatnonzero(np.isinf(values) & ~absent)).size:
                raise FileFormatError(
                    f"{describe(rows.start + infinite[0], k)}, but every sample needs a finite value. If "
                    f"that marks a gap, pass missing='{values[infinite[0]]}', gaps='drop'. Or leave the "
                    "column out with columns=."
                )
            if absent.any():
                dropped[rows] |= absent
                counts[names[k]] += int(absent.sum())
                first = min(first, (rows.start + int(absent.argmax()), k))
        low[k], high[k] = min(low[k], least), max(high[k], most)
    counts = {name: count for name, count in sorted(counts.items(), key=lambda item: -item[1]) if count}
    tally = ", ".join(f"{count:,} in {name!r}" for name, count in list(counts.items())[:_COLUMNS_SHOWN])
    if dropped.all():
        raise FileFormatError(
            f"{describe(*first)}, and every row has such a gap ({tally}), so dropping them would leave "
            "none. Choose other columns=."
        )
    if counts and gaps.memory_map:
        raise FileFormatError(
            f"{describe(*first)}, and rows cannot be dropped from a file that stays on disk. Choose other "
            "columns=, or pass memory_map=False, gaps='drop'."
        )
    if counts and not gaps.drop:
        raise FileFormatError(
            f"{describe(*first)}, but every sample needs a finite value. Fill it in, leave the column out "
            f"with columns=, or pass gaps='drop' to lose {dropped.sum():,} of {len(frame):,} rows. "
            "Codes for gaps go in missing=."
        )
    if counts:
        logger.warning(f"{source}: dropped {dropped.sum():,} of {len(frame):,} rows for their gaps: {tally}.")
        frame, columns = frame[~dropped], [column[~dropped] for column in columns]
        low, high = [column.min() for column in columns], [column.max() for column in columns]
    if gaps.drop:
        frame.attrs["dropped"] = int(dropped.sum())
    _warn_of_codes(dict(zip(names, zip(columns, low, high))), source)
    return frame


def _pieces(columns: Sequence[np.ndarray]) -> Iterator[tuple[int, slice, np.ndarray]]:
    """Each column's part of each run of rows, since a mapped file may be larger than memory."""
    step = max(_CELLS_AT_ONCE // len(columns), 4096)
    for start in range(0, len(columns[0]), step):
        rows = slice(start, start + step)
        for k, column in enumerate(columns):
            yield k, rows, column[rows]


def _as_stored(codes: list[float], dtype: np.dtype) -> np.ndarray:
    # In single precision, -99.99 is another number.
    with np.errstate(over="ignore"):
        return np.array(codes, dtype=dtype if dtype.kind == "f" else float)


def _warn_of_codes(columns: dict[Hashable, tuple[np.ndarray, Any, Any]], source: object) -> None:
    found = {
        name: codes
        for name, (column, low, high) in columns.items()
        if (codes := _far_codes(column, low, -1) | _far_codes(column, high, 1))
    }
    total: dict[float, int] = {}
    for codes in found.values():
        for code, count in codes.items():
            total[code] = total.get(code, 0) + count
    repeated = {name: kept for name, codes in found.items() if (kept := [c for c in codes if total[c] > 1])}
    if repeated:
        name, code = max(((n, c) for n in repeated for c in repeated[n]), key=lambda at: found[at[0]][at[1]])
        shown = dict(list(repeated.items())[:_COLUMNS_SHOWN])
        warnings.warn(
            f"{source}: column {name!r} holds {code:.12g} in {found[name][code]:,} of its rows, far from any "
            "other value. Such codes often stand for missing values, yet were read as samples. If they do, "
            f"keep the columns= that you need, and pass missing={shown}, gaps='drop'.",
            ModelingWarning,
            stacklevel=2,
        )


def _far_codes(column: np.ndarray, extreme: Any, sign: int) -> dict[float, int]:
    """The codes at one end of a column that lie far beyond its other values, and how often each occurs."""
    counts: dict[Any, int] = {}
    while extreme is not None and sign * float(extreme) > 0 and _is_code(extreme):
        counts[extreme], inner = 0, []
        for _, _, values in _pieces([column]):
            counts[extreme] += int((values == extreme).sum())
            if (others := values[values < extreme if sign > 0 else values > extreme]).size:
                inner.append(others.max() if sign > 0 else others.min())
        extreme = (max if sign > 0 else min)(inner, default=None)
        if len(counts) > 5:
            return {}  # These are data of a huge scale.
    return {
        float(str(code)): count
        for code, count in counts.items()
        if extreme is None or float(extreme) / float(code) < _FAR
    }


def _is_code(value: Any) -> bool:
    size = abs(float(value))
    return size >= _HUGE or (
        size > 9 and bool(_CODE.fullmatch(str(value).removesuffix(".0").replace(".", "")))
    )
