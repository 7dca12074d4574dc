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
# These parts are shifted instead, for modes that need many entries to be high, or low. They may set off
# several modes at once, and would crowd out the other hits.
_SHIFTS, _MOST_SHIFTED = (1.5, -1.5), 8
_MOST_FOLLOWED, _CLONES, _FEWEST_MOVES, _MOST_MOVES = 96, 8, 16, 120
# The variance at which chains have forgotten the probes' spread. In many dimensions that would hide a center.
_CALM = 1.1
# In standard deviations inside the reach. A mode farther out than the first has under a thousandth of the
# tail, and one nearer than the second calls for another look.
_TOO_FAR, _NEAR = 0.5, 1.0


def probe(rater: Rater, modes: Modes, reach: float, generator: np.random.Generator) -> bool:
    """Whether a mode was found that may matter. No coordinate goes beyond the `reach`."""
    hits, cores = [], []
    for part in range(_PARTS):
        points = normals(generator, modes.centers.shape[1], _EACH)
        points = (points + _SHIFTS[part] if part < len(_SHIFTS) else points * _SPREAD).clip(-reach, reach)
        points = points[:, rater(points)[0] > rater.level]
        core = rater.stripped(points)
        new = np.flatnonzero(modes.unclaimed(core, rater.mass, is_strict=False))
        new = new[:_MOST_SHIFTED] if part < len(_SHIFTS) else new
        hits.append(points[:, new])
        cores.append(core[:, new])
    if not (core := np.hstack(cores)).size:
        return False
    # The nearest hit of each cut-set comes first, so that one mode does not crowd out the others.
    order = np.argsort((core**2).sum(axis=0))
    firsts = np.unique(np.packbits(core[:, order] != 0, axis=0), axis=1, return_index=True)[1]
    firsts = np.sort(firsts)[: _MOST_FOLLOWED * 3 // 4]
    followed = np.append(order[firsts], np.delete(order, firsts))[:_MOST_FOLLOWED]
    # Without the limit states that fail by the way, where the system fails without them.
    points, core = np.hstack(hits)[:, followed], core[:, followed]
    calmed = np.where(core == 0, normals(generator, *core.shape), core)
    points = np.where(rater(calmed)[0] > rater.level, calmed, points)
    chains, state = Chains(rater, generator), (points.repeat(_CLONES, 1), rater(points).repeat(_CLONES, 1))
    for move in range(1, _MOST_MOVES + 1):
        state = chains.moved(*state, rater.level)
        if move >= _FEWEST_MOVES and np.median((state[0] ** 2).sum(axis=0)) < _CALM * len(points) + reach**2:
            break
    known, weights = len(modes.centers), np.ones(len(followed) * _CLONES)
    modes.cover(rater.stripped(state[0]), weights, rater.mass, generator, reach - _TOO_FAR)
    return bool((np.linalg.norm(modes.centers[known:], axis=1) < reach - _NEAR).any())
