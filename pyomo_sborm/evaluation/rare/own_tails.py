"""Each limit state's own tail, which puts them all on one scale.

The depth of a value t of limit state i is e_i(t) = -log P(g_i > t). For a level q of the system, the score

    H = gates applied to e_i(g_i) / e_i(q)

is above one exactly where the system is above q. A cut-set of probability P has H > s with a probability of
about P^s, whether its members are independent or move together. So no mode is crowded out on the way up,
whatever the units of its limit states, and however flat they are near the mean.
"""

from __future__ import annotations

import math

import numpy as np

from pyomo_sborm.arrays import Bools, Floats, Ints
from pyomo_sborm.evaluation.rare.chains import Chains
from pyomo_sborm.evaluation.rare.levels import Weighted
from pyomo_sborm.evaluation.rare.proposal import normals
from pyomo_sborm.evaluation.rare.space import Response

_SHALLOW_DEPTHS = (0.001, 0.03, 0.2, 0.5)
# Beyond the tail's own depth: a mode e^-7 times as likely is not worth following.
_SPARE_DEPTH = 7.0
# Plain samples show a tail well up to here.
_PLAIN_DEPTH = 3.0
# A limit state that a plane explains less of gets chains, unless wide samples fill its few dimensions.
_PLANAR, _FEW_DIMENSIONS = 0.9, 2
_CLIMBERS, _FEWEST_EACH, _MOST_EACH, _MOVES_PER_LEVEL = 1024, 16, 128, 4
# So few chains misjudge a depth by about this much, so they are believed only beyond it.
_DOUBT = 2.0
# Of a limit state's size: far below any step, and far above rounding.
_TIE_BREAK = 1e-10
_FAR = 1e6
# Samples at the tail's own depth reach events this many times rarer. The second bounds the distance.
_OUTWEIGHS, _MOST_OUTWEIGHED = 30.0, 1e12


class OwnTails:
    """`batch` holds plain and wide samples, rated by their limit states. `uses` marks their dimensions."""

    def __init__(
        self,
        response: Response,
        batch: Weighted,
        uses: Bools,
        probability: float,
        generator: np.random.Generator,
    ) -> None:
        self._response, self.uses, self._depth = response, uses, -math.log(probability)
        points, leaves, weights = batch
        #: A unit vector for each limit state, along which it rises, or zero.
        self.directions, explained = _regression(points, leaves, uses)
        # The order within a plateau, as of a discrete entry, is taken from that direction.
        ordered = np.sort(leaves, axis=1)
        self._tied = np.flatnonzero((np.diff(ordered, axis=1) == 0).mean(axis=1) > 0.01)
        magnitudes = np.abs(leaves[self._tied])
        usual, most = np.quantile(magnitudes, [0.99, 1], axis=1)
        self._sizes = np.where(usual > 0, usual, np.where(most > 0, most, 1.0))

        depths = np.concatenate([_SHALLOW_DEPTHS, np.arange(1, self._depth + _SPARE_DEPTH)])
        knots = _weighted_quantiles(self._untied(leaves, points), weights, np.exp(-depths))
        # Each estimate is too low where it misses something, so the highest counts.
        is_deep = depths >= _PLAIN_DEPTH
        knots[:, is_deep] = np.fmax(knots[:, is_deep], self._along_directions(depths[is_deep]))
        curved = np.flatnonzero((explained < _PLANAR) & (uses.sum(axis=1) > _FEW_DIMENSIONS))
        if len(curved) and len(leaves) > 1:
            knots[curved] = np.fmax(knots[curved], self._by_chains(curved, depths, generator))
        self._curves = [_curve(row, depths) for row in np.maximum.accumulate(knots, axis=1)]
        #: The depth at which each limit state fails, as a column, or the greatest that is followed.
        self.failure_depths = np.minimum(self.depths(np.zeros((len(leaves), 1))), depths[-1])

    def outweighing(self) -> list[tuple[int, float]]:
        """Limit states that fail the system alone, by so many times as much as another such does.

        In a buffered probability, their failures count although they are that many times rarer.
        """
        circuit = self._response.function.circuit
        alone = np.setdiff1d(circuit.failing(np.eye(circuit.leaf_count, dtype=bool)), self._tied)
        ends = self._depth + np.array([-_PLAIN_DEPTH, 0])
        rises = {int(leaf): np.ptp(np.interp(ends, *self._curves[leaf][::-1])) for leaf in alone}
        least = min((rise for rise in rises.values() if rise > 0), default=math.inf)
        return [
            (leaf, min(rise / least, _MOST_OUTWEIGHED))
            for leaf, rise in rises.items()
            if rise > _OUTWEIGHS * least
        ]

    def depths(self, leaves: Floats, points: Floats | None = None) -> Floats:
        """The `points` break ties."""
        leaves = leaves if points is None else self._untied(leaves, points)
        return np.array([np.interp(row, *curve) for row, curve in zip(leaves, self._curves)])

    def _untied(self, leaves: Floats, points: Floats) -> Floats:
        if not len(self._tied):
            return leaves
        leaves = leaves.copy()
        leaves[self._tied] += _TIE_BREAK * self._sizes[:, None] * (self.directions[self._tied] @ points)
        return leaves

    def _own(self, owners: Ints, points: Floats) -> Floats:
        """At each point, the limit state that owns it."""
        values, length = np.empty(len(owners)), self._response.function.chunk
        for start in range(0, len(owners), length):
            part = points[:, start : start + length]
            leaves = self._untied(self._response(part), part)
            values[start : start + length] = leaves[owners[start : start + length], np.arange(part.shape[1])]
        return values

    def _along_directions(self, depths: Floats) -> Floats:
        """The quantiles of a limit state whose level sets are planes."""
        from scipy.special import ndtri_exp

        owners = np.arange(len(self.directions))
        return np.array([self._own(owners, self.directions.T * float(z)) for z in -ndtri_exp(-depths)]).T

    def _by_chains(self, leaves: Ints, depths: Floats, generator: np.random.Generator) -> Floats:
        """Subset simulation of each of these limit states, all at once, with levels of a quarter."""
        each = min(max(_CLIMBERS // len(leaves), _FEWEST_EACH), _MOST_EACH) // 4 * 4
        owners, firsts = leaves.repeat(each), each * np.arange(len(leaves))[:, None]
        chains = Chains(lambda points: self._own(owners, points)[None], generator)
        points = normals(generator, self.directions.shape[1], len(owners))
        ratings = np.nan_to_num(self._own(owners, points)[None], nan=-np.inf)
        reached, thresholds = math.log(4) * np.arange(1, depths[-1] / math.log(4)), []
        for _ in reached:
            order = firsts + np.argsort(-ratings.reshape(-1, each), axis=1)
            thresholds.append(ratings[0, order[:, each // 4]])
            seeds = order[:, : each // 4].repeat(4)
            points, ratings = points[:, seeds], ratings[:, seeds]
            for _ in range(_MOVES_PER_LEVEL):
                points, ratings = chains.moved(points, ratings, thresholds[-1].repeat(each))
        rows = np.array(thresholds).T
        return np.array([np.interp(depths, reached + _DOUBT, row, left=np.nan) for row in rows])


def _regression(points: Floats, leaves: Floats, uses: Bools) -> tuple[Floats, Floats]:
    """The direction of the plane that fits each limit state, and the share of its variance explained."""
    centered = leaves - np.median(leaves, axis=1, keepdims=True)
    usual, most = np.quantile(np.abs(centered), [0.9, 1], axis=1, keepdims=True)
    # Heavy tails would leave the fit to a few samples.
    tamed = np.arcsinh(centered / np.where(usual > 0, usual, np.where(most > 0, most, 1)))
    tamed = (tamed - tamed.mean(axis=1, keepdims=True)).astype(np.float32)
    moments = (points @ tamed.T).astype(np.float64)
    slopes = np.linalg.solve((points @ points.T).astype(np.float64) + np.eye(len(points)), moments).T * uses
    explained = (slopes * moments.T).sum(axis=1) / np.maximum((tamed**2).sum(axis=1), 1e-30)
    lengths = np.linalg.norm(slopes, axis=1, keepdims=True)
    return (slopes / np.where(lengths > 0, lengths, 1)).astype(np.float32), explained


def _weighted_quantiles(leaves: Floats, weights: Floats, tails: Floats) -> Floats:
    knots = np.empty((len(leaves), len(tails)))
    for row, values in zip(knots, leaves):
        order = np.argsort(-values)
        row[:] = values[order.take(np.cumsum(weights[order]).searchsorted(tails), mode="clip")]
    return knots


def _curve(values: Floats, depths: Floats) -> tuple[Floats, Floats]:
    """Rising values and their depths, continued far beyond both ends."""
    values, firsts = np.unique(values, return_index=True)
    depths, back = depths[firsts], max(0, len(values) - 4)
    if len(values) == 1:
        spread = _TIE_BREAK * (abs(values[0]) or 1.0)
        return values[0] + spread * np.array([-1, 0, 1]), np.array([_SHALLOW_DEPTHS[0] / 2, depths[0], _FAR])
    slope = (values[-1] - values[back]) / (depths[-1] - depths[back])
    ends = values[0] - np.ptp(values), values[-1] + _FAR * slope
    return np.r_[ends[0], values, ends[1]], np.r_[depths[0] / 2, depths, depths[-1] + _FAR]
