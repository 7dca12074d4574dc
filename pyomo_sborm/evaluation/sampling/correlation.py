"""Reads a correlation matrix in any of its forms, and checks it."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pyomo_sborm.arrays import Floats
from pyomo_sborm.errors import ModelingError
from pyomo_sborm.evaluation.sampling.entry_names import EntryNames

_ROUNDING = 1e-9
_FORMS = "Give a square matrix, a DataFrame labelled with entry names, or {(a, b): r}."


def correlation_matrix(given: Any, entries: EntryNames) -> Floats:
    """The matrix over all entries. Pairs that a mapping or DataFrame leaves out are uncorrelated."""
    if isinstance(given, Mapping):
        matrix = _from_pairs(given, entries)
    elif isinstance(given, pd.DataFrame):
        matrix = _from_frame(given, entries)
    else:
        matrix = _numbers(given)
        if matrix.shape != (len(entries), len(entries)):
            raise ModelingError(f"correlation= has shape {matrix.shape} for {len(entries)} entries. {_FORMS}")
    for wrong, remedy in (
        (
            np.diag(~(abs(np.diag(matrix) - 1) <= _ROUNDING)),
            "It must be 1: give correlations, not covariances.",
        ),
        (~(abs(matrix) <= 1 + _ROUNDING), "It must lie between -1 and 1."),
        (abs(matrix - matrix.T) > _ROUNDING, "The reverse pair differs: make the matrix symmetric."),
    ):
        if wrong.any():
            row, column = np.argwhere(wrong)[0]
            pair = f"{entries.names[row]!r} with {entries.names[column]!r}"
            raise ModelingError(f"the correlation of {pair} is {matrix[row, column]:g}. {remedy}")
    matrix = np.clip((matrix + matrix.T) / 2, -1, 1)
    np.fill_diagonal(matrix, 1)
    return matrix


def square_root(matrix: Floats) -> Floats | None:
    """A factor F with F @ F.T equal to the unit-diagonal matrix, or None if there is none."""
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:  # singular matrices are valid too
        values, vectors = np.linalg.eigh(matrix)
        if values[0] < -1e-8 * values[-1]:
            return None
        return vectors * np.sqrt(np.where(values > 1e-14 * values[-1], values, 0))


def _from_pairs(pairs: Mapping[Any, Any], entries: EntryNames) -> Floats:
    matrix = np.eye(len(entries))
    given = set()
    for pair, value in pairs.items():
        if not isinstance(pair, tuple) or len(pair) != 2 or not isinstance(value, Real):
            raise ModelingError(f"correlation= has the item {pair!r}: {value!r}. {_FORMS}")
        row, column = (entries.column(name, "correlation=") for name in pair)
        matrix[row, column] = value
        given.add((row, column))
        if (column, row) not in given:
            matrix[column, row] = value
    return matrix


def _from_frame(frame: pd.DataFrame, entries: EntryNames) -> Floats:
    rows, columns = ([entries.column(name, "correlation=") for name in axis] for axis in frame.axes)
    if sorted(rows) != sorted(set(columns)) or len(rows) != len(columns):
        raise ModelingError(
            "the rows and columns of correlation= differ. Name the same entries once in each."
        )
    matrix = np.eye(len(entries))
    matrix[np.ix_(rows, columns)] = _numbers(frame)
    return matrix


def _numbers(table: Any) -> Floats:
    try:
        return np.array(table, np.float64)
    except (TypeError, ValueError) as error:
        raise ModelingError(f"correlation= is not a table of numbers. {_FORMS}") from error
