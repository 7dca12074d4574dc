import copy
import pickle

import numpy as np
import pytest

from pyomo_sborm.errors import ModelingError
from pyomo_sborm.system.gates import ALWAYS, NEVER, all_of, any_of, at_least


def test_thresholds():
    assert [gate.threshold for gate in (any_of(1, 2, 3), at_least(2, 1, 2, 3), all_of(1, 2, 3))] == [1, 2, 3]
    assert at_least(np.int64(2), 1, 2, 3).threshold == 2


@pytest.mark.parametrize(
    "collection", [[1, 2], {1, 2}, range(1, 3), iter([1, 2]), {1: 0, 2: 0}.keys(), {"a": 1, "b": 2}.values()]
)
def test_a_lone_collection_stands_for_its_members(collection):
    assert all_of(collection).items == (1, 2)


def test_tuples_and_strings_are_names():
    assert any_of((1, 2)).names() == [(1, 2)]
    assert any_of("ab").names() == ["ab"]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (any_of, "any_of: the gate is empty"),
        (lambda: all_of([]), "all_of: the gate is empty"),
        (lambda: any_of([1], [2]), "a list cannot be an item"),
        (lambda: at_least(0, 1, 2), "k is 0"),
        (lambda: at_least(3, 1, 2), "k is 3"),
        (lambda: at_least(1.5, 1, 2), "k is 1.5"),
        (lambda: at_least(True, 1, 2), "k is True"),
        (lambda: any_of(1) or any_of(2), "no truth value"),
    ],
)
def test_mistakes_are_refused(build, message):
    with pytest.raises(ModelingError, match=message):
        build()


def test_a_shared_gate_is_listed_once_before_its_users():
    shared = any_of("a", "b")
    left, right = all_of(shared, "c"), all_of(shared, "a")
    top = any_of(left, right)
    assert top.bottom_up() == [shared, left, right, top]
    assert top.names() == ["a", "b", "c"]


def test_repr_reads_as_code_and_stays_short():
    gate = any_of(all_of(1, "a"), at_least(2, 3, 4, 5))
    assert repr(gate) == "any_of(all_of(1, 'a'), at_least(2, 3, 4, 5))"
    assert repr(any_of(range(1000))).endswith("... 1000 items)")
    assert (repr(ALWAYS), repr(NEVER)) == ("always", "never")


def test_pickling_keeps_structure_and_sharing():
    shared = any_of(0, (1, 2))
    gate = at_least(2, shared, all_of(shared, "c"), 0)
    restored = pickle.loads(pickle.dumps(gate))
    assert repr(restored) == repr(gate)
    assert restored.items[0] is restored.items[1].items[0]


def test_a_deep_chain_needs_no_recursion():
    gate = any_of(0)
    for name in range(1, 5000):
        gate = all_of(gate, name)
    assert pickle.loads(pickle.dumps(gate)).names() == list(range(5000))
    assert copy.deepcopy(gate) is gate
    assert len(repr(gate)) < 200
