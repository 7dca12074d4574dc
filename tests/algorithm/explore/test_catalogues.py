"""Members from catalogues, against exact integer programs, enumeration and the relaxation."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import optimize

from pyomo_sborm import BufferedReliabilityConstraint, RandomVector
from pyomo_sborm.algorithm.masters import highs
from tests.algorithm.explore.catalogues import TARGET, sagging, sized, ten_bar_truss
from tests.algorithm.truth import solve, superquantile

RNG = np.random.default_rng(2)
PRICES, FLEXIBILITIES, LOADS = RNG.uniform(1, 2, 10), RNG.uniform(0.2, 2, 10), RNG.lognormal(0, 0.1, 1000)
SIZES = {"picked": np.geomspace(1, 40, 40), "counted": np.arange(1.0, 41)}


@pytest.mark.parametrize(("form", "is_boxed"), [("picked", False), ("counted", True)])
def test_a_sum_over_ten_members_reaches_the_optimum(form, is_boxed, monkeypatch):
    pivots = []

    def counted(solver, is_integer, run=highs.run):
        run(solver, is_integer)
        pivots.append(solver.getInfo().simplex_iteration_count)

    monkeypatch.setattr(highs, "run", counted)
    sizes = SIZES[form]
    rows = [
        optimize.LinearConstraint(np.kron(np.eye(10), np.ones(40)), 1, 1),
        optimize.LinearConstraint(np.kron(FLEXIBILITIES, 1 / sizes), ub=1 / superquantile(LOADS, TARGET)),
    ]
    best = optimize.milp(np.kron(PRICES, sizes), constraints=rows, integrality=1, options={"mip_rel_gap": 0})
    m = sagging(sizes, PRICES, FLEXIBILITIES, LOADS, form, is_boxed)
    solve(m)
    assert m.cost() == pytest.approx(best.fun, rel=1e-5)
    assert sum(pivots) < 13_000  # with few nodes, and without HiGHS's heuristics


def test_an_indeterminate_truss_comes_within_a_percent_of_its_relaxation():
    m, relaxed = (ten_bar_truss(SIZES["counted"], "counted", size=500) for _ in range(2))
    pyo.TransformationFactory("core.relax_integer_vars").apply_to(relaxed)
    solve(m)
    solve(relaxed)
    assert relaxed.cost() < m.cost() < 1.01 * relaxed.cost()


@pytest.mark.parametrize("start", [1, 9])
@pytest.mark.parametrize("power", [1, 0.5], ids=["convex", "economies of scale"])
def test_members_that_share_a_load_match_enumeration(start, power):
    def sag(areas):
        return 4 / (areas[0] + 1.3 * areas[1]) + 7 / (1.2 * areas[1] + areas[2] + 0.6 * areas[3])

    def cost(areas):
        return sum(price * area**power for price, area in zip([1, 2.2, 0.9, 0.6], areas))

    m = sized(np.arange(1.0, 10), np.ones(4), "counted")
    m.count[:] = m.area[:] = start
    m.cost.expr = cost(list(m.area.values()))
    m.v = RandomVector({"p": LOADS})
    m.safe = BufferedReliabilityConstraint(limit_states=m.v["p"] * sag(m.area) - 1, target=TARGET)
    solve(m)
    load = superquantile(LOADS, TARGET)
    designs = itertools.product(range(1, 10), repeat=4)
    assert m.cost() == pytest.approx(min(cost(areas) for areas in designs if load * sag(areas) <= 1))
