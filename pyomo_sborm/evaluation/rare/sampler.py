"""Draws weighted samples of a system's tail at a design. docs/rare.md describes the method.

`adapt` explores, by whatever means, and its samples are thrown away. `draw` then takes new samples from what
was learned, so their weights are right however good the exploration was.
"""

from __future__ import annotations

import hashlib
import math
from typing import NamedTuple

import numpy as np

from pyomo_sborm.arrays import Bools, Floats, Ints
from pyomo_sborm.evaluation.rare.batches import joined, refuse_undefined, relative_error, thinned
from pyomo_sborm.evaluation.rare.levels import Weighted, resampled
from pyomo_sborm.evaluation.rare.modes import Modes
from pyomo_sborm.evaluation.rare.own_tails import OwnTails
from pyomo_sborm.evaluation.rare.probes import probe
from pyomo_sborm.evaluation.rare.proposal import Proposal, Shifts
from pyomo_sborm.evaluation.rare.rater import Rater
from pyomo_sborm.evaluation.rare.space import Response, StandardSpace
from pyomo_sborm.evaluation.sampling.adaptive import AdaptiveSamples
from pyomo_sborm.evaluation.statistics.reliability_index import reliability_index
from pyomo_sborm.evaluation.statistics.tail import largest
from pyomo_sborm.evaluation.system import SystemFunction

#: The standard error that a draw aims at, relative to the tail's probability.
ERROR = 0.03

_BATCH, _PLAIN, _WIDE = 4096, 512, 1024
# Of the shifted samples, for the limit states' own tails.
_OWN_SHARE = 0.2
# Those shares in the later batches of a long draw, which are only for precision.
_LATER_DEFENSE = 0.25
# Per entry, for the first look: a few wide samples in each unit of each coordinate.
_FIRST_PER_DIMENSION = 16
# In standard deviations beyond the tail. What lies farther out is under 1e-4 of it.
_SPARE_REACH = 2.0
_MOST_PASSES, _FITTED, _WORTH_PROBING = 7, 2000, 0.02
# Levels go on to this share of the tail.
_LAST_LEVEL = 0.1
# Where one sample in this many would stand for the whole tail, independent draws see too little. They are
# used alone if less than the second share of the tail is like that. Below the third, learning stops.
_UNSEEN_WEIGHT, _NEGLIGIBLE, _LEARNED = 3000.0, 0.04, 0.01
# Many modes come with many more minor ones, which most draws miss. With 150 centers, estimates for the
# network of the case studies were up to 5% low.
_UNSEEN_PER_CENTER = 2.5e-4
# Chains cost far more for the same error, so they stop at a larger one.
_ERROR_OF_CHAINS, _ROUGH_REPLICATIONS, _FEWEST_REPLICATIONS, _MOST_REPLICATIONS = 1.7, 3, 10, 80
_MOST_SAMPLES, _MOST_ENTRIES, _MOST_GROWTH = 400_000, 20_000_000, 2.5
# So few entries and limit states take hundredths of a second, and are spent on halving the error.
_CHEAP_ENTRIES = 250_000
# Lighter samples than this many times p error^2 are merged at random, which adds about a tenth to the error.
_LIGHTEST = 0.3
# A larger size= was meant for plain samples.
_LARGEST_ASKED = 2_000_000
# Shares of the tail: for all the samples that are too light to evaluate, and for all that are undefined.
_TOO_LIGHT, _MOST_UNDEFINED = 1e-6, 2e-3
# What this last share of the tail adds to its mean stands for what lies beyond the samples.
_FAR_END = 1e-4


class Inputs(NamedTuple):
    """The random side of a system."""

    space: StandardSpace
    #: The dimensions that each limit state depends on.
    uses: Bools
    #: Of the vectors together, of which the space has the system's columns.
    width: int
    #: The least number of samples in a draw, if the user has given one.
    size: int | None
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
        """Learn where the worst `probability` lies at the design `x`. `Rater` explains the units."""
        covered = [probability, *(held for held, _ in self._held)]
        self._rarest, self._likeliest = min(covered), max(covered)
        self._reach = _beta(self._rarest) + _SPARE_REACH
        self._explore_limit_states(Response(self._function, self._inputs.space, x), probability, in_own_units)
        rater, generator, known = self._rater, self._generator, 0
        #: The share of the tail that the last proposal reached too seldom.
        self._unseen = math.inf
        for number in range(_MOST_PASSES):
            proposal = self._proposal()
            batch = self._batch(proposal, rater.response)
            if number == 0:
                rater.find_tail(rater.rated(batch))
            former_level, former_unseen = rater.level, self._unseen
            found = rater.with_levels(batch, proposal, _LAST_LEVEL * self._rarest, generator)
            tail = rater.find_tail(found)
            masses = np.where(tail.ratings[1] > rater.level, probability, rater.mass)
            self._unseen = tail.weights @ (proposal.density(tail.points) * masses * _UNSEEN_WEIGHT < _BATCH)
            self._modes.fit(*self._to_fit(tail), rater.mass, self._own, generator)
            # The scores suit only the level that they were made for.
            above = found.weights @ (found.ratings[1] > former_level)
            has_settled = former_level == rater.level or probability / 10 < above < 10 * probability
            # Probing goes on for as long as what it finds turns out to matter.
            is_worthwhile = number == 0 or self._modes.share_from(known) > _WORTH_PROBING
            known = len(self._modes.centers)
            has_news = is_worthwhile and probe(rater, self._modes, self._reach, generator)
            is_stuck = number >= 2 and self._unseen > 0.8 * former_unseen > 2 * _NEGLIGIBLE
            if is_stuck or (has_settled and not has_news and self._unseen < _LEARNED):
                break

    def hold(self) -> None:
        """Later draws also cover the tail that was last adapted to."""
        self._held.append((self._rater.probability, self._modes.shifts))

    def draw(self, error: float = ERROR) -> AdaptiveSamples:
        """Batches are added until they have this relative standard error, or fill the memory allowed."""
        rater, has_chains, is_rough = self._rater, self._unseen >= _NEGLIGIBLE, error > ERROR
        width = self._inputs.space.dimension + self._function.program.count
        wanted = 2 if not has_chains else _ROUGH_REPLICATIONS if is_rough else _FEWEST_REPLICATIONS
        batches: list[Weighted] = []
        while True:
            proposal = self._proposal(_LATER_DEFENSE if len(batches) > 2 and not has_chains else 1.0)
            batches += [self._replication(proposal, has_chains) for _ in range(wanted - len(batches))]
            found, numbers = joined(batches)
            size, replications, tail = len(numbers), numbers if has_chains else None, rater.find_tail(found)
            reached = relative_error(rater.scores(found) * found.weights, replications, rater.probability)
            if has_chains:
                growth = min((reached / error / _ERROR_OF_CHAINS) ** 2, _MOST_REPLICATIONS / len(batches))
            else:
                growth = (reached / error) ** 2 * (4 if size * width < _CHEAP_ENTRIES and not is_rough else 1)
                # Each batch is unbiased whatever came before it, so the next may learn from these.
                self._modes.move(*self._to_fit(tail), rater.mass)
            growth = min(growth, min(_MOST_SAMPLES, _MOST_ENTRIES / width) / size)
            asked = min(self._inputs.size or 0, _LARGEST_ASKED, 2 * _MOST_ENTRIES / width)
            if (growth := max(growth, asked / size)) <= 1:
                return self._samples(found, replications, reached)
            wanted = math.ceil(len(batches) * min(growth, _MOST_GROWTH))

    def _explore_limit_states(self, response: Response, probability: float, in_own_units: bool) -> None:
        dimension, count = self._inputs.space.dimension, self._function.program.count
        size = max(_BATCH, min(_FIRST_PER_DIMENSION * dimension, _MOST_ENTRIES // max(dimension, count) // 2))
        nowhere = Shifts(np.empty((0, dimension), np.float32), np.empty(0))
        #: The least probability at which a limit state still matters.
        self._deepest = self._rarest
        batch = self._batch(Proposal(self._reach, nowhere, size // 4, size * 3 // 4, 0), response)
        refuse_undefined(batch, response, most=0.5)
        batch = batch.subset(np.flatnonzero(~np.isnan(batch.ratings[0])))
        tails = OwnTails(response, batch, self._inputs.uses, probability, self._generator)
        self._rater = Rater(response, tails, probability, in_own_units)
        centers = [tails.directions * _beta(probability)]
        for leaf, factor in tails.outweighing() if in_own_units else ():
            centers.append(tails.directions[[leaf]] * _beta(probability / factor))
            self._deepest = min(self._deepest, probability / factor)
        self._own = np.unique(np.vstack(centers), axis=0)

    def _proposal(self, defense: float = 1.0) -> Proposal:
        """`defense` scales the shares of all samples but those at the known modes."""
        tails = [self._modes.shifts, *(shifts for _, shifts in self._held)]
        centers, shares = (np.concatenate(parts) for parts in zip(*tails))
        own_shares = np.full(len(self._own), defense * _OWN_SHARE / len(self._own))
        shares = np.append((1 - defense * _OWN_SHARE) / len(tails) * shares, own_shares)
        shifts = Shifts(np.vstack([centers, self._own]), shares / shares.sum())
        plain, wide = int(defense * _PLAIN), int(defense * _WIDE)
        return Proposal(self._reach, shifts, plain, wide, _BATCH - plain - wide)

    def _batch(self, proposal: Proposal, response: Response) -> Weighted:
        """With the limit states as ratings."""
        points = proposal.draw(self._generator)
        weights = 1 / proposal.density(points)
        kept = weights > _TOO_LIGHT * self._deepest / len(weights)
        points = points.compress(kept, axis=1)
        return Weighted(points, response(points), weights[kept])

    def _replication(self, proposal: Proposal, has_chains: bool) -> Weighted:
        batch = self._batch(proposal, self._rater.response)
        if not has_chains:
            return self._rater.rated(batch)
        found = self._rater.with_levels(batch, proposal, _LAST_LEVEL * self._rarest, self._generator)
        return thinned(found, self._likeliest, _PLAIN, self._generator)

    def _to_fit(self, tail: Weighted) -> tuple[Floats, Floats]:
        chosen, counts = np.unique(resampled(tail.weights, _FITTED, self._generator), return_counts=True)
        return self._rater.stripped(tail.points[:, chosen]), counts / _FITTED

    def _samples(self, found: Weighted, replications: Ints | None, error: float) -> AdaptiveSamples:
        rater, weights = self._rater, found.weights
        refuse_undefined(found, rater.response, _MOST_UNDEFINED * rater.probability)
        scores = rater.scores(found)[-1]
        far = largest(scores, weights, _FAR_END * self._deepest)[:-1]
        unseen = self._unseen * (replications is None) + weights[far] @ scores[far] / rater.probability
        unseen += min(_NEGLIGIBLE, _UNSEEN_PER_CENTER * len(self._modes.centers))
        # Russian roulette, since a solve takes as long for a light sample as for a heavy one.
        sizes = weights * np.maximum(1, scores)
        lightest = 0.0 if self._inputs.size else _LIGHTEST * self._deepest * min(error, 2 * ERROR) ** 2
        chances = sizes / np.maximum(sizes, lightest)
        kept = np.flatnonzero(~np.isnan(found.ratings[1]) & (self._generator.random(len(sizes)) < chances))
        return AdaptiveSamples(
            self._inputs.space.entries(found.points.take(kept, 1)),
            self._function.columns,
            self._inputs.width,
            weights[kept] / chances[kept],
            None if replications is None else replications[kept],
            error,
            min(float(unseen), 0.9),
        )


def _beta(probability: float) -> float:
    return max(1.0, reliability_index(probability))
