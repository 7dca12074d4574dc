"""A system's minimal cut-sets as rows of bits, to find the least member of each without visiting them."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from pyomo_sborm.arrays import Ints
from pyomo_sborm.system.circuit import Circuit
from pyomo_sborm.system.gates import Gate

MOST_CUT_SETS = 100_000

_WORKSPACE_WORDS = 1 << 18
_BITS_IN_OCTET = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1).sum(axis=1, dtype=np.uint8)


class CutSetTable:
    def __init__(self, cut_sets: Sequence[Sequence[Any]], leaf_count: int) -> None:
        self.size = len(cut_sets)
        members = np.concatenate(cut_sets)
        owners = np.arange(self.size).repeat([len(cut_set) for cut_set in cut_sets])
        self._words = np.zeros((leaf_count, -(-self.size // 64)), np.uint64)
        bits = np.uint64(1) << (owners % 64).astype(np.uint64)
        np.bitwise_or.at(self._words, (members, owners // 64), bits)

    def wins(self, order: Ints) -> Ints:
        """How many cut-sets each entry of `order` is the least member of.

        `order` has a row for each sample, with its limit states from least to greatest. A limit state
        wins the cut-sets that hold it and none before it.
        """
        reached = np.empty(order.shape, np.int64)
        batch = max(1, _WORKSPACE_WORDS // self._words.size)
        for first in range(0, len(order), batch):
            words = self._words[order[first : first + batch].T]
            if words[0].size < len(words):
                np.bitwise_or.accumulate(words, axis=0, out=words)
            else:  # several times faster on long rows
                for rank in range(1, len(words)):
                    words[rank] |= words[rank - 1]
            reached[first : first + batch] = _bit_counts(words).sum(axis=2, dtype=np.uint32).T
        return np.diff(reached, axis=1, prepend=0)


_tables: WeakKeyDictionary[Circuit, CutSetTable] = WeakKeyDictionary()


def cut_set_table(circuit: Circuit) -> CutSetTable:
    """Built once for all starts. Raises `ModelingError` beyond `MOST_CUT_SETS`."""
    if circuit not in _tables:
        nodes: list[Hashable] = list(range(circuit.leaf_count))
        for layer in circuit.layers:
            nodes += [Gate(layer.threshold, tuple(nodes[child] for child in row)) for row in layer.children]
        cut_sets = Gate(1, (nodes[circuit.root],)).minimal_cut_sets(max_count=MOST_CUT_SETS)
        _tables[circuit] = CutSetTable(cut_sets, circuit.leaf_count)
    return _tables[circuit]


def _bit_counts(words: Ints) -> Ints:
    if hasattr(np, "bitwise_count"):  # from NumPy 2 on
        return np.bitwise_count(words)
    return _BITS_IN_OCTET[words.view(np.uint8)]
