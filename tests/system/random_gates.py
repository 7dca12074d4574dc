"""Random failure events, and what is true of them by definition."""

from itertools import combinations

from pyomo_sborm.system.gates import at_least


def random_gate(rng, names, gate_count):
    """A gate with shared subgates, repeated names and every kind of threshold."""
    pool = list(names)
    for _ in range(gate_count):
        items = rng.sample(pool, min(len(pool), rng.randint(2, 4)))
        if pool[-1] not in items:
            items.append(pool[-1])
        pool.append(at_least(rng.choice([1, len(items), rng.randint(1, len(items))]), items))
    return pool[-1]


def limit_state(top, values):
    values = dict(values)
    for gate in top.bottom_up():
        ranked = [float("inf"), *sorted((values[item] for item in gate.items), reverse=True), -float("inf")]
        values[gate] = ranked[gate.threshold]
    return values[top]


def occurs(gate, failed):
    return limit_state(gate, {name: name in failed for name in gate.names()}) > 0


def minimal_sets_by_trial(names, fails):
    found = []
    for size in range(len(names) + 1):
        for members in map(frozenset, combinations(names, size)):
            if not any(smaller <= members for smaller in found) and fails(members):
                found.append(members)
    return set(found)


def as_sets(cut_sets):
    return set(map(frozenset, cut_sets))
