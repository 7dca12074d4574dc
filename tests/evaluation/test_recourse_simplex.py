import numpy as np
import pytest
from scipy import optimize, sparse

from pyomo_sborm.evaluation.recourse.batches import solve_all
from pyomo_sborm.evaluation.recourse.linear_program import NO_SIDE, LinearProgram
from pyomo_sborm.evaluation.recourse.simplex import Status


def program(matrix, cost, bounds, sides):
    sides = np.array(sides).T
    matrix, bounds = sparse.csr_array(np.array(matrix, float)), np.array(bounds, float).T
    return LinearProgram("op", (), matrix, np.array(cost, float), bounds, sides, sides.max() + 1, False)


def shortfalls(count):
    """Each of `count` customers has y + short = demand and y <= supply. The sides are those two."""
    matrix = np.hstack([np.eye(count)] * 2)
    sides = [(NO_SIDE, count + j) for j in range(count)] + [(NO_SIDE, NO_SIDE)] * count
    sides += [(j, j) for j in range(count)]
    return program(matrix, [0] * count + [1] * count, [(0, np.inf)] * 3 * count, sides)


@pytest.mark.parametrize("seed", range(4))
def test_it_agrees_with_cold_solves_in_any_units(seed):
    random = np.random.default_rng(seed)
    matrix, cost = random.normal(size=(3, 5)), random.normal(size=5)
    sides = np.vstack([random.normal(size=(3, 25)), random.uniform(0, 2, (1, 25))])
    true = [
        optimize.linprog(cost, matrix[1:], b[1:3], matrix[:1], b[:1], [(-1, b[3])] * 5).fun for b in sides.T
    ]
    rows, column = 10.0 ** random.integers(-7, 8, 3), 10.0 ** random.integers(-7, 8)
    scaled = program(
        rows[:, None] * matrix / column,
        1e-9 * cost / column,
        [(-column, np.inf)] * 5 + [(-np.inf, np.inf)] * 3,
        [(NO_SIDE, 3)] * 5 + [(0, 0), (NO_SIDE, 1), (NO_SIDE, 2)],
    )
    solved = solve_all(scaled, sides * np.append(rows, column)[:, None])
    assert 1e9 * solved.values == pytest.approx(np.array(true, float), rel=1e-8, nan_ok=True)
    assert (solved.statuses == Status.INFEASIBLE).tolist() == [value is None for value in true]


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_a_shortfall_far_below_the_tolerance_is_seen_and_a_tie_is_zero(unit):
    excess = np.array([-1e-11, 1e-11, 0, 1e-9, -1e-9, 0, 1e-11])
    sides = unit * np.array([np.full(7, 1e6), 1 + excess, np.full(7, 2e6), np.ones(7)])
    values = solve_all(shortfalls(2), sides).values
    assert ((values > 0) == (excess > 0)).all() and (values >= 0).all()
    assert values == pytest.approx(unit * np.maximum(excess, 0), rel=0.1, abs=0)


def test_a_tie_in_decimal_data_is_exact():
    sides = np.array([[0.1 + 0.2, 0.1 + 0.7], [0.3, 0.5]])
    assert solve_all(shortfalls(1), sides).values.tolist() == [0.0, 0.3]


def test_samples_with_one_basis_share_a_solve():
    sides = np.random.default_rng(0).random((4, 1000))
    solved = solve_all(shortfalls(2), sides)
    assert solved.values == pytest.approx(np.maximum(0, sides[:2] - sides[2:]).sum(axis=0), abs=1e-11)
    assert solved.runs < 20


def test_each_failure_has_its_status():
    unbounded = program([[1, -1]], [-1, 0], [(0, np.inf)] * 3, [(NO_SIDE, NO_SIDE)] * 2 + [(0, 0)])
    assert solve_all(unbounded, np.ones((1, 1))).statuses.tolist() == [Status.UNBOUNDED]
    solved = solve_all(shortfalls(1), np.array([[np.nan, 1, 2, -1], [1, -1, 1, 1]]))
    assert solved.statuses.tolist() == [
        Status.UNDEFINED,
        Status.INFEASIBLE,
        Status.OPTIMAL,
        Status.INFEASIBLE,
    ]
    assert solved.values == pytest.approx([np.nan, np.nan, 1, np.nan], nan_ok=True)
