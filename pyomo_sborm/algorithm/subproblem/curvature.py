"""Puts the convex part of the Lagrangian's curvature into a linear master problem.

Along each eigenvector the parabola is replaced by linear segments whose lengths halve toward the center.
Steps are then within a third of Newton's, with no need for a quadratic solver.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pyomo_sborm.algorithm.core.point import Entries
from pyomo_sborm.algorithm.masters.master import Rows, Writer
from pyomo_sborm.arrays import Floats

# Larger blocks keep only their diagonal, since the eigenvectors would fill the master.
_LARGEST_DENSE_BLOCK = 500
# Halving so often reaches steps of 1e-7 of the radius.
_MOST_SEGMENTS = 24


def write_curvature(
    writer: Writer, hessian: Entries, center: Floats, scales: Floats, radius: float, resolution: float
) -> None:
    """Add half of step' H step to the cost, down to `resolution`. H is given for scaled steps."""
    strengths, directions = _convex_directions(hessian, len(center))
    reach = radius * np.bincount(directions.functions, np.abs(directions.values), len(strengths))
    wanted = strengths * reach**2 > resolution
    if not wanted.any():
        return
    entries = wanted[directions.functions]
    rows = (np.cumsum(wanted) - 1)[directions.functions[entries]]
    variables = directions.variables[entries]
    values = directions.values[entries] / scales[variables]
    strengths, reach = strengths[wanted], reach[wanted]

    segments = min(_MOST_SEGMENTS, 1 + int(np.log2(strengths * reach**2 / resolution).max() / 2))
    ends = reach[:, None] * np.append(0.5 ** np.arange(segments), 0)
    costs = (strengths[:, None] * (ends[:, :-1] + ends[:, 1:]) / 2).ravel()
    lengths = ends[:, :-1] - ends[:, 1:]
    lengths[:, 0] = np.inf
    forward = writer.add_columns("segment_forward", costs, 0.0, lengths.ravel())
    backward = writer.add_columns("segment_backward", costs, 0.0, lengths.ravel())
    owners = np.arange(len(reach)).repeat(segments)
    table = Rows.from_entries(
        len(reach), (rows, variables, values), (owners, forward, -1.0), (owners, backward, 1.0)
    )
    at_center = np.bincount(rows, values * center[variables], len(reach))
    writer.add_rows("curvature", table, at_center, at_center)


def _convex_directions(hessian: Entries, size: int) -> tuple[Floats, Entries]:
    """The positive eigenvalues, and their eigenvectors as rows."""
    rows, columns, values = hessian
    on_diagonal = rows == columns
    diagonal = np.bincount(rows[on_diagonal], values[on_diagonal], size)
    alone = np.ones(size, bool)
    strengths: list[float] = []
    parts = []
    if not on_diagonal.all():
        from scipy.sparse.csgraph import connected_components

        lower = sparse.csr_array((values, (rows, columns)), (size, size))
        _, labels = connected_components(lower, directed=False)
        counts, entry_labels = np.bincount(labels), labels[rows]
        for label in np.flatnonzero((counts > 1) & (counts <= _LARGEST_DENSE_BLOCK)):
            members = np.flatnonzero(labels == label)
            alone[members] = False
            block, inside = np.zeros((len(members), len(members))), np.flatnonzero(entry_labels == label)
            places = np.searchsorted(members, rows[inside]), np.searchsorted(members, columns[inside])
            np.add.at(block, places, values[inside])
            eigenvalues, vectors = np.linalg.eigh(block, "L")
            for strength, vector in zip(eigenvalues[eigenvalues > 0], vectors.T[eigenvalues > 0]):
                parts.append((np.full(len(members), len(strengths)), members, vector))
                strengths.append(strength)
    singles = np.flatnonzero(alone & (diagonal > 0))
    parts.append((len(strengths) + np.arange(len(singles)), singles, np.ones(len(singles))))
    return np.concatenate([strengths, diagonal[singles]]), Entries(*map(np.concatenate, zip(*parts)))
