"""The benchmark problems in plain NumPy: SLSQP's input, and the check on every answer."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from case_studies import cantilever, network, substation, truss

CHUNK = 1 << 14


@dataclass
class NumpyProblem:
    """Minimize prices @ x within bounds. `system(x, v)` is the system's limit state on samples v."""

    lower: np.ndarray
    upper: np.ndarray
    prices: np.ndarray
    system: Callable

    def superquantile(self, x: np.ndarray, samples: dict, target: float) -> float:
        size = len(next(iter(samples.values())))
        values = np.empty(size)
        for start in range(0, size, CHUNK):
            part = slice(start, start + CHUNK)
            values[part] = self.system(x, {name: column[part] for name, column in samples.items()})
        edge = size - 1 - int(size * target)
        values.partition(edge)
        return values[edge] + (values[edge:] - values[edge]).sum() / (size * target)

    def slsqp(self, samples: dict, target: float) -> np.ndarray:
        """From the midpoint, with finite differences, and with everything scaled to order one."""
        width, middle = self.upper - self.lower, np.full(len(self.lower), 0.5)

        def risk(u: np.ndarray) -> float:
            return self.superquantile(self.lower + u * width, samples, target)

        risk_unit, cost_unit = abs(risk(middle)), self.prices @ (self.lower + middle * width)
        result = minimize(
            lambda u: self.prices @ (self.lower + u * width) / cost_unit,
            middle,
            method="SLSQP",
            bounds=[(0, 1)] * len(width),
            constraints=[{"type": "ineq", "fun": lambda u: -risk(u) / risk_unit}],
        )
        return self.lower + result.x * width


def worst_cut_set(states: dict, cut_sets: list) -> np.ndarray:
    worst = None
    for first, *others in cut_sets:
        least = states[first]
        for name in others:
            least = np.minimum(least, states[name])
        worst = least if worst is None else np.maximum(worst, least)
    return worst


def cantilever_problem() -> NumpyProblem:
    def system(x, v):
        M, T, P, L = x[0] + v["dM"], x[1] + v["dT"], v["P"], cantilever.HALF_LENGTH
        states = [5 / 16 * P - T, L * P - M, 3 * L / 8 * P - M, L / 3 * P - M, L * P - M - 2 * L * T]
        return worst_cut_set(dict(enumerate(states, start=1)), [(1, 2), (3, 4), (3, 5)])

    return NumpyProblem(np.array([500.0, 50]), np.array([1500.0, 150]), np.array([2.0, 1]), system)


def truss_problem() -> NumpyProblem:
    demands, cut_sets = truss.failure_modes()

    def system(x, v):
        area = dict(zip(truss.GROUPS, x))
        resistance = {q: area[group] * v[f"R{q}"] for q, group in truss.GROUP_OF.items()}
        return worst_cut_set(
            {name: force * v["P"] - resistance[q] for name, (q, force) in demands.items()}, cut_sets
        )

    lengths = np.array([sum(truss.LENGTH[q] for q in members) for members in truss.GROUPS.values()])
    return NumpyProblem(np.ones(4), np.full(4, 2.0), lengths, system)


def testing_problem(chains: dict, cut_sets: list) -> NumpyProblem:
    """`chains` maps the names in the cut-sets to components in series, each with its type."""

    def system(x, v):
        mean_life = dict(
            zip(substation.TYPES, np.exp(substation.BETA * x) / (substation.ALPHA * substation.BETA))
        )
        states = {}
        for chain, members in chains.items():
            lives = {q: np.log(v[f"u{q}"]) * mean_life[kind] for q, kind in members.items()}
            states[chain] = substation.DAYS + worst_cut_set(lives, [(q,) for q in lives])
        return worst_cut_set(states, cut_sets)

    return NumpyProblem(np.ones(6), np.full(6, 10.0), np.ones(6), system)


def substation_problem() -> NumpyProblem:
    return testing_problem({q: {q: kind} for q, kind in substation.TYPE_OF.items()}, substation.CUT_SETS)


def network_problem() -> NumpyProblem:
    cut_sets = [cut for cut in network.CHAIN_CUT_SETS if len(cut) <= network.PAPER_ORDER]
    return testing_problem(network.CHAINS, cut_sets)
