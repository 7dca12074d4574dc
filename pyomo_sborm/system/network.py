"""The failure event of a network: some sink is cut off from every source."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

from pyomo_sborm.errors import ModelingError
from pyomo_sborm.system.elimination import SOURCE, Elimination
from pyomo_sborm.system.folding import as_gate
from pyomo_sborm.system.gates import NEVER, Gate

if TYPE_CHECKING:
    import networkx

_Failing = bool | str | Mapping[Any, Hashable] | Iterable[Any]


class UndirectedEdge(tuple[Hashable, ...]):
    """The default name of an undirected edge: its plain tuple, which may also be matched in reverse."""

    __slots__ = ()

    def reversed(self) -> tuple[Hashable, ...]:
        return (self[1], self[0], *self[2:])


def disconnected(
    graph: networkx.Graph,
    sources: Hashable | Iterable[Hashable],
    sinks: Hashable | Iterable[Hashable],
    *,
    edges: _Failing = True,
    nodes: _Failing = False,
) -> Gate:
    """The event that some sink has no working path from any source.

    `edges` and `nodes` say which can fail, and name their limit states:

    - `True`: all, each named by itself. An edge is `(u, v)`, or `(u, v, key)` in a multigraph.
      The limit state of an undirected edge may be keyed either way round.
    - `False`: none.
    - A list or set: these, each named as written there.
    - A mapping: its keys, named by its values.
    - A string: all, named by this attribute.

    A value in the last two may also be a gate, or None for a part that cannot fail. A failed source
    supplies nothing, and a failed sink is cut off.

    For one sink, the limit state is the least, over paths, of the largest limit state on the path.
    Neither paths nor cuts are listed: the number of gates is polynomial in the size of the graph.

    Args:
        graph: A networkx graph, directed or not, with or without parallel edges.
        sources: A node, or a list of nodes.
        sinks: A node, or a list of nodes.
        edges: The edges that can fail, in one of the forms above.
        nodes: The nodes that can fail, likewise.

    Examples:
        >>> import networkx
        >>> import pyomo_sborm as sborm
        >>> graph = networkx.Graph([("well", "tank"), ("tank", "town")])
        >>> sorted(sborm.disconnected(graph, "well", "town").minimal_cut_sets())
        [(('tank', 'town'),), (('well', 'tank'),)]
    """
    if not any(base.__module__.startswith("networkx.") for base in type(graph).__mro__):
        raise ModelingError(
            f"disconnected: graph is a {type(graph).__name__}. It must be a networkx graph, "
            "such as networkx.Graph(list_of_edges)."
        )
    source_nodes = _terminals(graph, "sources", sources)
    sink_nodes = _terminals(graph, "sinks", sinks)
    all_edges = graph.edges(keys=True, data=True) if graph.is_multigraph() else graph.edges(data=True)
    edge_data = {tuple(row[:-1]): row[-1] for row in all_edges}
    edge_failure = _failures("edge", edges, edge_data, reversible=not graph.is_directed())
    node_failure = _failures("node", nodes, dict(graph.nodes(data=True)), reversible=False)
    _check_names(edge_failure, node_failure)

    number = _numbered(graph, source_nodes, sink_nodes, edge_failure, node_failure)
    network = Elimination(
        {i: node_failure.get(node, NEVER) for node, i in number.items() if i != SOURCE}, graph.is_directed()
    )
    for source in source_nodes:
        if source in number:
            network.add_path(SOURCE, number[source], NEVER)
    for edge in edge_data:
        if edge[0] in number and edge[1] in number:
            network.add_path(number[edge[0]], number[edge[1]], edge_failure.get(edge, NEVER))
    return as_gate(network.any_cut_off([number[sink] for sink in sink_nodes]))


def _terminals(graph: networkx.Graph, argument: str, given: Any) -> list[Hashable]:
    # A tuple may be one node, as in a grid, or several.
    is_several = isinstance(given, Iterable) and not isinstance(given, (str, bytes)) and given not in graph
    if is_several and isinstance(given, tuple) and given:
        is_several = any(member in graph for member in given)
    terminals = list(given) if is_several else [given]
    if not terminals:
        raise ModelingError(f"disconnected: {argument} is empty. Give a node or a list of nodes.")
    for node in terminals:
        if node not in graph:
            raise ModelingError(
                f"disconnected: {node!r}, in {argument}, is not a node of the graph. "
                f"Its nodes begin {list(graph)[:3]}."
            )
    return list(dict.fromkeys(terminals))


def _failures(
    kind: str, failing: _Failing, data_of: Mapping[Any, Mapping[str, Any]], reversible: bool
) -> dict[Any, Hashable]:
    """The limit-state name or gate of each edge or node that can fail."""
    if isinstance(failing, bool):
        return {part: UndirectedEdge(part) if reversible else part for part in data_of} if failing else {}
    named: list[tuple[Any, Any]]
    if isinstance(failing, str):
        for part, data in data_of.items():
            if failing not in data:
                raise ModelingError(
                    f"disconnected: {kind} {part!r} has no attribute {failing!r}. Set it to a limit-state "
                    f"name, or to None if the {kind} cannot fail. To take every {kind} without it as "
                    f"perfect, give {kind}s=networkx.get_{kind}_attributes(graph, {failing!r})."
                )
        named = [(part, data[failing]) for part, data in data_of.items()]
    # graph.edges and graph.nodes are mappings too, but to attributes; they stand for their keys.
    elif hasattr(failing, "items") and not type(failing).__module__.startswith("networkx."):
        named = list(failing.items())
    elif isinstance(failing, Iterable):
        named = [(part, part) for part in failing]
    else:
        raise ModelingError(
            f"disconnected: {kind}s is {failing!r}. Give True, False, an attribute's name, a list of "
            f"{kind}s, or a mapping from {kind} to limit-state name."
        )

    failures: dict[Any, Hashable] = {}
    for written, name in named:
        part = _as_in_graph(kind, written, data_of, reversible)
        if not isinstance(name, Hashable) or name != name:
            raise ModelingError(
                f"disconnected: {kind} {written!r} is named {name!r}. Give one limit-state name, a gate "
                "such as any_of(names), or None if it cannot fail."
            )
        if failures.setdefault(part, name) != name:
            raise ModelingError(
                f"disconnected: {kind} {written!r} is named both {failures[part]!r} and {name!r}. An "
                "undirected edge is the same either way round: give it once."
            )
    return {part: name for part, name in failures.items() if name is not None}


def _as_in_graph(kind: str, written: Any, parts: Mapping[Any, Any], reversible: bool) -> Hashable:
    if isinstance(written, Hashable) and written in parts:
        return written
    if reversible and isinstance(written, tuple):
        turned = (*written[1::-1], *written[2:])
        if all(isinstance(end, Hashable) for end in turned) and turned in parts:
            return turned
    raise ModelingError(
        f"disconnected: {written!r}, in {kind}s, is not one of the graph's {kind}s. Write it as "
        f"graph.{kind}s does; they begin {list(parts)[:3]}."
    )


def _check_names(edge_failure: Mapping[Any, Hashable], node_failure: Mapping[Any, Hashable]) -> None:
    if not edge_failure and not node_failure:
        raise ModelingError("disconnected: no edge or node can fail. Say which can with edges= or nodes=.")
    for edge, name in edge_failure.items():
        if name == edge and node_failure.get(edge) == edge:
            raise ModelingError(
                f"disconnected: {edge!r} would name both an edge and a node. Name one kind through a "
                "mapping or an attribute."
            )


def _numbered(
    graph: networkx.Graph,
    sources: list[Hashable],
    sinks: list[Hashable],
    edge_failure: Mapping[Any, Hashable],
    node_failure: Mapping[Any, Hashable],
) -> dict[Hashable, int]:
    """A number for each node between a source and a sink. Nodes that cannot be parted share one."""
    import networkx as nx  # optional, but present wherever there is a graph

    supplied = {node for layer in nx.bfs_layers(graph, sources) for node in layer}
    for sink in sinks:
        if sink not in supplied:
            raise ModelingError(
                f"disconnected: no path leads from a source to sink {sink!r}, even with nothing failed. "
                f"Check the graph's edges{' and their directions' if graph.is_directed() else ''}."
            )
    backwards = nx.reverse_view(graph) if graph.is_directed() else graph
    useful = supplied.intersection(node for layer in nx.bfs_layers(backwards, sinks) for node in layer)
    number = {node: i for i, node in enumerate(graph) if node in useful}

    perfect = nx.DiGraph() if graph.is_directed() else nx.Graph()
    perfect.add_nodes_from(node for node in number if node not in node_failure)
    perfect.add_edges_from(
        edge[:2]
        for edge in graph.edges
        if edge not in edge_failure and all(end in perfect for end in edge[:2])
    )
    groups = nx.strongly_connected_components if graph.is_directed() else nx.connected_components
    source_set = set(sources)
    for group in groups(perfect):
        shared = min(number[node] for node in group) if source_set.isdisjoint(group) else SOURCE
        number.update(dict.fromkeys(group, shared))
    return number
