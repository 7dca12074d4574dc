"""Evaluates a failure event on many samples at once, a layer of like gates at a time."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_sborm.arrays import Bools, Floats, Ints
from pyomo_sborm.system.simplify import NumberedGates

_WORKSPACE_ENTRIES = 1 << 19


@dataclass(frozen=True)
class Layer:
    """Gates with one threshold and one number of children that do not depend on each other."""

    nodes: slice
    threshold: int
    children: Ints  # a row for each gate

    @property
    def spare(self) -> int:
        """How many children may hold while the gate still fails."""
        return self.children.shape[1] - self.threshold

    @cached_property
    def by_child(self) -> tuple[Ints, Ints, Ints]:
        """The distinct children, an order that sorts the flattened `children`, and where each begins in
        it."""
        order = np.argsort(self.children.ravel(), kind="stable")
        ordered = self.children.ravel()[order]
        firsts = np.flatnonzero(np.concatenate([[True], ordered[1:] != ordered[:-1]]))
        return ordered[firsts], order, firsts


def _packed(flags: Bools) -> Ints:
    """The last axis as the bits of 64-bit words."""
    count = flags.shape[-1]
    words = np.zeros((*flags.shape[:-1], -(-count // 64)), np.uint64)
    words.view(np.uint8)[..., : -(-count // 8)] = np.packbits(flags, axis=-1)
    return words


class Circuit:
    """A failure event over limit states 0 to `leaf_count` - 1, which are its first nodes.

    Arrays have a row for each node and a column for each sample.
    """

    def __init__(self, root: int, gates: NumberedGates, leaf_count: int) -> None:
        depth: dict[int, int] = {}
        alike = defaultdict(list)
        for node, (threshold, children) in gates.items():
            depth[node] = 1 + max(depth.get(child, 0) for child in children)
            alike[depth[node], threshold, len(children)].append(node)

        row = {leaf: leaf for leaf in range(leaf_count)}
        self.layers: list[Layer] = []
        for (_, threshold, _), nodes in sorted(alike.items()):
            table = np.array([[row[child] for child in gates[node][1]] for node in nodes])
            self.layers.append(Layer(slice(len(row), len(row) + len(nodes)), threshold, table))
            row.update(zip(nodes, range(len(row), len(row) + len(nodes))))
        self.leaf_count = leaf_count
        self.node_count = len(row)
        self.root = row[root]
        self.is_series = all(layer.threshold == 1 for layer in self.layers)
        self._is_one_or_gate = self.is_series and [layer.children.shape for layer in self.layers] == [
            (1, leaf_count)
        ]
        widest = max([self.node_count, *(layer.children.size for layer in self.layers)])
        self._batch = max(256, _WORKSPACE_ENTRIES // widest)

    def node_values(self, leaves: Floats) -> Floats:
        """The limit state of every node."""
        values = np.empty((self.node_count, leaves.shape[1]))
        values[: self.leaf_count] = leaves
        for layer in self.layers:
            extreme = np.maximum if layer.threshold == 1 else np.minimum
            if layer.children.shape == (1, 2):  # as rows, which need no copy
                first, second = layer.children[0].tolist()
                extreme(values[first], values[second], out=values[layer.nodes.start])
            elif layer.threshold == 1 or layer.spare == 0:
                extreme.reduce(values.take(layer.children, 0), axis=1, out=values[layer.nodes])
            else:
                children = values.take(layer.children, 0)
                values[layer.nodes] = np.partition(children, layer.spare, axis=1)[:, layer.spare]
        return values

    def system_values(self, leaves: Floats) -> Floats:
        """The limit state of the whole system."""
        if not self.layers:
            return leaves[self.root]
        if self._is_one_or_gate:
            return np.maximum.reduce(leaves)
        values = np.empty(leaves.shape[1])
        for batch in self._batches(len(values)):
            values[batch] = self.node_values(leaves[:, batch])[self.root]
        return values

    def failing(self, failed: Bools) -> Ints:
        """The samples on which these limit states fail the system, found 64 at a time on bits."""
        if not self.layers:
            return np.flatnonzero(failed[self.root])
        count = failed.shape[1]
        words = np.zeros((self.node_count, -(-count // 64)), np.uint64)
        octets = words.view(np.uint8)
        octets[: self.leaf_count, : -(-count // 8)] = np.packbits(failed, axis=1)
        for layer in self.layers:
            if layer.threshold == 1:
                np.bitwise_or.reduce(words[layer.children], axis=1, out=words[layer.nodes])
            elif layer.spare == 0:
                np.bitwise_and.reduce(words[layer.children], axis=1, out=words[layer.nodes])
            else:
                tally = np.unpackbits(octets[layer.children], axis=2).sum(axis=1, dtype=np.uint32)
                octets[layer.nodes] = np.packbits(tally >= layer.threshold, axis=1)
        return np.flatnonzero(np.unpackbits(octets[self.root], count=count).view(bool))

    def safeguards(self, leaves: Floats) -> Bools:
        """For each sample, a set of limit states that keeps the system safe if all of them hold.

        Every gate keeps its smallest children, as few as it can. The largest limit state in the
        set equals the system's at these `leaves`, and is an upper bound on it at any others.
        """
        if not self.layers:
            return (np.arange(self.leaf_count) == self.root)[:, None].repeat(leaves.shape[1], axis=1)
        return np.concatenate(
            [self._safeguards(leaves[:, batch]) for batch in self._batches(leaves.shape[1])], axis=1
        )

    def _safeguards(self, leaves: Floats) -> Bools:
        values = self.node_values(leaves)
        kept = np.zeros((self.node_count, -(-leaves.shape[1] // 64)), np.uint64)
        kept[self.root] = ~kept[self.root]
        for layer in reversed(self.layers):
            passed = kept[layer.nodes, None]
            distinct, order, firsts = layer.by_child
            if layer.spare == 0:
                # Each gate keeps its first smallest child, which is the last if it is no other.
                is_smallest = _packed(values.take(layer.children[:, :-1], 0) == values[layer.nodes, None])
                passed = passed.repeat(layer.children.shape[1], axis=1)
                for place in range(is_smallest.shape[1]):
                    passed[:, place] = passed[:, -1] & is_smallest[:, place]
                    passed[:, -1] ^= passed[:, place]
            elif layer.threshold > 1:
                ranks = values[layer.children].argsort(axis=1, kind="stable").argsort(axis=1)
                passed = passed & _packed(ranks <= layer.spare)
            else:
                order = order // layer.children.shape[1]
            passed = passed.reshape(-1, kept.shape[1]).take(order, 0)
            kept[distinct] |= (
                passed if len(distinct) == len(order) else np.bitwise_or.reduceat(passed, firsts)
            )
        return np.unpackbits(kept[: self.leaf_count].view(np.uint8), axis=1, count=leaves.shape[1]).view(bool)

    def _batches(self, count: int) -> list[slice]:
        return [slice(start, start + self._batch) for start in range(0, count, self._batch)]
