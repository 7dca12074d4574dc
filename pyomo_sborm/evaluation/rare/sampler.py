"""Draws weighted samples of a system's tail at a design. docs/rare.md describes the method.

`adapt` explores, by whatever means, and its samples are thrown away. `draw` then takes new samples from what
was learned, so their weights are right however good the exploration was.
"""

from __future__ import annotations

import hashlib
import math
from typing import NamedTuple

import numpy as np

from pyomo_sborm.arrays import Bools, Floats
from pyomo_sborm.evaluation.rare.chains import Chains, Rating
from pyomo_sborm.evaluation.rare.levels import Weighted, resampled, with_levels
from pyomo_sborm.evaluation.rare.modes import Modes
from pyomo_sborm.evaluation.rare.own_tails import OwnTails
from pyomo_sborm.evaluation.rare.proposal import Proposal, Shifts, normals
from pyomo_sborm.evaluation.rare.space import Response, StandardSpace
from pyomo_sborm.evaluation.sampling.adaptive import AdaptiveSamples
from pyomo_sborm.evaluation.statistics.reliability_index import reliability_index
from pyomo_sborm.evaluation.statistics.tail import tail_of
from pyomo_sborm.evaluation.system import SystemFunction, UndefinedSample

#: The standard error that a draw aims at, relative to the tail's probability.
ERROR = 0.03

_BATCH, _PLAIN_SHARE, _WIDE_SHARE = 4096, 1 / 8, 1 / 4
# Of the shifted samples, for the limit states' own tails.
_OWN_SHARE = 0.2
# Per entry, for the first look: several wide samples in each unit of each coordinate.
_FIRST_PER_DIMENSION = 16
# In standard deviations beyond the tail. What lies farther out is under 1e-4 of it.
_SPARE_REACH = 2.0
_SEEDS, _MOST_PASSES, _FITTED = 400, 6, 2000
# Levels go on to this share of the tail.
_LAST_LEVEL = 0.1
# Of a limit state that is nearly always above the level.
_LEAST_DEPTH = 1e-3
# A sample that weighs more tails than this, as one of one, is seen too seldom for independent draws alone.
# They are used if less than the second share of the tail is like that.
_UNSEEN_WEIGHT, _NEGLIGIBLE = 3000.0, 0.015
# Probes with this standard deviation reach a half-space at beta 6 once in 120 times, in any dimension.
_PROBE_SPREAD, _PROBE_SHIFT = 2.5, 1.5
_MOST_PROBES, _CLONES, _RELAXING_MOVES = 96, 8, 24
# Chains cost about a hundred times as much for the same error, so they stop at a larger one.
_ERROR_OF_CHAINS, _FEWEST_REPLICATIONS, _MOST_REPLICATIONS = 1.7, 10, 80
# One in so many of the chains' samples is kept, outside this many tails.
_THINNING, _TAILS_KEPT_WHOLE = 16, 4
_MOST_SAMPLES, _MOST_ENTRIES, _MOST_GROWTH = 400_000, 20_000_000, 2.5
# So few entries and limit states take hundredths of a second, and are spent on halving the error.
_CHEAP_ENTRIES = 250_000
# Lighter samples than this many times p error^2 are merged at random, which adds under a tenth to the error.
_LIGHTEST = 0.3
# A larger size= was meant for plain samples.
_LARGEST_ASKED = 2_000_000
# Shares of the tail: for all the samples that are too light to evaluate, and for all that are undefined.
_TOO_LIGHT, _MOST_UNDEFINED = 1e-6, 2e-3


class Inputs(NamedTuple):
    """The random side of a system."""

    space: StandardSpace
    #: The dimensions that each limit state depends on.
    uses: Bools
    #: Of the vectors together, of which the space has the system's columns.
    width: int
    #: The least number of samples in a draw.
    size: int
    #: The vectors' names and seeds.
    stream: tuple[object, ...]


class Sampler:
    """Samplers with different `purpose`, which is made of strings and integers, are independent."""

    def __init__(self, function: SystemFunction, inputs: Inputs, purpose: object) -> None:
        self._function, self._inputs, self.space = function, inputs, inputs.space
        key = hashlib.blake2b(ascii((inputs.stream, function.name, purpose)).encode(), digest_size=32)
        self._generator = np.random.Generator(np.random.SFC64(np.frombuffer(key.digest(), "<u8")))
        self._modes = Modes(inputs.space.dimension)
        self._held: list[tuple[float, Shifts]] = []

    def adapt(self, x: Floats, probability: float, in_own_units: bool) -> None:
        """Learn where the worst `probability` lies at the design `x`.

        A buffered target ranks outcomes by the limit states `in_own_units`. Otherwise each is measured by
        its depth beyond failure.
        """
        self._in_own_units = in_own_units
        self._response, self._probability = Response(self._function, self._inputs.space, x), probability
        covered = [probability, *(held for held, _ in self._held)]
        self._rarest, self._likeliest = min(covered), max(covered)
        self._beta = max(1.0, reliability_index(probability))
        self._reach = max(1.0, reliability_index(self._rarest)) + _SPARE_REACH
        self._explore_limit_states()
        unseen = math.inf
        for number in range(_MOST_PASSES):
            proposal = self._proposal()
            batch = self._batch(proposal)
            if number == 0:
                self._level: float = self._tail(self._rated(batch, None))[1]
            former_level, former_unseen = self._level, unseen
            found = self._with_levels(batch, proposal)
            tail, self._level = self._tail(found)
            self._unseen = unseen = float(
                tail.weights @ (proposal.density(tail.points) * probability * _UNSEEN_WEIGHT < _BATCH)
            )
            self._modes.fit(*self._fitted_part(tail), probability, self._own, self._generator)
            # The scores suit the level that they were made for.
            above = found.weights @ (found.ratings[1] > former_level)
            has_settled = former_level == self._level or probability / 10 < above < 10 * probability
            has_news = number == 0 and self._probe() > 0
            is_stuck = number >= 2 and unseen > 0.8 * former_unseen > _NEGLIGIBLE
            if is_stuck or (has_settled and not has_news and unseen < _NEGLIGIBLE / 2):
                break

    def draw(self, error: float = ERROR) -> AdaptiveSamples:
        """Batches are added until they have about this relative standard error, or fill the memory
        allowed."""
        has_chains, width = self._unseen >= _NEGLIGIBLE, self._inputs.space.dimension + len(self._inputs.uses)
        most = min(_MOST_SAMPLES, _MOST_ENTRIES // width)
        wanted = 2 if not has_chains else _FEWEST_REPLICATIONS if error <= ERROR else 3
        parts: list[Weighted] = []
        while True:
            proposal = self._proposal()
            while len(parts) < wanted:
                batch = self._batch(proposal)
                parts.append(
                    self._thinned(self._with_levels(batch, proposal))
                    if has_chains
                    else self._rated(batch, None)
                )
            found, reached, goal = self._joined(parts), self._error(parts, has_chains), error
            if has_chains:
                goal, room = _ERROR_OF_CHAINS * error, _MOST_REPLICATIONS / len(parts)
            else:
                # Each batch is unbiased whatever came before it, so the next may learn from these.
                self._modes.move(*self._fitted_part(self._tail(found)[0]), self._probability)
                goal /= 2 if error <= ERROR and len(found.weights) * width < _CHEAP_ENTRIES else 1
                room = math.inf
            growth = min((reached / goal) ** 2, room, most / len(found.weights))
            growth = max(growth, min(self._inputs.size, _LARGEST_ASKED) / len(found.weights))
            if growth <= 1:
                return self._samples(found, parts, has_chains, reached)
            wanted = math.ceil(len(parts) * min(growth, _MOST_GROWTH))

    @staticmethod
    def _joined(parts: list[Weighted]) -> Weighted:
        points, ratings, weights = (np.concatenate(arrays, axis=-1) for arrays in zip(*parts))
        return Weighted(points, ratings, weights / len(parts))

    def hold(self) -> None:
        """Later draws also cover the tail that was last adapted to."""
        self._held.append((self._probability, self._modes.shifts))

    def _explore_limit_states(self) -> None:
        dimension, count = self._inputs.space.dimension, self._function.program.count
        size = max(_BATCH, min(_FIRST_PER_DIMENSION * dimension, _MOST_ENTRIES // max(dimension, count) // 2))
        nowhere = Shifts(np.empty((0, dimension), np.float32), np.empty(0))
        batch = self._batch(Proposal(self._reach, nowhere, size // 4, size * 3 // 4, 0))
        self._refuse_undefined(batch, most=0.5)
        batch = batch.subset(np.flatnonzero(~np.isnan(batch.ratings[0])))
        self._tails = OwnTails(self._response, batch, self._inputs.uses, self._probability, self._generator)
        self._own = np.unique(self._tails.directions, axis=0) * self._beta

    def _proposal(self) -> Proposal:
        tails = [self._modes.shifts, *(shifts for _, shifts in self._held)]
        centers, shares = (np.concatenate(parts) for parts in zip(*tails))
        shares = shares / len(tails)
        shares = np.append((1 - _OWN_SHARE) * shares, np.full(len(self._own), _OWN_SHARE / len(self._own)))
        shifts = Shifts(np.vstack([centers, self._own]), shares / shares.sum())
        plain, wide = int(_PLAIN_SHARE * _BATCH), int(_WIDE_SHARE * _BATCH)
        return Proposal(self._reach, shifts, plain, wide, _BATCH - plain - wide)

    def _batch(self, proposal: Proposal) -> Weighted:
        """Rated by their limit states."""
        points = proposal.draw(self._generator)
        weights = 1 / proposal.density(points)
        kept = weights > _TOO_LIGHT * self._rarest / len(weights)
        points = points.compress(kept, axis=1)
        return Weighted(points, self._response(points), weights[kept])

    def _ratings(self, leaves: Floats, points: Floats, scale: Floats | None) -> Floats:
        """Two rows: the score, and the system's limit state. With no `scale`, they are the same."""
        gates, tails = self._function.circuit.system_values, self._tails
        if scale is None and self._in_own_units:
            return np.array([gates(leaves)] * 2)
        depths = tails.depths(leaves, points)
        values = gates(leaves if self._in_own_units else depths - tails.failure_depths)
        return np.array([values if scale is None else gates(depths / scale), values])

    def _rated(self, batch: Weighted, scale: Floats | None) -> Weighted:
        return batch._replace(ratings=self._ratings(batch.ratings, batch.points, scale))

    def _rating(self, scale: Floats | None) -> Rating:
        return lambda points: self._ratings(self._response(points), points, scale)

    def _with_levels(self, batch: Weighted, proposal: Proposal) -> Weighted:
        least, failure_depths = _LAST_LEVEL * self._rarest, self._tails.failure_depths
        scale = np.maximum(failure_depths + self._level, _LEAST_DEPTH)
        if self._in_own_units:
            scale = self._tails.depths(np.full(failure_depths.shape, self._level))
        return with_levels(
            self._rated(batch, scale), proposal, self._rating(scale), least, _SEEDS, self._generator
        )

    def _tail(self, found: Weighted) -> tuple[Weighted, float]:
        """The tail, weighted by each sample's part in the estimate, and its quantile."""
        defined = np.flatnonzero(~np.isnan(found.ratings[1]))
        tail = tail_of(found.ratings[1, defined], found.weights[defined], self._probability)
        found, shares = found.subset(defined[tail.samples]), tail.shares
        if self._in_own_units and tail.superquantile > tail.quantile:
            shares = shares * (1 + (found.ratings[1] - tail.quantile) / (tail.superquantile - tail.quantile))
        return found._replace(weights=shares / shares.sum()), tail.quantile

    def _probe(self) -> int:
        """Seek modes that no score leads to, as inside one limit state. Returns how many were found.

        Probes are spread too widely to have useful weights. Those that land in the tail are walked back to
        its likely parts.
        """
        generator, probability, reach = self._generator, self._probability, self._beta + _SPARE_REACH
        points = normals(generator, self._inputs.space.dimension, 2 * _BATCH)
        points[:, _BATCH // 2 :] *= _PROBE_SPREAD
        points[:, : _BATCH // 2] += generator.choice([-_PROBE_SHIFT, _PROBE_SHIFT], _BATCH // 2)
        points, rate = points.clip(-reach, reach), self._rating(None)
        ratings = np.hstack([rate(part) for part in np.array_split(points, 8, axis=1)])
        hits = np.flatnonzero(ratings[0] > self._level)
        hits = hits[self._modes.unclaimed(self._stripped(points[:, hits]), probability, is_strict=False)]
        if not len(hits):
            return 0
        nearest = hits[np.argsort((points[:, hits] ** 2).sum(axis=0))[:_MOST_PROBES]].repeat(_CLONES)
        chains, state = Chains(rate, generator), (points[:, nearest], ratings[:, nearest])
        for _ in range(_RELAXING_MOVES):
            state = chains.moved(*state, self._level)
        return self._modes.cover(
            self._stripped(state[0]), np.ones(len(nearest)), probability, generator, reach - 0.5
        )

    def _thinned(self, found: Weighted) -> Weighted:
        """Most samples of the chains lie far below the tail, where a few with more weight will do."""
        values = np.nan_to_num(found.ratings[1], nan=np.inf)
        edge = tail_of(values.clip(max=1e300), found.weights, min(0.5, _TAILS_KEPT_WHOLE * self._likeliest))
        is_thinned = (values < edge.quantile) & (np.arange(len(values)) >= _PLAIN_SHARE * _BATCH)
        kept = np.flatnonzero(~is_thinned | (self._generator.random(len(values)) < 1 / _THINNING))
        return found._replace(weights=found.weights * np.where(is_thinned, _THINNING, 1)).subset(kept)

    def _scores(self, values: Floats, weights: Floats) -> Floats:
        """Rows whose weighted sums must be precise. Each is about the tail's probability, or less."""
        excess = np.fmax(values - self._level, 0)
        kinds = [values >= self._level, excess > 0]
        if self._in_own_units and excess.any():
            kinds.append(excess * (weights @ kinds[1] / (weights @ excess)))
        return np.array(kinds, float)

    def _error(self, parts: list[Weighted], has_chains: bool) -> float:
        weights = np.concatenate([part.weights for part in parts]) / len(parts)
        terms = self._scores(np.concatenate([part.ratings[1] for part in parts]), weights) * weights
        variances = (terms**2).sum(axis=1) - terms.sum(axis=1) ** 2 / len(weights)
        if has_chains:
            firsts = np.cumsum([0, *(len(part.weights) for part in parts[:-1])])
            variances = len(parts) * np.add.reduceat(terms, firsts, axis=1).var(axis=1, ddof=1)
        return float((np.sqrt(variances.clip(0)) / np.maximum(terms.sum(axis=1), self._probability)).max())

    def _samples(
        self, found: Weighted, parts: list[Weighted], has_chains: bool, error: float
    ) -> AdaptiveSamples:
        points, ratings, _ = found
        self._refuse_undefined(found, _MOST_UNDEFINED * self._probability)
        # Russian roulette, since a solve takes as long for a light sample as for a heavy one.
        sizes = found.weights * np.maximum(1, self._scores(ratings[1], found.weights)[-1])
        lightest = _LIGHTEST * self._rarest * min(error, ERROR * 2) ** 2 * (self._inputs.size == 1)
        chances = sizes / np.maximum(sizes, lightest)
        kept = np.flatnonzero(~np.isnan(ratings[1]) & (self._generator.random(len(sizes)) < chances))
        replications = np.arange(len(parts)).repeat([len(part.weights) for part in parts])[kept]
        return AdaptiveSamples(
            self._inputs.space.entries(points.take(kept, 1)),
            self._function.columns,
            self._inputs.width,
            found.weights[kept] / chances[kept],
            replications if has_chains else None,
            error,
            0.0 if has_chains else self._unseen,
        )

    def _fitted_part(self, tail: Weighted) -> tuple[Floats, Floats]:
        chosen, counts = np.unique(resampled(tail.weights, _FITTED, self._generator), return_counts=True)
        return self._stripped(tail.points[:, chosen]), counts / _FITTED

    def _stripped(self, points: Floats) -> Floats:
        """With zero in the dimensions that no limit state above the level uses, since they hold only
        noise."""
        uses, tails = self._inputs.uses, self._tails
        if uses.all() or not points.size:
            return points
        leaves = self._response(points)
        if not self._in_own_units:
            leaves = tails.depths(leaves, points) - tails.failure_depths
        is_above = leaves >= np.minimum(self._level, self._function.circuit.system_values(leaves))
        return points * (uses.T.astype(np.float32) @ is_above.astype(np.float32) > 0)

    def _refuse_undefined(self, found: Weighted, most: float) -> None:
        """A formula may lose its meaning far beyond the tail, as the root of a normal strength does."""
        weights = found.weights * np.isnan(found.ratings[0])
        if weights.sum() > most:
            function, number = self._function, int(weights.argmax())
            features = function.program.features(self._inputs.space.entries(found.points[:, [number]]))
            error = function.undefined(self._response.x, features, np.array([number]))
            message = f"{error} Such samples have a probability of about {weights.sum():.1g}."
            raise UndefinedSample(message, error.number, error.features)
