"""The most likely failure point (the design point of FORM), and each random entry's importance there.

In the space of `normal_space`, it solves  min |u|  subject to  g_q(u) >= 0  for every q of one cut-set.
Each step goes towards the nearest point of the linearized conditions: the Hasofer-Lind-Rackwitz-Fiessler
step, for several limit states, with a line search on |u|^2 / 2 + c max(0, -g).

At the solution u = L' w, where w is a positive combination of the gradients in the scores z. The
sensitivity factors are alpha = w / |w|, and the importances their squares. For independent entries
alpha = u / |u|. For correlated ones it is known as the gamma vector, and does not depend on their order.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyomo_sborm.analysis.causes import causes
from pyomo_sborm.analysis.normal_space import NormalSpace, TooFewSamples
from pyomo_sborm.analysis.subject import Subject
from pyomo_sborm.arrays import Bools, Floats
from pyomo_sborm.errors import EvaluationError

# The work grows with the square of the entries, and the fit with their cube.
_MOST_ENTRIES = 1000
_MOST_STARTS, _MOST_CANDIDATES, _MOST_STEPS = 4, 256, 40
# In standard deviations, as are the next two.
_TOLERANCE = 1e-4
# On fitted quantiles the steps do not shrink to nothing, so a point also counts once none improves it.
_STALLED_TOLERANCE = 1e-2
# Central differences this wide are exact to about 1e-6, and see past the rounding in a black box.
_DIFFERENCE = 1e-3
_FRACTIONS = 0.5 ** np.arange(8)
_COLUMNS = ["value", "score", "alpha", "importance"]


class FailurePoint(NamedTuple):
    table: pd.DataFrame
    distance: float | None
    cut_set: tuple[Hashable, ...] | None
    #: How it was found, or why it was not.
    note: str


class _Found(NamedTuple):
    u: Floats
    entries: Floats
    direction: Floats
    members: Bools


def most_likely_failure(subject: Subject, tail: pd.DataFrame) -> FailurePoint:
    """The nearest of the points reached from the medians and from unlike samples of the `tail`."""
    names = pd.Index([entry.name for entry in subject.entries], name="entry", dtype=object)
    if not 0 < len(names) <= _MOST_ENTRIES:
        return _none(f"it is sought for 1 to {_MOST_ENTRIES:,} random entries")
    if subject.system.function.program.source is not None:
        return _none("the optimum of a Recourse is flat in places, where a search cannot find the boundary")
    try:
        space = NormalSpace(subject, np.sort(tail.index.to_numpy()))
    except TooFewSamples:
        return _none("the samples are too few, or too unequal in weight, to fit a distribution")
    try:
        with np.errstate(all="ignore"):
            found = _searches(_Search(subject, space), tail, tail.iloc[:, -len(names) :].to_numpy().T)
    except EvaluationError as error:  # a black box need not accept points other than the samples
        return _none(str(error))
    if not found:
        return _none("the search reached none within the range of the random entries")
    best = min(found, key=lambda point: point.u @ point.u)
    alpha = best.direction / (np.linalg.norm(best.direction) or np.nan) + 0.0
    table = pd.DataFrame(np.array([best.entries, space.factor @ best.u, alpha, alpha**2]).T, names, _COLUMNS)
    limit_states = subject.system.function.limit_states
    return FailurePoint(
        table.sort_values("importance", ascending=False, kind="stable"),
        float(np.linalg.norm(best.u)),
        tuple(limit_states[leaf] for leaf in np.flatnonzero(best.members)),
        "on a Gaussian copula fitted to the samples" if space.fitted else "",
    )


def _none(reason: str) -> FailurePoint:
    return FailurePoint(pd.DataFrame(columns=_COLUMNS, dtype=float).rename_axis("entry"), None, None, reason)


def _searches(search: _Search, tail: pd.DataFrame, entries: Floats) -> list[_Found]:
    space = search.space
    # The tail is sorted, so these are the mildest failures, or else the nearest misses.
    failures = int((tail["value"] > 0).sum())
    entries = entries[:, max(0, failures - _MOST_CANDIDATES) : failures or _MOST_CANDIDATES]
    starts = space.inverse @ space.central_scores(entries)
    cut_sets = search.cut_sets(search.leaves(entries))
    # The commonest cut-sets first, each from its nearest sample.
    kinds = [members.tobytes() for members in cut_sets.T]
    counts = Counter(kinds)
    waiting = np.lexsort([np.linalg.norm(starts, axis=0), [-counts[kind] for kind in kinds]])
    found = []
    point = search.from_medians()
    for _ in range(_MOST_STARTS):
        if point is not None:
            found.append(point)
            # Samples of the same cut-set on the same side would lead to the same point.
            is_alike = (point.members == cut_sets.T).all(axis=1) & (point.u @ starts > point.u @ point.u / 2)
            is_alike &= (point.entries[search.held] == entries[search.held].T).all(axis=1)
            waiting = waiting[~is_alike[waiting]]
        if not len(waiting):
            return found
        first, waiting = waiting[0], waiting[1:]
        point = search.run(starts[:, first], entries[:, first], cut_sets[:, first])
    return found if point is None else [*found, point]


class _Search:
    """Discrete entries are held at their starting values, by bounds on their scores."""

    def __init__(self, subject: Subject, space: NormalSpace) -> None:
        self.space, self.function = space, subject.system.function
        self.held = np.array([one.is_discrete for one in space.quantiles])
        self._limit_states = self.function.program.at(subject.x)
        # A black box is run on no more points than one sweep of the samples has.
        self._spare = subject.system.samples.size if self.function.program.boxes else np.inf

    def leaves(self, entries: Floats) -> Floats:
        self._spare -= entries.shape[1]
        return np.array(self._limit_states(self.function.program.features(np.ascontiguousarray(entries))))

    def cut_sets(self, leaves: Floats) -> Bools:
        return causes(self.function.circuit, leaves, 0.0, np.zeros(leaves.shape[1], int)).members

    def from_medians(self) -> _Found | None:
        """Takes the cut-set that is nearest by the linearized limit states, whatever their units."""
        u = np.zeros(len(self.held))
        medians = np.array([one.at(u[:1])[0] for one in self.space.quantiles])
        values, slopes = self._linearized(u, medians)
        margins = values / np.maximum(np.linalg.norm(slopes @ self.space.factor, axis=1), 1e-100)
        if not np.isfinite(margins).all():
            return None
        members = self.cut_sets(margins[:, None])[:, 0]
        if margins[members].min() > 0:  # the medians themselves fail
            return _Found(u, medians, slopes[members][margins[members].argmin()], members)
        return self.run(u, medians, members)

    def run(self, u: Floats, start: Floats, members: Bools) -> _Found | None:
        factor, penalty = self.space.factor, 0.0
        lower, upper = np.array(
            [
                one.score_range(value) if one.is_discrete else one.scores[[0, -1]]
                for one, value in zip(self.space.quantiles, start)
            ]
        ).T
        kept = np.empty((0, len(u) + 1))
        for _ in range(_MOST_STEPS):
            if self._spare < 2 * len(u) + 1 + len(_FRACTIONS):
                return None
            scores = factor @ u
            values, slopes = (part[members] for part in self._linearized(scores, start))
            norms = np.linalg.norm(slopes @ factor, axis=1)
            if not np.isfinite(values + norms).all() or (values[norms == 0] <= 0).any():
                return None
            norms[norms == 0] = 1
            values, slopes = values / norms, slopes / norms[:, None]
            planes = np.vstack([kept, np.column_stack([slopes, slopes @ scores - values])])
            if (nearest := _nearest(factor, planes[:, :-1], planes[:, -1], lower, upper)) is None:
                return None
            direction, total_multiplier = nearest
            step = factor.T @ direction - u
            if np.linalg.norm(step) < _TOLERANCE:
                u = u + step
                break
            penalty = max(penalty, 2 * total_multiplier)
            trials = u[:, None] + step[:, None] * _FRACTIONS
            leaves = self.leaves(self._entries(factor @ trials, start))[members] / norms[:, None]
            merits = (trials**2).sum(axis=0) / 2 + penalty * np.maximum(0, -leaves.min(axis=0))
            best = np.nan_to_num(merits, nan=np.inf).argmin()
            if merits[best] < u @ u / 2 + penalty * max(0, -values.min()) - _TOLERANCE**2:
                u = trials[:, best]
            elif max(-values.min(), np.linalg.norm(u) - np.linalg.norm(u + step)) < _STALLED_TOLERANCE:
                break
            else:  # at a kink: keep this side's plane, and look at the other side
                kept, u = planes, u + step
        else:
            return None
        return _Found(u, self._entries((factor @ u)[:, None], start)[:, 0], direction, members)

    def _entries(self, scores: Floats, start: Floats) -> Floats:
        return np.array(
            [
                np.full(len(row), value) if one.is_discrete else one.at(row)
                for one, row, value in zip(self.space.quantiles, scores, start)
            ]
        )

    def _linearized(self, scores: Floats, start: Floats) -> tuple[Floats, Floats]:
        """The limit states, and a row of each one's derivatives in the scores."""
        count = len(scores)
        near = self._entries(scores[:, None] + [0, _DIFFERENCE, -_DIFFERENCE], start)
        table, rows = np.repeat(near[:, :1], 2 * count + 1, axis=1), np.arange(count)
        table[rows, rows], table[rows, count + rows] = near[:, 1], near[:, 2]
        leaves = self.leaves(table)
        return leaves[:, -1], (leaves[:, :count] - leaves[:, count:-1]) / (2 * _DIFFERENCE)


def _nearest(
    factor: Floats, rows: Floats, least: Floats, lower: Floats, upper: Floats
) -> tuple[Floats, float] | None:
    """w of the least u = L' w with rows @ z >= least and z = L u in its bounds, and the multipliers' sum.

    A least-distance problem is dual to one of nonnegative least squares. Bounds join as they are broken.
    """
    from scipy.optimize import nnls

    for _ in range(2 * len(lower) + 1):
        matrix = np.vstack([(rows @ factor).T, least])
        multipliers, residual = nnls(matrix, np.append(np.zeros(len(lower)), 1.0), maxiter=30 * len(matrix))
        if residual < 1e-6:
            return None
        multipliers /= residual**2
        direction = multipliers @ rows
        scores = factor @ (factor.T @ direction)
        low, high = scores < lower - _TOLERANCE, scores > upper + _TOLERANCE
        if not (low | high).any():
            return direction, float(multipliers.sum())
        axes = np.eye(len(lower))
        rows, least = np.vstack([rows, axes[low], -axes[high]]), np.hstack([least, lower[low], -upper[high]])
    return None
