import math
import random

import networkx as nx
import pytest

from pyomo_sborm.errors import ModelingError
from pyomo_sborm.system import elimination
from pyomo_sborm.system.gates import NEVER, any_of
from pyomo_sborm.system.network import disconnected
from tests.system.random_gates import as_sets, limit_state, minimal_sets_by_trial

GRAPH_TYPES = [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph]


def is_cut_off(graph, sources, sinks, failed_edges, failed_nodes):
    working = graph.copy()
    working.remove_edges_from(failed_edges)
    working.remove_nodes_from(failed_nodes)
    reached = {node for s in sources if s in working for node in nx.dfs_preorder_nodes(working, s)}
    return not reached.issuperset(sinks)


def bottleneck(graph, sources, sinks, edge_values, node_values):
    """Fail the parts from the worst down; the value is that of the one that cuts a sink off."""
    for level in sorted([*edge_values.values(), *node_values.values()], reverse=True):
        failed = [[part for part, v in values.items() if v >= level] for values in (edge_values, node_values)]
        if is_cut_off(graph, sources, sinks, *failed):
            return level
    return -math.inf


def random_network(rng, graph_type, node_count, edge_count):
    graph = graph_type()
    graph.add_edges_from((rng.randrange(node), node) for node in range(1, node_count))
    while len(graph.edges) < edge_count:
        graph.add_edge(rng.randrange(node_count), rng.randrange(node_count))
    sources = [0, *rng.sample(range(node_count), rng.randint(0, 1))]
    return graph, sources, rng.sample(range(node_count), rng.randint(1, 3))


@pytest.mark.parametrize("graph_type", GRAPH_TYPES)
@pytest.mark.parametrize("seed", range(25))
def test_the_value_is_the_bottleneck(graph_type, seed):
    rng = random.Random(seed)
    graph, sources, sinks = random_network(rng, graph_type, 9, rng.randint(10, 24))
    edge_share, node_share = rng.choice([(1, 0), (0, 1), (1, 1), (0.6, 0.4), (0.7, 0)])
    edges = rng.sample(list(graph.edges), round(edge_share * len(graph.edges)))
    nodes = rng.sample(list(graph), round(node_share * len(graph)))
    gate = disconnected(graph, sources, sinks, edges=edges, nodes=nodes)
    for _ in range(4):
        edge_values, node_values = ({part: rng.gauss(0, 1) for part in parts} for parts in (edges, nodes))
        expected = bottleneck(graph, sources, sinks, edge_values, node_values)
        assert limit_state(gate, edge_values | node_values) == expected


@pytest.mark.parametrize("graph_type", GRAPH_TYPES)
@pytest.mark.parametrize("seed", range(4))
def test_cut_sets_against_every_subset_of_edges(graph_type, seed):
    graph, sources, sinks = random_network(random.Random(seed), graph_type, 5, 8)
    truth = minimal_sets_by_trial(graph.edges, lambda failed: is_cut_off(graph, sources, sinks, failed, ()))
    assert as_sets(disconnected(graph, sources, sinks).minimal_cut_sets()) == truth


def test_the_substation_has_the_papers_cut_sets():
    graph = nx.Graph()
    for part, ends in enumerate(["sa", "sb", "ab", "ac", "bd", "ce", "df", "eg", "fh", "gh", "gt", "ht"], 1):
        graph.add_edge(*ends, part=part)
    published = [
        (1, 2), (4, 5), (4, 7), (4, 9), (5, 6), (6, 7), (6, 9), (5, 8), (7, 8), (8, 9), (11, 12),
        (1, 3, 5), (1, 3, 7), (1, 3, 9), (2, 3, 4), (2, 3, 6), (2, 3, 8), (4, 10, 12), (6, 10, 12),
        (8, 10, 12), (5, 10, 11), (7, 10, 11), (9, 10, 11), (1, 3, 10, 12), (2, 3, 10, 11),
    ]  # fmt: skip
    assert sorted(disconnected(graph, "s", "t", edges="part").minimal_cut_sets()) == sorted(published)


@pytest.mark.parametrize("sinks", [[(9, 9)], [(i, j) for i in range(10) for j in range(10)]])
def test_a_grid_stays_small_and_exact(sinks):
    grid, rng = nx.grid_2d_graph(10, 10), random.Random(0)
    gate = disconnected(grid, (0, 0), sinks)
    values = {edge: rng.random() for edge in grid.edges}
    assert limit_state(gate, values) == bottleneck(grid, [(0, 0)], sinks, values, {})
    assert len(gate.bottom_up()) < 2500


def test_perfect_parts_do_not_count_towards_the_size():
    graph = nx.complete_graph(200)
    graph.add_edge(199, "town")
    assert disconnected(graph, 0, "town", edges=[(199, "town")]).minimal_cut_sets() == [((199, "town"),)]
    assert disconnected(graph, 0, 199, edges=[(199, "town")]) is NEVER


def test_a_long_line():
    assert set(disconnected(nx.path_graph(5000), 0, 4999).names()) == {(i, i + 1) for i in range(4999)}


@pytest.mark.parametrize(
    ("keywords", "expected"),
    [
        ({}, [(("a", "b"),), (("b", "c"),)]),
        ({"edges": [("b", "a")]}, [(("b", "a"),)]),
        ({"edges": {("b", "a"): 0, ("b", "c"): None}}, [(0,)]),
        ({"edges": {("a", "b"): any_of("x", "y"), ("b", "c"): "x"}}, [("x",), ("y",)]),
        ({"edges": "part"}, [("pipe",)]),
        ({"edges": False, "nodes": True}, [("a",), ("b",), ("c",)]),
        ({"edges": "part", "nodes": {"b": "pump"}}, [("pipe",), ("pump",)]),
    ],
)
def test_ways_to_name_the_parts(keywords, expected):
    graph = nx.Graph([("a", "b", {"part": "pipe"}), ("b", "c", {"part": None})])
    assert disconnected(graph, "a", "c", **keywords).minimal_cut_sets() == expected


def test_views_of_the_graph_stand_for_their_members():
    graph = nx.MultiGraph([(0, 1), (0, 1)])
    gate = disconnected(graph, (0,), graph.nodes, edges=graph.edges, nodes=graph.nodes)
    assert as_sets(gate.minimal_cut_sets()) == as_sets([[0], [1], [(0, 1, 0), (0, 1, 1)]])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"graph": [(0, 1)]}, "must be a networkx graph"),
        ({"sources": []}, "sources is empty"),
        ({"sinks": [2, 7]}, "7, in sinks, is not a node"),
        ({"sinks": (8, 9)}, r"\(8, 9\), in sinks, is not a node"),
        ({"graph": nx.DiGraph([(0, 1), (2, 1)])}, "no path leads from a source to sink 2.*directions"),
        ({"graph": nx.DiGraph([(0, 2)]), "edges": [(2, 0)]}, r"\(2, 0\), in edges, is not one"),
        ({"graph": nx.MultiGraph([(0, 2)]), "edges": [(0, 2)]}, r"they begin \[\(0, 2, 0\)\]"),
        ({"graph": nx.Graph([(0, 2), (2, (0, 2))]), "nodes": True}, "both an edge and a node"),
        ({"edges": "part"}, r"edge \(0, 1\) has no attribute 'part'"),
        ({"edges": False}, "no edge or node can fail"),
        ({"edges": None}, "edges is None"),
        ({"edges": [[0, 1]]}, r"\[0, 1\], in edges, is not one"),
        ({"edges": {(0, 1): "a", (1, 0): "b"}}, "named both 'a' and 'b'"),
        ({"edges": {(0, 1): ["a", "b"]}}, r"is named \['a', 'b'\]"),
        ({"edges": {(0, 1): math.nan}}, "is named nan"),
        ({"nodes": [5]}, "5, in nodes, is not one"),
    ],
)
def test_mistakes_are_refused(changes, message):
    with pytest.raises(ModelingError, match=message):
        disconnected(**{"graph": nx.path_graph(3), "sources": 0, "sinks": 2, **changes})


def test_a_graph_past_the_size_limit_is_refused(monkeypatch):
    monkeypatch.setattr(elimination, "MAX_PATHS", 1000)
    with pytest.raises(ModelingError, match="limit of 1,000 series gates"):
        disconnected(nx.complete_graph(30), 0, 1)
