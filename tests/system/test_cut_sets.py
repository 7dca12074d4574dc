import math
import random
from functools import partial
from itertools import combinations

import networkx as nx
import pytest

from pyomo_sborm.errors import ModelingError
from pyomo_sborm.system import cut_sets
from pyomo_sborm.system.gates import ALWAYS, NEVER, Gate, all_of, any_of, at_least
from pyomo_sborm.system.network import disconnected
from tests.system.random_gates import as_sets, minimal_sets_by_trial, occurs, random_gate


@pytest.mark.parametrize("seed", range(60))
def test_random_gates_against_every_subset(seed):
    rng = random.Random(seed)
    gate = random_gate(rng, range(8), rng.randint(1, 10))
    truth = minimal_sets_by_trial(range(8), partial(occurs, gate))
    in_order = sorted((tuple(sorted(members)) for members in truth), key=lambda row: (len(row), row))
    assert gate.minimal_cut_sets() == in_order
    for order in range(1, 6):
        assert gate.minimal_cut_sets(order) == [row for row in in_order if len(row) <= order]


def test_voting_gives_every_combination():
    assert at_least(4, range(9)).minimal_cut_sets() == list(combinations(range(9), 4))


def test_a_repeated_item_votes_twice():
    assert at_least(2, "a", "a", "b").minimal_cut_sets() == [("a",)]


def test_names_of_mixed_types_keep_their_order():
    gate = any_of(all_of("pump", 1), all_of(1, (2, "x")), 2.5)
    assert gate.minimal_cut_sets() == [(2.5,), ("pump", 1), (1, (2, "x"))]


def test_constants():
    assert ALWAYS.minimal_cut_sets() == any_of(ALWAYS, 1).minimal_cut_sets() == [()]
    assert NEVER.minimal_cut_sets() == all_of(Gate(1, ()), 1).minimal_cut_sets() == []
    assert at_least(2, ALWAYS, NEVER, 1, 2).minimal_cut_sets() == [(1,), (2,)]


def test_a_deep_chain_and_a_deep_diagram():
    chain = any_of(0)
    for name in range(1, 5000):
        chain = all_of(chain, name)
    expected = [(*range(5000), 5000), (*range(5000), 5001)]
    assert all_of(chain, any_of(5000, 5001)).minimal_cut_sets() == expected


def test_too_many_sets_are_counted_and_refused():
    gate = all_of(any_of((group, i) for i in range(10)) for group in range(12))
    with pytest.raises(ModelingError, match=r"1,000,000,000,000 minimal.*max_count is 1,000,000.*max_order"):
        gate.minimal_cut_sets()
    assert any_of(gate, "flood").minimal_cut_sets(max_order=11) == [("flood",)]


def test_an_astronomical_count_is_rounded():
    with pytest.raises(ModelingError) as refusal:
        at_least(40, range(80)).minimal_cut_sets()
    assert f"about {math.comb(80, 40):.1e}" in str(refusal.value)


def test_max_count_is_inclusive():
    assert len(at_least(2, range(5)).minimal_cut_sets(max_count=10)) == 10
    with pytest.raises(ModelingError, match="there are 10 minimal"):
        at_least(2, range(5)).minimal_cut_sets(max_count=9)


def test_a_diagram_that_blows_up_is_refused_but_short_sets_are_found(monkeypatch):
    monkeypatch.setattr(cut_sets, "_BASE_STEPS", 1000)
    grid = nx.grid_2d_graph(10, 10)
    gate = disconnected(grid, (0, 0), (9, 9))
    with pytest.raises(ModelingError, match=r"180 limit states.*steps.*max_order"):
        gate.minimal_cut_sets(max_count=1000)
    corners = [[edge for edge in grid.edges if corner in edge] for corner in [(0, 0), (9, 9)]]
    assert as_sets(gate.minimal_cut_sets(max_order=2, max_count=1000)) == as_sets(corners)


@pytest.mark.parametrize("limit", ["max_order", "max_count"])
@pytest.mark.parametrize("value", [0, -1, 2.5, "3", True])
def test_bad_limits_are_refused(limit, value):
    with pytest.raises(ModelingError, match=f"{limit} is {value!r}"):
        any_of(1).minimal_cut_sets(**{limit: value})
