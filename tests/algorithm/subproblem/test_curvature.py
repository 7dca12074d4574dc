import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.sparse import csr_array

from pyomo_sborm.algorithm.core.point import Entries
from pyomo_sborm.algorithm.subproblem.curvature import write_curvature


class Program:
    """Stands for a master whose first columns are a step."""

    def __init__(self, hessian, radius=1.0, resolution=1e-9):
        size = len(hessian)
        self.costs, self.bounds, self.rows = [0.0] * size, [(None, None)] * size, None
        rows, columns = np.tril(hessian).nonzero()
        entries = Entries(rows, columns, np.asarray(hessian, float)[rows, columns])
        write_curvature(self, entries, np.zeros(size), np.ones(size), radius, resolution)

    def add_columns(self, name, costs, lower, upper):
        self.costs += list(costs)
        self.bounds += [(lower, bound) for bound in upper]
        return np.arange(len(self.costs) - len(costs), len(self.costs))

    def add_rows(self, name, rows, lower, upper):
        self.rows = csr_array((rows.values, rows.columns, rows.starts), (rows.size, len(self.costs)))

    def cost_of(self, step):
        bounds = [*zip(step, step), *self.bounds[len(step) :]]
        return linprog(self.costs, A_eq=self.rows, b_eq=np.zeros(self.rows.shape[0]), bounds=bounds).fun


@pytest.mark.parametrize("step", [(0.3, -0.3), (0.5, 0.4), (-0.01, 0.002)])
def test_the_segments_lie_within_an_eighth_above_the_parabola(step):
    hessian = np.array([[2, 1.9], [1.9, 2]])
    assert 1 - 1e-9 <= Program(hessian).cost_of(step) / (step @ hessian @ step / 2) <= 9 / 8 + 1e-9


def test_a_step_beyond_the_radius_is_allowed():
    assert Program([[2]]).cost_of([3]) == pytest.approx(0.25 + 1.5 * 2.5)


def test_concave_and_negligible_directions_get_no_row():
    assert Program([[1, 2], [2, 1]]).rows.shape[0] == 1
    assert Program(np.diag([1, -1, 1e-12])).rows.shape[0] == 1


def test_the_segments_go_down_to_the_resolution_but_are_never_many():
    assert len(Program([[1]], resolution=1e-3).costs) == 1 + 2 * 5
    assert len(Program([[1]], resolution=1e-200).costs) <= 1 + 2 * 24


def test_a_large_block_does_not_fill_the_master():
    chain = 2 * np.eye(501) + np.eye(501, k=-1)
    assert Program(chain, resolution=1).rows.nnz < 10 * 501
