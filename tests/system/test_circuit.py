import itertools
import random

import numpy as np
import pytest

from case_studies import network
from pyomo_sborm import all_of, any_of, at_least
from pyomo_sborm.system.circuit import Circuit
from pyomo_sborm.system.gates import ALWAYS, NEVER
from pyomo_sborm.system.simplify import FALSE, TRUE, simplify
from tests.system.random_gates import limit_state, random_gate

NAMES = range(7)


def circuit_of(gate, count=NAMES.stop):
    return Circuit(*simplify(gate, {name: name for name in range(count)}, count), count)


def random_event(seed):
    """Gates for even seeds, and a flat list with repeated and redundant cut-sets for odd ones."""
    rng = random.Random(seed)
    if seed % 2 == 0:
        return random_gate(rng, NAMES, rng.randint(1, 9))
    return any_of(all_of(rng.choices(NAMES, k=rng.randint(1, 5))) for _ in range(rng.randint(1, 25)))


def tied_values(seed, count=70):
    return np.random.default_rng(seed).integers(-3, 4, (len(NAMES), count)).astype(float)


def by_definition(gate, leaves):
    return np.array([limit_state(gate, enumerate(column)) for column in leaves.T])


@pytest.mark.parametrize("seed", range(60))
def test_values_and_screening_follow_the_definition(seed):
    gate, leaves = random_event(seed), tied_values(seed)
    circuit, expected = circuit_of(gate), by_definition(gate, leaves)
    assert circuit.system_values(leaves).tolist() == expected.tolist()
    for level in (-np.inf, -1, 0.5):
        assert circuit.failing(leaves > level).tolist() == np.flatnonzero(expected > level).tolist()


@pytest.mark.parametrize("seed", range(60))
def test_safeguards_are_exact_here_and_an_upper_bound_elsewhere(seed):
    gate, leaves = random_event(seed), tied_values(seed)
    chosen = circuit_of(gate).safeguards(leaves)
    assert np.where(chosen, leaves, -np.inf).max(axis=0).tolist() == by_definition(gate, leaves).tolist()
    # With every other limit state failed, the chosen ones alone keep the system safe.
    assert (by_definition(gate, np.where(chosen, -1.0, 1.0)) < 0).all()


def test_batches_join_up():
    leaves = np.random.default_rng(0).normal(size=(3, 300_000))
    circuit, middle = circuit_of(at_least(2, 0, 1, 2), 3), np.median(leaves, axis=0)
    assert np.array_equal(circuit.system_values(leaves), middle)
    assert np.array_equal(circuit.safeguards(leaves), leaves <= middle)


def test_the_flat_network_factors_into_few_gates():
    cuts = [cut for cut in network.CHAIN_CUT_SETS if len(cut) <= network.PAPER_ORDER]
    flat = [all_of(*members) for cut in cuts for members in itertools.product(*map(network.CHAINS.get, cut))]
    circuit, leaves = circuit_of(any_of(flat), 71), np.random.default_rng(0).normal(size=(71, 500))
    chains = {chain: leaves[list(members)].max(axis=0) for chain, members in network.CHAINS.items()}
    expected = np.max([np.min([chains[chain] for chain in cut], axis=0) for cut in cuts], axis=0)
    assert len(flat) == 10_062
    assert np.array_equal(circuit.system_values(leaves), expected)
    assert sum(layer.children.size for layer in circuit.layers) < 200


def test_a_redundant_cut_set_leaves_no_trace():
    circuit = circuit_of(any_of(all_of(0, 1, 2), all_of(2, 3), all_of(1, 2), all_of(2, 1)), 4)
    assert not circuit.safeguards(np.array([[-9.0], [1.0], [2.0], [0.0]]))[0, 0]


def test_constants_fold():
    leaf_of = {0: 0, 1: 1}
    assert simplify(any_of(0, ALWAYS), leaf_of, 2)[0] == TRUE
    assert simplify(all_of(0, any_of(NEVER, NEVER)), leaf_of, 2)[0] == FALSE
    assert simplify(at_least(2, ALWAYS, 1, NEVER), leaf_of, 2) == (1, {})


def test_a_chain_5000_deep():
    gate = any_of(0, 1)
    for depth in range(5000):
        gate = (any_of if depth % 2 else all_of)(gate, depth % len(NAMES))
    leaves = tied_values(0, 5)
    assert circuit_of(gate).system_values(leaves).tolist() == by_definition(gate, leaves).tolist()
