"""An adaptive partition of a pool's samples into groups (Song and Luedtke 2015).

A group is split where its samples disagree on which limit state, if any, is the largest above the quantile.
Groups whose samples have the same multipliers are merged, which leaves the master's optimum as it is.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pyomo_sborm.arrays import Floats, Ints

#: The parent of a group that has none, the role of a sample below the quantile, and the group of a cut that
#: is on a limit state's own tail.
NONE = -1
# Multipliers that differ by a smaller share of the largest are the same.
_ALIKE = 1e-6


class Partition:
    """A forest of groups, in which a parent comes before its parts. It starts with one for each label."""

    def __init__(self, labels: Ints) -> None:
        #: The smallest group that each sample is in.
        self.leaves = labels.copy()
        self.parents = np.full(labels.max() + 1, NONE)

    def split(self, samples: Ints, roles: Ints) -> None:
        """Split the groups that these samples make up, so that each has one role."""
        width = roles.max() + 2
        keys, key_of = np.unique(self.leaves[samples] * width + roles + 1, return_inverse=True)
        groups = keys // width
        is_part, first = np.bincount(groups)[groups] > 1, len(self.parents)
        self.parents = np.append(self.parents, groups[is_part])
        groups[is_part] = np.arange(first, len(self.parents))
        self.leaves[samples] = groups[key_of]

    def merged(self, groups: Ints, limit_states: Ints, prices: Floats) -> tuple[Ints, Ints, Ints]:
        """Given the multipliers of limit states on groups: a new label for each sample, and the pairs of a
        label and a limit state that then have a multiplier."""
        width = limit_states.max(initial=0) + 1
        own = sparse.csr_array((prices, (groups, limit_states)), (len(self.parents), width))
        leaves, leaf_of = np.unique(self.leaves, return_inverse=True)
        places, above, lineage = np.arange(len(leaves)), leaves, []
        while len(above):
            lineage.append((places, above))
            has_parent = self.parents[above] != NONE
            places, above = places[has_parent], self.parents[above[has_parent]]
        places, above = map(np.concatenate, zip(*lineage))
        table = (
            sparse.csr_array((np.ones(len(places)), (places, above)), (len(leaves), len(self.parents))) @ own
        )
        table.data = np.round(table.data / (_ALIKE * table.data.max(initial=1e-300)))
        table.eliminate_zeros()
        # Unlike rows all but surely have unlike products with a random vector.
        signatures = table @ np.random.default_rng(0).random(width)
        _, firsts, labels = np.unique(np.round(signatures, 3), return_index=True, return_inverse=True)
        priced_labels, priced_limit_states = table[firsts].nonzero()
        return labels[leaf_of], priced_labels, priced_limit_states
