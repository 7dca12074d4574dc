import itertools

import numpy as np
import pytest

from pyomo_sborm import all_of, any_of, at_least
from pyomo_sborm.analysis.causes import causes
from pyomo_sborm.system.circuit import Circuit
from pyomo_sborm.system.simplify import simplify

LEAVES = 7


def random_event(rng):
    items = list(range(LEAVES))
    for _ in range(6):
        children = [items[i] for i in rng.choice(len(items), rng.integers(2, 5), replace=False)]
        items.append(at_least(int(rng.integers(1, len(children) + 1)), *children))
    return any_of(items[-1], all_of(items[-2], items[-3]))


def occurs(item, failed):
    if isinstance(item, int):
        return item in failed
    return sum(occurs(child, failed) for child in item.items) >= item.threshold


def minimal_cut_sets(event):
    subsets = (set(c) for size in range(LEAVES + 1) for c in itertools.combinations(range(LEAVES), size))
    return [s for s in subsets if occurs(event, s) and not any(occurs(event, s - {q}) for q in s)]


@pytest.mark.parametrize("has_ties", [False, True])
@pytest.mark.parametrize("seed", range(20))
def test_each_sample_gets_its_most_severe_minimal_cut_set(seed, has_ties):
    rng = np.random.default_rng(seed)
    event = random_event(rng)
    cut_sets = minimal_cut_sets(event)
    circuit = Circuit(*simplify(event, {q: q for q in range(LEAVES)}, LEAVES), LEAVES)
    leaves = rng.normal(size=(LEAVES, 70))
    leaves = leaves.round() if has_ties else leaves

    found = causes(circuit, leaves, 0.0, np.arange(70))

    for values, members, critical in zip(leaves.T, found.members.T, found.critical):
        cut_set = set(np.flatnonzero(members).tolist())
        best = max(sorted(values[list(listed)]) for listed in cut_sets)
        assert cut_set in cut_sets
        assert critical in cut_set
        assert values[critical] == values[members].min() == best[0]
        assert has_ties or sorted(values[members]) == best
