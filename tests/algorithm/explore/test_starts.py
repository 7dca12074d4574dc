import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats
from scipy.spatial.distance import pdist

from pyomo_sborm import BufferedReliabilityConstraint, RandomVector
from pyomo_sborm.algorithm.core.limits import Limits
from pyomo_sborm.algorithm.core.problem import translate
from pyomo_sborm.algorithm.explore.starts import spread_starts
from pyomo_sborm.algorithm.masters.highs import HighsMaster
from pyomo_sborm.algorithm.masters.projection import project


def starts_under(rows, size=3, count=40, seed=0, **variable):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), **{"bounds": (0, 100), **variable})
    m.cost = pyo.Objective(expr=pyo.quicksum(m.x.values()))
    m.rows = pyo.ConstraintList()
    for row in rows(m.x):
        m.rows.add(row)
    m.v = RandomVector({"load": stats.norm()}, size=10)
    m.safe = BufferedReliabilityConstraint(limit_states={i: m.v["load"] - m.x[i] for i in m.x}, target=0.1)
    translation = translate(m)
    problem = translation.problem
    master = HighsMaster(problem.host, {}, Limits())
    designs = spread_starts(problem, master, problem.default_start(), count, seed)
    return designs[:, np.argsort([variable.index() for variable in translation.host.variables])]


def test_a_box_has_one_start_in_each_stratum_of_each_variable():
    strata = np.sort(starts_under(lambda x: []) // 2.5, axis=0)
    assert (strata == np.arange(40)[:, None]).all()


def test_the_seed_decides_the_starts():
    first, again, other = (starts_under(lambda x: [x[0] + x[1] <= 1], seed=seed) for seed in (1, 1, 2))
    assert (first == again).all() and (first != other).all()


@pytest.mark.parametrize("bounds", [(0, 100), (0, None)])
def test_starts_fill_a_small_corner_of_the_bounds(bounds):
    starts = starts_under(lambda x: [x[0] + x[1] + x[2] <= 1], bounds=bounds)
    assert starts.min() > 0 and starts.sum(axis=1).max() < 1
    assert pdist(starts).min() > 0.01
    # Uniform points of this simplex have Beta(1, 3) coordinates.
    assert starts.std(axis=0) == pytest.approx(stats.beta(1, 3).std(), rel=0.35)


def test_starts_stay_apart_on_an_equality_row():
    starts = starts_under(lambda x: [sum(x.values()) == 1], size=6)
    assert starts.sum(axis=1) == pytest.approx(1) and starts.min() > 0
    assert pdist(starts).min() > 0.03
    assert starts.std(axis=0) == pytest.approx(stats.beta(1, 5).std(), rel=0.35)


def test_starts_run_the_length_of_a_thin_diagonal():
    starts = starts_under(lambda x: [(-0.01, x[0] - x[1], 0.01)], size=2)
    assert np.abs(starts[:, 0] - starts[:, 1]).max() <= 0.01 + 1e-9
    assert (np.histogram(starts[:, 0], 4, (0, 100))[0] > 0).all()


def test_integer_starts_are_whole_and_allowed():
    starts = starts_under(lambda x: [x[0] + x[1] + x[2] == 12], count=12, domain=pyo.Integers)
    assert (starts % 1 == 0).all() and (starts.sum(axis=1) == 12).all()
    assert len(np.unique(starts, axis=0)) >= 9


def test_a_projection_spreads_its_change():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(0, 1))
    m.cost, m.whole = pyo.Objective(expr=m.x[0]), pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.v = RandomVector({"load": stats.norm()}, size=10)
    m.safe = BufferedReliabilityConstraint(limit_states=[m.v["load"] - x for x in m.x.values()], target=0.1)
    problem = translate(m).problem
    master = HighsMaster(problem.host, {}, Limits())
    assert project(problem, master, np.ones(4), np.zeros(4)) == pytest.approx([0.25] * 4)
