"""Which minimal cut-set, and which limit state in it, decides each sample."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_sborm.arrays import Bools, Floats, Ints
from pyomo_sborm.system.circuit import Circuit


class Causes(NamedTuple):
    """`members` marks a cut-set in each column. Its `critical` limit state equals the system's."""

    members: Bools
    critical: Ints


def causes(circuit: Circuit, leaves: Floats, tolerance: float, turns: Ints) -> Causes:
    """The limit states at or above the system's form a cut. Drop them, least first, while it stays one.

    What remains is minimal, and depends on the failure event alone, not on how its gates are
    written. Limit states within `tolerance` of the system's are tied, and samples choose among
    them in rotation, by their `turns`.
    """
    excess = leaves - circuit.system_values(leaves)
    members, tied = excess >= -tolerance, np.abs(excess) <= tolerance
    tie_count = tied.sum(axis=0)
    rotation = (tied.cumsum(axis=0) + turns) % tie_count
    order = np.argsort(np.where(tied, -1.0 - rotation, np.where(members, excess, np.inf)), 0, kind="stable")

    sizes = members.sum(axis=0)
    for rank in range(sizes.max()):
        samples = np.flatnonzero(sizes > rank)
        dropped = order[rank, samples]
        members[dropped, samples] = False
        needed = np.ones(len(sizes), bool)
        needed[circuit.failing(members)] = False
        members[dropped, samples] = needed[samples]

    tied &= members
    chosen = turns // tie_count % tied.sum(axis=0)
    return Causes(members, (tied.cumsum(axis=0) > chosen).argmax(axis=0))
