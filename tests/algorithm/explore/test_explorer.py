"""Models on which one of the explorer's devices decides the answer, or the number of iterations."""

import numpy as np
import pyomo.environ as pyo
import pytest

from case_studies import substation
from case_studies.paper.problems import draw
from pyomo_sborm import BufferedReliabilityConstraint, RandomVector
from tests.algorithm.truth import solve, superquantile

LOADS = np.linspace(1, 2, 200)
NEEDED = superquantile(LOADS, 0.05)


def test_descents_that_lag_are_given_up():
    results = solve(substation.build(draw(substation.inputs(), 20_000), 1e-3))
    assert len(results.extra_info.history) <= 21


@pytest.mark.parametrize(("peak", "width"), [(100, 0.1), (50, 4)], ids=["in a corner", "inside"])
def test_other_starts_find_the_only_feasible_region(peak, width):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 100), initialize=5)
    m.cost = pyo.Objective(expr=m.x)
    m.v = RandomVector({"p": LOADS})
    strength = 3 * pyo.exp(-(((m.x - peak) / width) ** 2)) + pyo.exp(-((m.x - 5) ** 2))
    m.safe = BufferedReliabilityConstraint(limit_states=m.v["p"] - strength, target=0.05)
    solve(m)
    assert m.cost() == pytest.approx(peak - width * np.log(3 / NEEDED) ** 0.5, rel=1e-5)


def test_near_misses_are_priced_out_and_not_tried_one_by_one():
    m = pyo.ConcreteModel()
    m.pump = pyo.Var(range(8), domain=pyo.Binary, initialize=1)
    m.cost = pyo.Objective(expr=sum((1 + i / 100) * m.pump[i] for i in m.pump))
    m.v = RandomVector({"p": LOADS * (4 + 1e-5) / NEEDED})
    m.safe = BufferedReliabilityConstraint(limit_states=m.v["p"] - sum(m.pump.values()), target=0.05)
    results = solve(m)
    assert m.cost() == pytest.approx(5.1) and len(results.extra_info.history) < 15


def test_each_of_many_redundant_groups_gets_its_turn():
    """Each pair starts on its main member. The spare is cheaper in the second and the last."""
    m, pairs = pyo.ConcreteModel(), range(9)
    m.main = pyo.Var(pairs, bounds=(0, 9), initialize=9)
    m.spare = pyo.Var(pairs, bounds=(0, 9), initialize=0)
    prices = [2, 0.5, *[2] * 6, 0.5]
    m.cost = pyo.Objective(expr=sum(m.main[i] + prices[i] * m.spare[i] for i in pairs))
    m.v = RandomVector({"p": LOADS})
    m.safe = BufferedReliabilityConstraint(
        pairs,
        limit_states=lambda m, i: [m.v["p"] - m.main[i], m.v["p"] - m.spare[i]],
        cut_sets=[(0, 1)],
        target=0.05,
    )
    solve(m)
    assert m.cost() == pytest.approx(8 * NEEDED, rel=1e-5)
