"""Seeded boxes of three to five lognormal inputs in any units, which jump in a region of a given shape."""

import numpy as np
import pyomo.environ as pyo

from pyomo_sborm import (
    BufferedReliabilityConstraint,
    RandomVector,
    ReliabilityConstraint,
    black_box,
    lognormal,
)

#: How many half-spaces of standard normal space meet in the region, and whether each is one entry's.
SHAPES = {
    "beyond a value of one entry": (1, True),
    "in a corner of two entries": (2, True),
    "in a corner of three entries": (3, True),
    "in a half-space": (1, False),
    "in a wedge of two half-spaces": (2, False),
}


class RandomJump:
    """The region holds 1.5 to 5 times the target. A `height` of 0 leaves a smooth box."""

    def __init__(self, shape: str, seed: int, height: float = 1.0) -> None:
        count, is_on_axes = SHAPES[shape]
        draw = np.random.default_rng([seed, count, is_on_axes])
        width = int(draw.integers(3, 6))
        self._target, self._is_buffered = float(draw.choice([0.02, 0.01, 0.003])), seed % 3 == 2
        self._height, self._unit = height * draw.choice([0.15, 0.4, 1]), 10 ** draw.uniform(-3, 4)
        shares = draw.uniform(0.3, 1, (2, width)) * (draw.random((2, width)) < 0.6) + np.eye(2, width)
        self._shares = shares / shares.sum(axis=1, keepdims=True)
        normals = np.diag(draw.choice([-1.0, 1.0], width)) if is_on_axes else draw.normal(size=(width, width))
        self._normals = draw.permutation(normals / np.linalg.norm(normals, axis=1, keepdims=True))[:count]
        means, scatters = 10 ** draw.uniform(-2, 5, width), draw.uniform(0.1, 0.25, width)
        self._means, self._sigmas = means[:, None], np.sqrt(np.log1p(scatters**2))[:, None]
        self._scores = draw.normal(size=(width, 400_000))
        self._edge = np.quantile(self._depths(self._scores), 1 - self._target * draw.uniform(1.5, 5))

        m = self.model = pyo.ConcreteModel()
        m.x = pyo.Var([0, 1], bounds=(1, 10))
        m.cost = pyo.Objective(expr=m.x[0] + m.x[1])
        inputs = {f"input {i}": lognormal(means[i], means[i] * scatters[i]) for i in range(width)}
        m.v = RandomVector(inputs, seed=seed)
        excess = black_box(self._box, variables=m.x, random=m.v, budget=int(draw.choice([100, 200])))
        kind = BufferedReliabilityConstraint if self._is_buffered else ReliabilityConstraint
        m.safe = kind(limit_states=excess, target=self._target)

    def true_ratio(self, design: list[float]) -> float:
        """The probability over its target, on samples of its own."""
        excesses = self._excesses(design, self._scores)
        sums = np.cumsum(np.sort(excesses)[::-1]) if self._is_buffered else excesses
        return float((sums > 0).mean() / self._target)

    def _depths(self, scores):
        return (self._normals @ scores).min(axis=0)

    def _excesses(self, x, scores):
        first, second = self._shares @ np.exp(self._sigmas * scores - self._sigmas**2 / 2)
        jump = self._height * (self._depths(scores) > self._edge)
        return self._unit * (10 * first / x[0] ** 2 + 5 * second / x[1] ** 1.5 - 1 + jump)

    def _box(self, x, v):
        values = np.array([v[f"input {i}"] for i in range(len(self._means))])
        return self._excesses(x, np.log(values / self._means) / self._sigmas + self._sigmas / 2)
