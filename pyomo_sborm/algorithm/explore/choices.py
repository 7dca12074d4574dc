"""What the host's linear rows say of its integers: which are one choice, and which variables they set."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyomo_sborm.arrays import Bools, Floats, Ints
from pyomo_sborm.modeling.host import Host

_NEARBY_VALUES = 20


class Definition(NamedTuple):
    """A row that reads `variable = constant + weights @ x[integers]`, as an area follows its section."""

    variable: int
    constant: float
    integers: Ints
    weights: Floats


def is_binary(host: Host) -> Bools:
    return host.integer & (host.lower >= 0) & (host.upper <= 1)


def counted_binaries(host: Host) -> Iterator[tuple[Ints, bool]]:
    """The members of each row that counts binaries, and whether it takes exactly one."""
    for row in np.flatnonzero(host.absolute_matrix @ ~is_binary(host) == 0):
        members, weights = _terms(host, row)
        if len(members) > 1 and (weights == weights[0]).all():
            yield members, host.row_lower[row] == host.row_upper[row] == weights[0]


def count_assignments(host: Host) -> float:
    """About how many there are. An integer that is not bounded counts for the values near one design."""
    values = np.where(host.integer, np.minimum(host.upper - host.lower + 1, _NEARBY_VALUES), 1.0)
    for members, takes_one in counted_binaries(host):
        if takes_one:
            values[members], values[members[0]] = 1, len(members)
    with np.errstate(over="ignore"):
        return float(values.prod())


def definitions(host: Host) -> Iterator[Definition]:
    continuous_terms = (host.matrix != 0) @ (~host.integer).astype(int)
    for row in np.flatnonzero((host.row_lower == host.row_upper) & (continuous_terms == 1)):
        variables, weights = _terms(host, row)
        is_integer = host.integer[variables]
        (variable,), (weight,) = variables[~is_integer], weights[~is_integer]
        yield Definition(
            variable, host.row_lower[row] / weight, variables[is_integer], -weights[is_integer] / weight
        )


def is_discrete(host: Host) -> Bools:
    """The integers, and the variables that they define."""
    mask = host.integer.copy()
    mask[[row.variable for row in definitions(host) if len(row.integers)]] = True
    return mask


def _terms(host: Host, row: np.integer) -> tuple[Ints, Floats]:
    span = slice(host.matrix.indptr[row], host.matrix.indptr[row + 1])
    variables, weights = host.matrix.indices[span], host.matrix.data[span]
    return variables[weights != 0], weights[weights != 0]
