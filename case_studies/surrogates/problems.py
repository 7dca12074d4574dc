"""Problems as functions of one sample. `options` go to `black_box`."""

import math

import numpy as np
import pyomo.environ as pyo
from scipy import stats

from case_studies import beam as published_beam
from case_studies import column as published_column
from pyomo_sborm import (
    BufferedReliabilityConstraint,
    RandomVector,
    ReliabilityConstraint,
    black_box,
    lognormal,
)


def column(seed: int, **options) -> pyo.ConcreteModel:
    def buckling(x, v):
        load = v["factor"] * math.pi**2 * v["modulus"] * x[0] * x[1] ** 3 / (12 * v["length"] ** 2)
        return published_column.SERVICE_LOAD - load

    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], bounds=(150, 350))
    m.cost = pyo.Objective(expr=m.x[0] * m.x[1])
    m.weak_axis = pyo.Constraint(expr=m.x[1] <= m.x[0])
    inputs = {"factor": lognormal(0.6, 0.06), "modulus": lognormal(1e4, 500), "length": lognormal(3e3, 30)}
    m.v = RandomVector(inputs, seed=seed)
    excess = black_box(buckling, variables=m.x, random=m.v, vectorized=False, **options)
    m.safe = ReliabilityConstraint(limit_states=excess, target=0.05)
    return m


def three_modes(seed: int, **options) -> pyo.ConcreteModel:
    def modes(x, v):
        a, b = x[0] + v["a"], x[1] + v["b"]
        return [
            1 - a**2 * b / 20,
            1 - (a + b - 5) ** 2 / 30 - (a - b - 12) ** 2 / 120,
            1 - 80 / (a**2 + 8 * b + 5),
        ]

    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], bounds=(0, 10))
    m.cost = pyo.Objective(expr=m.x[0] + m.x[1])
    m.v = RandomVector(dict.fromkeys("ab", stats.norm(0, 0.6)), seed=seed)
    g = black_box(modes, variables=m.x, random=m.v, outputs=3, vectorized=False, **options)
    m.safe = ReliabilityConstraint(list(g), limit_states=lambda m, mode: g[mode], beta=2)
    return m


def beam(seed: int, **options) -> pyo.ConcreteModel:
    def excesses(x, v):
        w, t = x[0], x[1]
        stress = 600 * v["down"] / (w * t**2) + 600 * v["sideways"] / (w**2 * t)
        tip = 4e6 / (v["modulus"] * w * t) * math.hypot(v["down"] / t**2, v["sideways"] / w**2)
        return {"stress": stress - v["strength"], "tip": tip - published_beam.ALLOWED_DEFLECTION}

    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], bounds=(1, 4))
    m.cost = pyo.Objective(expr=m.x[0] * m.x[1])
    moments = {
        "strength": (4e4, 2e3),
        "modulus": (2.9e7, 1.45e6),
        "sideways": (500, 100),
        "down": (1000, 100),
    }
    m.v = RandomVector({name: stats.norm(*pair) for name, pair in moments.items()}, seed=seed)
    g = black_box(excesses, variables=m.x, random=m.v, outputs=["stress", "tip"], vectorized=False, **options)
    m.safe = ReliabilityConstraint(list(g), limit_states=lambda m, mode: g[mode], beta=3)
    return m


_NODES = 360.0 * np.array([(2, 1), (2, 0), (1, 1), (1, 0), (0, 1), (0, 0)])  # inches; the last two are pinned
_BARS = [(4, 2), (2, 0), (5, 3), (3, 1), (2, 3), (0, 1), (4, 3), (5, 2), (2, 1), (3, 0)]
_SPANS = np.array([_NODES[j] - _NODES[i] for i, j in _BARS])
_LENGTHS = np.hypot(*_SPANS.T)
_STRETCHES = np.zeros((10, 6, 2))  # of each bar, per displacement of each node
for _bar, (_i, _j) in enumerate(_BARS):
    _STRETCHES[_bar, _j], _STRETCHES[_bar, _i] = _SPANS[_bar] / _LENGTHS[_bar], -_SPANS[_bar] / _LENGTHS[_bar]
_STRETCHES = _STRETCHES[:, :4].reshape(10, 8)


def _truss_analysis(areas, v):
    """The stresses in ksi and the tip's sag in inches, for one sample or for arrays of them."""
    stiffness = _STRETCHES.T @ (_STRETCHES * (areas / _LENGTHS)[:, None])
    unit_loads = np.eye(8)[:, [3, 7, 2]] * [-1, -1, 1]
    moves = np.linalg.solve(stiffness, unit_loads) @ np.array([v["tip"], v["middle"], v["along"]])
    return [*((_STRETCHES / _LENGTHS[:, None]) @ moves), -moves[3] / v["modulus"]]


def ten_bar_truss(
    seed: int, vectorized: bool = False, kind=BufferedReliabilityConstraint, **options
) -> pyo.ConcreteModel:
    """The classic cantilever of two bays. It fails if any stress exceeds 25 ksi, or the tip sags by 4
    inches."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(10), bounds=(0.1, 35))
    m.cost = pyo.Objective(expr=0.1 * sum(length * m.x[bar] for bar, length in enumerate(_LENGTHS)))
    inputs = {"tip": (100, 10), "middle": (100, 10), "along": (40, 8), "modulus": (1e4, 500)}
    m.v = RandomVector({name: lognormal(*moments) for name, moments in inputs.items()}, seed=seed)
    *stresses, sag = black_box(
        _truss_analysis,
        variables=list(m.x.values()),
        random=m.v,
        outputs=11,
        vectorized=vectorized,
        **options,
    ).values()
    limits = {f"bar {bar}": pyo.inequality(-1, stress / 25, 1) for bar, stress in enumerate(stresses)}
    m.safe = kind(limit_states=limits | {"sag": sag / 4 <= 1}, target=0.01)
    return m


def _smooth(x, v):
    return v["a"] / x[0] ** 2 + v["b"] / x[1] ** 1.5 - 1


#: Each takes one sample or arrays.
JUMPS = {
    "in an idle entry": lambda x, v: _smooth(x, v) + 0.4 * (v["c"] > 1.7),
    "in a corner of two entries": lambda x, v: _smooth(x, v) + 0.4 * ((v["c"] > 1) & (v["b"] < 4.2)),
    "just short of the limit": lambda x, v: _smooth(x, v) + (_smooth(x, v) > -0.1),
    "in the design": lambda x, v: _smooth(x, v) + 0.3 * (x[0] < 6.2),
}


def with_jump(name: str, seed: int, **options) -> pyo.ConcreteModel:
    """A design that overlooks the jump fails at least 2.5 times as often as the target allows."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], bounds=(1, 10))
    m.cost = pyo.Objective(expr=m.x[0] + m.x[1])
    m.v = RandomVector({"a": stats.norm(10, 2), "b": stats.norm(5, 1), "c": stats.norm()}, seed=seed)
    excess = black_box(JUMPS[name], variables=m.x, random=m.v, name="jump", **options)
    m.safe = ReliabilityConstraint(limit_states=excess, target=0.01)
    return m
