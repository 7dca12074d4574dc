"""Problems that are nonlinear, most of them nonconvex, each with one local optimum near its start."""

import numpy as np
from scipy import stats

from pyomo_sborm import lognormal
from tests.algorithm.truth import Case, draws


def column_loads(size=20_000):
    rng = np.random.default_rng(3)
    p, m = rng.multivariate_normal(
        [500, 2000], [[100**2, 0.5 * 100 * 400], [0.5 * 100 * 400, 400**2]], size
    ).T
    return {"P": p, "M": m, "Y": lognormal(5, 0.5).rvs(size, random_state=rng)}


NOISE = draws(a=stats.norm(0, 0.3), b=stats.norm(0, 0.3))
LOADS = draws(a=stats.gumbel_r(3, 0.5), b=lognormal(1, 0.1), c=stats.expon())
WIDE = draws(**{f"u{i}": lognormal(1 + 0.1 * i, 0.2) for i in range(12)})


def short_column(x, v, f):
    return [4 * v["M"] / (x[0] * x[1] ** 2 * v["Y"]) + (v["P"] / (x[0] * x[1] * v["Y"])) ** 2 - 1]


def three_curves(x, v, f):
    a, b = x[0] + v["a"], x[1] + v["b"]
    return [
        1 - a**2 * b / 20,
        1 - (a + b - 5) ** 2 / 30 - (a - b - 12) ** 2 / 120,
        1 - 80 / (a**2 + 8 * b + 5),
    ]


def rosenbrock(x, f):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


CASES = {
    "short column": Case(
        [(5, 15), (15, 25)], lambda x, f: x[0] * x[1], short_column, column_loads(), target=0.0157
    ),
    "three curves": Case([(1, 10), (1, 10)], lambda x, f: x[0] + x[1], three_curves, NOISE),
    "valley, constraint slack": Case(
        [(-2, 2), (-2, 2)], rosenbrock, lambda x, v, f: [x[0] + v["a"] - 5], NOISE, start=[-1.2, 1]
    ),
    "valley, constraint binding": Case(
        [(-2, 2), (-2, 2)],
        rosenbrock,
        lambda x, v, f: [(x[0] + v["a"] / 3) ** 2 + x[1] ** 2 - 1],
        NOISE,
        start=[-0.5, 0.5],
    ),
    "reciprocals": Case(
        [(0.1, 50)] * 3,
        lambda x, f: x[0] + 2 * x[1] + 3 * x[2],
        lambda x, v, f: [v["a"] / x[0] + v["b"] / x[1] + v["c"] / x[2] - 1],
        LOADS,
    ),
    "very wide bounds": Case(
        [(1e-3, 1e9), (1, 10)],
        lambda x, f: x[0] + x[1],
        lambda x, v, f: [v["a"] - x[0] * x[1] * v["b"]],
        LOADS,
    ),
    "no upper bounds": Case(
        [(0, None), (0, None)],
        lambda x, f: x[0] + 2 * x[1],
        lambda x, v, f: [v["a"] - f.sqrt(x[0]) - f.log(1 + x[1]) * v["b"]],
        LOADS,
    ),
    "zero gradient at the start": Case(
        [(0, 10), (0, 10)],
        lambda x, f: x[0] + 3 * x[1],
        lambda x, v, f: [v["a"] - x[0] * x[1] * v["b"]],
        LOADS,
        start=[0, 0],
    ),
    "concave cost that ends at a root": Case(
        [(0, 10), (0, 10)],
        lambda x, f: x[0] ** 0.6 + 3 * x[1] ** 0.6,
        lambda x, v, f: [v["a"] - (x[0] + x[1]) * v["b"]],
        LOADS,
    ),
    "steep exponential": Case(
        [(0, 30), (0, 30)],
        lambda x, f: x[0] + x[1],
        lambda x, v, f: [v["c"] * f.exp(8 - x[0]) + v["a"] * f.exp(5 - 2 * x[1]) - 1],
        LOADS,
    ),
    "kink along the path": Case(
        [(0, 10), (0, 20)],
        lambda x, f: x[0] + x[1],
        lambda x, v, f: [v["a"] + 3 * abs(2 * x[0] - x[1]) - x[0] * v["b"]],
        LOADS,
        start=[9, 2],
    ),
    "trigonometric": Case(
        [(0.1, 1.4), (0.5, 20)],
        lambda x, f: x[1] / f.cos(x[0]),
        lambda x, v, f: [v["a"] / (2 * f.sin(x[0])) + v["c"] / (2 * f.cos(x[0])) - x[1] * v["b"]],
        LOADS,
    ),
    "nonlinear parallel pair": Case(
        [(0.5, 6), (0.5, 6)],
        lambda x, f: x[0] ** 3 + x[1] ** 3,
        lambda x, v, f: [v["a"] - x[0] ** 2, 2 * v["c"] + 2 - x[1] ** 2 * v["b"]],
        LOADS,
        cut_sets=[(0, 1)],
    ),
    "twelve members": Case(
        [(0.5, 4)] * 12,
        lambda x, f: sum((1 + 0.2 * i) * x[i] ** 2 for i in range(12)),
        lambda x, v, f: [v[f"u{i}"] / x[i] ** 3 + 0.1 / x[i - 1] - 1 for i in range(12)],
        WIDE,
    ),
    "nonlinear row": Case(
        [(0.1, 10), (0.1, 10)],
        lambda x, f: x[0] + 2 * x[1],
        lambda x, v, f: [v["a"] - x[0] - x[1] * v["b"]],
        LOADS,
        rows=lambda x, f: [x[0] ** 2 - 3 * x[1]],
    ),
    "nonlinear equations": Case(
        [(0.1, 10)] * 4,
        lambda x, f: x[2] + 0.3 * x[3],
        lambda x, v, f: [v["a"] - x[0] * x[1] * v["b"]],
        LOADS,
        equations=lambda x, f: [x[2] - x[0] ** 1.5 - x[1], f.exp(x[3] / 4) - x[1] - 0.1 * x[0]],
    ),
    "along a circle": Case(
        [(-3, 3), (-3, 3)],
        lambda x, f: 2 * (x[0] ** 2 + x[1] ** 2) - x[0],
        lambda x, v, f: [x[0] + v["a"] - 2 * x[1] - 0.3],
        NOISE,
        equations=lambda x, f: [x[0] ** 2 + x[1] ** 2 - 1],
        start=[-0.6, 0.8],
    ),
}

INTEGER_CASES = {
    "redundancy": Case(
        [(1, 9)] * 3,
        lambda x, f: 2 * x[0] + 3 * x[1] + 1.3 * x[2],
        lambda x, v, f: [v["a"] * 0.4 ** x[0] + v["b"] * 0.3 ** x[1] + v["c"] * 0.6 ** x[2] - 0.5],
        LOADS,
        integers=(0, 1, 2),
    ),
    "plies and layers": Case(
        [(1, 12)] * 2,
        lambda x, f: x[0] * x[1] + 1.1 * x[0],
        lambda x, v, f: [30 * v["a"] - x[0] * x[1] ** 2 * v["b"]],
        LOADS,
        integers=(0, 1),
    ),
    "quadratic cost": Case(
        [(0, 9)] * 3,
        lambda x, f: (x[0] - 1.2) ** 2 + 2 * (x[1] - 0.4) ** 2 + 0.7 * x[2] ** 2 + 0.3 * x[0] * x[2],
        lambda x, v, f: [v["a"] + v["c"] - x[0] * v["b"] - x[1] - 0.8 * x[2]],
        LOADS,
        integers=(0, 1, 2),
    ),
    "economy of scale": Case(
        [(0, 9)] * 3,
        lambda x, f: 2 * f.sqrt(x[0]) + 1.7 * f.sqrt(x[1]) + 2.4 * f.sqrt(x[2]),
        lambda x, v, f: [v["a"] - x[0] * v["b"] - 0.6 * x[1] - 1.3 * x[2]],
        LOADS,
        integers=(0, 1, 2),
    ),
    "nonlinear row": Case(
        [(0, 9)] * 2,
        lambda x, f: x[0] + 2.2 * x[1],
        lambda x, v, f: [v["a"] - x[0] - x[1] * v["b"]],
        LOADS,
        rows=lambda x, f: [x[0] ** 2 - 3 * x[1] - 0.5],
        integers=(0, 1),
    ),
}
