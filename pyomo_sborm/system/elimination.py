"""Gaussian elimination of a network's nodes, with gates in place of numbers.

A path is broken when any of its parts fails, and a link when all of its paths are. Removing a node
adds a path through it between each pair of its neighbours. Back substitution then gives, for every
node, the event that the source cannot reach it.
"""

from __future__ import annotations

import heapq
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping
from itertools import combinations, product

from pyomo_sborm.errors import ModelingError
from pyomo_sborm.system.folding import folded_all, folded_any
from pyomo_sborm.system.gates import NEVER

SOURCE = -1
MAX_PATHS = 500_000
# Past this many pairs of neighbours, counting the missing links costs more than it saves.
_MAX_PAIRS_TO_COUNT = 400

_Paths = list[Hashable]


class Elimination:
    """A network of numbered nodes, supplied from SOURCE. `node_failure` has every other node."""

    def __init__(self, node_failure: Mapping[int, Hashable], directed: bool) -> None:
        self._node_failure = node_failure
        self._directed = directed
        self._into: dict[int, dict[int, _Paths]] = defaultdict(dict)
        self._out_of: dict[int, dict[int, _Paths]] = defaultdict(dict) if directed else self._into

    def add_path(self, tail: int, head: int, failure: Hashable) -> None:
        if tail == head or (self._directed and head == SOURCE):
            return
        paths = self._out_of[tail].get(head)
        if paths is None:
            paths = self._out_of[tail][head] = self._into[head][tail] = []
        paths.append(failure)

    def any_cut_off(self, sinks: list[int]) -> Hashable:
        """The event that SOURCE cannot reach one of `sinks`. This uses the network up."""
        removed: list[tuple[int, dict[int, Hashable]]] = []
        path_count = 0
        # Back substitution serves many sinks, but a single one is cheapest when it goes last.
        for node in self._cheapest_first(last=sinks[0] if len(sinks) == 1 else SOURCE):
            path_count += self._pair_count(node)
            if path_count > MAX_PATHS:
                raise ModelingError(
                    f"disconnected: the graph is too large or too densely meshed. Its failure event passes "
                    f"the limit of {MAX_PATHS:,} series gates with {len(removed):,} of "
                    f"{len(self._node_failure):,} nodes eliminated. Merge nodes, or mark the most reliable "
                    "edges as perfect."
                )
            removed.append((node, self._remove(node)))

        cut_off: dict[int, Hashable] = {SOURCE: NEVER}
        for node, feeds in reversed(removed):
            unfed = folded_all(folded_any((cut_off[tail], link)) for tail, link in feeds.items())
            cut_off[node] = folded_any((self._node_failure[node], unfed))
        return folded_any(cut_off[sink] for sink in sinks)

    def _remove(self, node: int) -> dict[int, Hashable]:
        """Replace `node` by paths through it, and return the failure of each link into it."""
        feeds = {tail: folded_all(paths) for tail, paths in self._into.pop(node, {}).items()}
        for tail in feeds:
            del self._out_of[tail][node]
        drains = feeds
        if self._directed:
            drains = {head: folded_all(paths) for head, paths in self._out_of.pop(node, {}).items()}
            for head in drains:
                del self._into[head][node]
        for tail, head in product(feeds, drains) if self._directed else combinations(feeds, 2):
            self.add_path(tail, head, folded_any((feeds[tail], self._node_failure[node], drains[head])))
        return feeds

    def _cheapest_first(self, last: int) -> Iterator[int]:
        """Nodes by fewest new links, then fewest new paths. The caller removes each before the next."""
        cost = {node: self._cost(node) for node in self._node_failure if node != last}
        heap = [(value, node) for node, value in cost.items()]
        heapq.heapify(heap)
        while heap:
            value, node = heapq.heappop(heap)
            if cost.get(node) != value:
                continue
            del cost[node]
            neighbours = {*self._into[node], *self._out_of[node]}
            yield node
            for neighbour in neighbours:
                if neighbour in cost:
                    cost[neighbour] = self._cost(neighbour)
                    heapq.heappush(heap, (cost[neighbour], neighbour))
        if last != SOURCE:
            yield last

    def _pair_count(self, node: int) -> int:
        tails, heads = len(self._into[node]), len(self._out_of[node])
        return tails * heads if self._directed else tails * (tails - 1) // 2

    def _cost(self, node: int) -> tuple[int, int]:
        pairs = self._pair_count(node)
        if pairs == 0 or pairs > _MAX_PAIRS_TO_COUNT:
            return pairs, pairs
        heads = self._out_of[node]
        missing = sum(
            head != tail and head not in self._out_of[tail] for tail in self._into[node] for head in heads
        )
        return missing if self._directed else missing // 2, pairs
