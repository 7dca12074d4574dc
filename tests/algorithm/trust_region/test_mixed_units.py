"""Series systems whose limit states are in their natural units, a million times apart.

The steep ones then act as walls that no sample may cross, which SLSQP can be told directly.
"""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from tests.algorithm.truth import Case, design, draws, solve

ERRORS = draws(**dict.fromkeys("abcde", stats.norm(1, 0.02)))


def vessel(x, v, f):
    """The textbook pressure vessel: its volume, then its two wall thicknesses."""
    shell, head, radius, length = (size * v[name] for size, name in zip(x, "abcd"))
    volume = np.pi * radius**2 * (length + 4 / 3 * radius)
    return [1_296_000 - volume, 0.0193 * radius - shell, 0.00954 * radius - head]


def vessel_cost(x, f):
    shell, head, radius, length = x
    material = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    return material + shell**2 * (3.1661 * length + 19.84 * radius)


def weld(x, v, f):
    """The textbook welded beam: shear, bending and buckling, then the weld's size."""
    size, length, depth, width = (size * v[name] for size, name in zip(x, "abcd"))
    load, arm = 6000 * v["e"], (size + depth) / 2
    reach, throat = f.sqrt(length**2 / 4 + arm**2), 2**0.5 * size * length
    direct, twist = load / throat, load * (14 + length / 2) * reach / (2 * throat * (length**2 / 12 + arm**2))
    return [
        f.sqrt(direct**2 + direct * twist * length / reach + twist**2) - 13_600,
        84 * load / (width * depth**2) - 30_000,
        load - 102_372 * depth * width**3 * (1 - 0.0282 * depth),
        size - width,
    ]


def weld_cost(x, f):
    return 1.10471 * x[0] ** 2 * x[1] + 0.04811 * x[2] * x[3] * (14 + x[1])


# The case, and the size of each of its first limit states, which are the steep ones.
CASES = {
    "vessel": (Case([(0.06, 6), (0.06, 6), (10, 200), (10, 200)], vessel_cost, vessel, ERRORS), [1e6]),
    "weld": (Case([(0.1, 2), (0.1, 10), (0.1, 10), (0.1, 2)], weld_cost, weld, ERRORS), [1e4] * 3),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("place", [0.1, 0.5, 0.9])
def test_steep_limit_states_do_not_make_the_search_crawl(name, place):
    case, sizes = CASES[name]
    m = replace(case, start=[lower + place * (upper - lower) for lower, upper in case.bounds]).build()
    solve(m, iteration_limit=200)
    x = design(m)
    assert case.is_feasible(x)

    unit = case.cost(x, np)
    with_walls = replace(
        case,
        bounds=[(lower / size, upper / size) for (lower, upper), size in zip(case.bounds, x)],
        cost=lambda u, f: case.cost(u * x, f) / unit,
        limit_states=lambda u, v, f: case.limit_states(u * x, v, f)[len(sizes) :],
        rows=lambda u, f: [g.max() / size for g, size in zip(case.limit_states(u * x, ERRORS, f), sizes)],
    )
    assert with_walls.slsqp([np.full(4, 0.9), np.full(4, 1.1)]) == pytest.approx(1, rel=1e-4)
