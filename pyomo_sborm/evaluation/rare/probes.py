"""Seeks failure modes that no score leads to, such as one hidden inside a single limit state.

Probes are spread too widely to have useful weights. Those that land in the tail, away from the known modes,
are walked back to its likely parts, and become centers. Weighted samples then show what each is worth.
"""

from __future__ import annotations

import numpy as np

from pyomo_sborm.evaluation.rare.chains import Chains
from pyomo_sborm.evaluation.rare.modes import Modes
from pyomo_sborm.evaluation.rare.proposal import normals
from pyomo_sborm.evaluation.rare.rater import Rater

# With this standard deviation, one probe in 120 reaches a half-space at beta 6, in any dimension.
_SPREAD, _PARTS, _EACH = 2.5, 8, 1024
# These parts are shifted instead, for modes that need many entries to be high, or low.
_SHIFTS = (1.5, -1.5)
_MOST_FOLLOWED, _CLONES, _MOVES = 96, 8, 24
# A mode whose center is less than this inside the reach has under a thousandth of the tail.
_TOO_FAR = 0.5


def probe(rater: Rater, modes: Modes, reach: float, generator: np.random.Generator) -> int:
    """Returns how many centers were added. No coordinate goes beyond the `reach`."""
    hits = []
    for part in range(_PARTS):
        points = normals(generator, modes.centers.shape[1], _EACH)
        points = (points + _SHIFTS[part] if part < len(_SHIFTS) else points * _SPREAD).clip(-reach, reach)
        points = points[:, rater(points)[0] > rater.level]
        hits.append(points[:, modes.unclaimed(rater.stripped(points), rater.mass, is_strict=False)])
    if not (points := np.hstack(hits)).size:
        return 0
    points = points[:, np.argsort((rater.stripped(points) ** 2).sum(axis=0))[:_MOST_FOLLOWED]]
    chains, state = Chains(rater, generator), (points.repeat(_CLONES, 1), rater(points).repeat(_CLONES, 1))
    for _ in range(_MOVES):
        state = chains.moved(*state, rater.level)
    points = rater.stripped(state[0])
    return modes.cover(points, np.ones(points.shape[1]), rater.mass, generator, reach - _TOO_FAR)
