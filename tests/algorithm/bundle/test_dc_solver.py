"""The bundle method on standard DC test functions with known minima."""

from itertools import islice

import numpy as np
import pytest

from pyomo_sborm.algorithm.bundle.dc_solver import DcValue, dc_descent
from pyomo_sborm.algorithm.bundle.polyhedron import Polyhedron
from pyomo_sborm.errors import SubsolverError


def oracle_of(first, second):
    """Complex steps give a subgradient, since `top` and `size` choose their branch by the real part."""

    def slope(function, x):
        return np.array([function(x + 1e-30j * axis).imag * 1e30 for axis in np.eye(len(x))])

    return lambda x: DcValue(
        first(x) - second(x), slope(first, x) - slope(second, x), second(x), slope(second, x)
    )


def top(*values):
    return max(values, key=np.real)


def size(value):
    return top(value, -value)


def minimized(first, second, start, region=None, curvature=None):
    start = np.array(start, float)
    region = region or Polyhedron.box(start - np.inf, start + np.inf)
    descent = dc_descent(oracle_of(first, second), region, start, np.ones(len(start)), 1e-10, curvature)
    iterates = list(islice(descent, 2000))
    assert len(iterates) < 2000, "no convergence"
    assert (np.diff([iterate.value.difference for iterate in iterates]) <= 0).all()
    return iterates[-1]


def three_bowls(x):
    a, b = x
    return (
        a**2 - 2 * a + b**2 - 4 * b + 4,
        2 * a**2 - 5 * a + b**2 - 2 * b + 4,
        a**2 + 2 * b**2 - 4 * b + 1,
    )


FUNCTIONS = {
    "max plus min": (
        lambda x: (
            top(x[0] ** 4 + x[1] ** 2, (2 - x[0]) ** 2 + (2 - x[1]) ** 2, 2 * np.exp(x[1] - x[0]))
            + sum(three_bowls(x))
        ),
        lambda x: top(*(sum(three_bowls(x)) - bowl for bowl in three_bowls(x))),
        [2, 2],
        2,
    ),
    "L1 Rosenbrock": (
        lambda x: size(x[0] - 1) + 200 * top(0 * x[0], size(x[0]) - x[1]),
        lambda x: 100 * (size(x[0]) - x[1]),
        [-1.2, 1],
        0,
    ),
    "L1 Wood": (
        lambda x: (
            size(x[0] - 1)
            + 200 * top(0 * x[0], size(x[0]) - x[1])
            + 180 * top(0 * x[0], size(x[2]) - x[3])
            + size(x[2] - 1)
            + 10.1 * (size(x[1] - 1) + size(x[3] - 1))
            + 4.95 * size(x[1] + x[3] - 2)
        ),
        lambda x: 100 * (size(x[0]) - x[1]) + 90 * (size(x[2]) - x[3]) + 4.95 * size(x[1] - x[3]),
        [1, 3, 3, 1],
        0,
    ),
    "largest less mean": (
        lambda x: len(x) * top(*map(size, x)),
        lambda x: sum(map(size, x)),
        [1, 2, 3, 4, 5, -6, -7, -8, -9, -10],
        0,
    ),
    "ridge": (
        lambda x: x[1] + 0.1 * (x @ x) + 10 * top(0 * x[1], -x[1]),
        lambda x: size(x[0]) + size(x[1]),
        [10, 1],
        -2.5,
    ),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_known_minima(name):
    first, second, start, least = FUNCTIONS[name]
    assert minimized(first, second, start).value.difference == pytest.approx(least, abs=1e-6)


@pytest.mark.parametrize("curvature", [None, 2 * np.eye(3)])
def test_bounds_rows_and_equalities(curvature):
    # On x + y + z = 1 with x - y <= 1 and z >= 0.5, x^2 + y^2 + z^2 - 6 |x| is least where both bind.
    region = Polyhedron(
        np.array([0, -9, 0.5]),
        np.full(3, 9.0),
        np.array([[1.0, 1, 1], [1, -1, 0]]),
        np.array([1, -np.inf]),
        np.array([1.0, 1]),
        np.full(2, 1e-10),
    )
    found = minimized(lambda x: x @ x, lambda x: 6 * size(x[0]), [0.1, -0.1, 1], region, curvature)
    assert found.point == pytest.approx([0.75, -0.25, 0.5], abs=1e-7)


def test_a_failing_qp_solver_is_not_taken_for_convergence(monkeypatch):
    monkeypatch.setattr("daqp.solve", lambda *problem, **settings: (np.zeros(2), 0.0, -1, {}))
    with pytest.raises(SubsolverError, match="daqp"):
        minimized(lambda x: x @ x, lambda x: size(x[0]), [3])
