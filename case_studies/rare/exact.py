"""Probabilities by quadrature and enumeration, which share no code with the sampling that they judge."""

import math
from collections.abc import Callable

import numpy as np
from scipy import integrate, optimize

from case_studies import network, substation

_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(8)


def buffered(excess: Callable[[float], float], lowest: float) -> float:
    """The least of E[max(0, G - t)] / -t over `lowest` < t < 0, given that mean as a function of t."""
    found = optimize.minimize_scalar(
        lambda s: math.log(excess(-math.exp(s))) - s,
        bounds=(math.log(-lowest) - 12, math.log(-lowest)),
        method="bounded",
        options={"xatol": 1e-3},
    )
    return math.exp(found.fun)


class Load:
    """One load against a capacity. `survival(t)` is the probability that the load is above t."""

    def __init__(self, survival: Callable[[float], float]) -> None:
        self.survival = survival

    def probability(self, x, is_buffered: bool) -> float:
        capacity = float(x[0])
        if not is_buffered:
            return float(self.survival(capacity))

        def excess(t: float) -> float:
            ranges = [(capacity + t, 1.5 * capacity), (1.5 * capacity, np.inf)]
            floor = 1e-5 * -t * self.survival(capacity)
            return sum(integrate.quad(self.survival, *ends, epsabs=floor, epsrel=1e-5)[0] for ends in ranges)

        return buffered(excess, -0.8 * capacity)

    def least_cost(self, target: float, is_buffered: bool) -> float:
        low = optimize.brentq(lambda t: self.survival(t) - target, 1e-3, 1e9, rtol=1e-12)
        if not is_buffered:
            return low
        ranges = [(low, 1.5 * low), (1.5 * low, np.inf)]
        return low + sum(integrate.quad(lambda t: self.survival(t) / target, *ends)[0] for ends in ranges)


class TestedParts:
    """Independent groups of parts with exponential lives, and cut-sets of groups. G is a year less its
    life."""

    def __init__(self, groups: dict[int, list[str]], cut_sets: list[tuple[int, ...]]) -> None:
        self._counts = np.array(
            [[kinds.count(kind) for kind in substation.TYPES] for kinds in groups.values()]
        )
        self._cut_sets = frozenset(frozenset(list(groups).index(q) for q in cut) for cut in cut_sets)
        # Pivots on one group after another, each as (group, if failed, if not), after those that it refers
        # to.
        self._pivots: list[tuple[int, int, int]] = []
        self._known = {frozenset(): 0, frozenset([frozenset()]): 1}
        self._root = self._pivoted(self._cut_sets)

    def _pivoted(self, cuts: frozenset) -> int:
        cuts = frozenset(cut for cut in cuts if not any(other < cut for other in cuts))
        if cuts not in self._known:
            group = min(map(min, cuts))
            failed = self._pivoted(frozenset(cut - {group} for cut in cuts))
            working = self._pivoted(frozenset(cut for cut in cuts if group not in cut))
            self._pivots.append((group, failed, working))
            self._known[cuts] = len(self._pivots) + 1
        return self._known[cuts]

    def _fails_within(self, x, days: np.ndarray) -> np.ndarray:
        rates = self._counts @ (substation.ALPHA * substation.BETA * np.exp(-substation.BETA * np.asarray(x)))
        failed, values = -np.expm1(-rates[:, None] * days), [0.0, 1.0]
        for group, if_failed, if_not in self._pivots:
            values.append(failed[group] * values[if_failed] + (1 - failed[group]) * values[if_not])
        return values[self._root]

    def probability(self, x, is_buffered: bool) -> float:
        if not is_buffered:
            return float(self._fails_within(x, np.array([substation.DAYS]))[0])
        return buffered(lambda t: self._excess(x, t), -5.0 * substation.DAYS)

    def superquantile(self, x, target: float) -> float:
        bounds = (-5.0 * substation.DAYS, substation.DAYS)
        return optimize.minimize_scalar(lambda t: t + self._excess(x, t) / target, bounds=bounds).fun

    def _excess(self, x, t: float) -> float:
        days = substation.DAYS - t
        return days / 2 * _NODE_WEIGHTS @ self._fails_within(x, days * (_NODES + 1) / 2)

    def least_cost(self, target: float, is_buffered: bool) -> float:
        row = {"type": "ineq", "fun": lambda x: math.log(target / self.probability(x, is_buffered))}
        options = {"eps": 1e-4}
        return optimize.minimize(sum, [8.0] * 6, bounds=[(1, 10)] * 6, constraints=row, options=options).fun


def substation_parts() -> TestedParts:
    return TestedParts({q: [kind] for q, kind in substation.TYPE_OF.items()}, substation.CUT_SETS)


def network_parts() -> TestedParts:
    groups = {chain: kinds.split() for chain, kinds in network.CHAIN_TYPES.items()}
    return TestedParts(groups, [cut for cut in network.CHAIN_CUT_SETS if len(cut) <= network.PAPER_ORDER])
