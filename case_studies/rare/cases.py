"""Models whose true probabilities are known. Each takes a target, a seed and the kind of constraint."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from scipy import integrate, special, stats

from case_studies import network, substation
from case_studies.rare import exact
from pyomo_sborm import (
    BufferedReliabilityConstraint,
    RandomVector,
    ReliabilityConstraint,
    all_of,
    any_of,
    at_least,
    maximum,
)


class Case(NamedTuple):
    target: float
    build: Callable[[float, int, bool], pyo.ConcreteModel]
    #: Makes what gives a design's `probability`, and the `least_cost`.
    truth: Callable[[], Any]


def constrain(m, is_buffered: bool, **arguments) -> pyo.ConcreteModel:
    m.safe = (BufferedReliabilityConstraint if is_buffered else ReliabilityConstraint)(**arguments)
    return m


def tested_parts(type_of: dict, failure, target: float, seed: int, is_buffered: bool) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.x = pyo.Var(substation.TYPES, bounds=(1, 10))
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    m.v = RandomVector(substation.inputs(type_of), seed=seed)
    rate = {kind: substation.ALPHA * substation.BETA * pyo.exp(-substation.BETA * m.x[kind]) for kind in m.x}
    states = {q: substation.DAYS + pyo.log(m.v[f"u{q}"]) / rate[kind] for q, kind in type_of.items()}
    return constrain(m, is_buffered, limit_states=states, failure=failure, target=target)


def load_case(target: float, laws: list, loads: Callable, survival: Callable, failure=None, **vector) -> Case:
    """One capacity against the `loads`, which are expressions of the entries."""

    def build(target: float, seed: int, is_buffered: bool) -> pyo.ConcreteModel:
        m = pyo.ConcreteModel()
        m.x = pyo.Var([0], bounds=(0, None), initialize=1)
        m.cost = pyo.Objective(expr=m.x[0])
        m.v = RandomVector(dict(enumerate(laws)), seed=seed, **vector)
        states = {i: load - m.x[0] for i, load in enumerate(loads(list(m.v.values())))}
        return constrain(m, is_buffered, limit_states=states, failure=failure, target=target)

    return Case(target, build, partial(exact.Load, survival))


def above(z):
    return special.ndtr(-z)


def either(*probabilities):
    """Of independent events."""
    return -math.expm1(sum(math.log1p(-min(p, 1 - 1e-16)) for p in probabilities))


def late(b):
    """A load that looks harmless until b passes 4."""
    return 0.1 * b + 8 * maximum(0, b - 4)


def late_survival(t):
    return above(min(10 * t, (t + 32) / 8.1))


def hidden_survival(t):
    return either(above(t), late_survival(t))


def mean_over_normal(function):
    return integrate.quad(lambda z: function(z) * math.exp(-z * z / 2), -9, 9, epsabs=0, limit=200)[
        0
    ] / math.sqrt(2 * math.pi)


NORMAL = stats.norm()
_CHAINS = {chain: any_of(*members) for chain, members in network.CHAINS.items()}
_NETWORK = any_of(
    all_of(_CHAINS[c] for c in cut) for cut in network.CHAIN_CUT_SETS if len(cut) <= network.PAPER_ORDER
)

MAIN = {
    "substation": Case(
        1e-8,
        partial(tested_parts, substation.TYPE_OF, any_of(all_of(*cut) for cut in substation.CUT_SETS)),
        exact.substation_parts,
    ),
    "network": Case(1e-6, partial(tested_parts, network.TYPE_OF, _NETWORK), exact.network_parts),
    "hidden mode": load_case(1e-7, [NORMAL] * 2, lambda v: [v[0], late(v[1])], hidden_survival),
    "50 normals": load_case(1e-9, [NORMAL] * 50, lambda v: [sum(v)], lambda t: above(t / math.sqrt(50))),
}
OTHERS = {
    "100 like modes": load_case(1e-8, [NORMAL] * 100, lambda v: v, lambda t: either(*[above(t)] * 100)),
    "two-sided": load_case(
        1e-8, [NORMAL] * 4, lambda v: [sum(v) ** 2], lambda t: 2 * above(math.sqrt(t) / 2)
    ),
    "hidden inside": load_case(
        1e-7,
        [NORMAL] * 31,
        lambda v: [pyo.log(pyo.exp(v[0]) + pyo.exp(late(sum(v[1:]) / math.sqrt(30))))],
        # Where either load matters, the other adds next to nothing.
        hidden_survival,
    ),
    "hidden pair": load_case(
        1e-12,
        [NORMAL] * 3,
        lambda v: [v[0], late(v[1]), late(v[2])],
        lambda t: either(above(t), late_survival(t) ** 2),
        any_of(0, all_of(1, 2)),
    ),
    "parabola": load_case(
        1e-8,
        [NORMAL] * 2,
        lambda v: [v[0] + 0.1 * v[1] ** 2],
        lambda t: mean_over_normal(lambda z: above(t - 0.1 * z * z)),
    ),
    "sphere": load_case(
        1e-7, [NORMAL] * 20, lambda v: [sum(u**2 for u in v)], lambda t: special.chdtrc(20, t)
    ),
    "pareto": load_case(
        1e-8, [stats.pareto(2.5)] * 5, lambda v: v, lambda t: either(*[max(t, 1) ** -2.5] * 5)
    ),
    "exponentials": load_case(
        1e-9, [stats.expon()] * 10, lambda v: [sum(v)], lambda t: special.gammaincc(10, t)
    ),
    "4 of 20": load_case(
        1e-7, [NORMAL] * 20, lambda v: v, lambda t: special.bdtrc(3, 20, above(t)), at_least(4, *range(20))
    ),
    "rare switches": load_case(
        1e-8,
        [NORMAL, *[stats.bernoulli(0.004)] * 3],
        lambda v: [v[0], *(v[0] - 20 + 26 * switch for switch in v[1:])],
        lambda t: (1 - 0.004**3) * above(t) + 0.004**3 * above(t - 6),
        any_of(0, all_of(1, 2, 3)),
    ),
    "correlated": load_case(
        1e-9,
        [NORMAL] * 10,
        lambda v: [sum(v)],
        lambda t: above(t / math.sqrt(55)),
        correlation=0.5 + 0.5 * np.eye(10),
    ),
    "500 normals": load_case(1e-9, [NORMAL] * 500, lambda v: [sum(v)], lambda t: above(t / math.sqrt(500))),
}
CASES = MAIN | OTHERS
