"""The check behind `locallyOptimal` finds a cheaper neighbor by itself, and descends from few others."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_sborm import BufferedReliabilityConstraint, RandomVector
from pyomo_sborm.algorithm.explore.assignments import Assignments
from pyomo_sborm.algorithm.explore.neighbors import _Screen
from tests.algorithm.explore.catalogues import TARGET, sagging
from tests.algorithm.truth import solve, superquantile

LOADS = np.linspace(1, 2, 200)


@pytest.fixture(autouse=True)
def no_suggestions(monkeypatch):
    monkeypatch.setattr(Assignments, "around", lambda *_: iter(()))


def test_a_choice_among_binaries_is_changed():
    sizes = np.geomspace(1, 40, 30)
    m = sagging(sizes, [1.0], [3.0], LOADS)
    m.area[0] = 40
    results = solve(m)
    assert m.cost() == pytest.approx(sizes[sizes >= 3 * superquantile(LOADS, TARGET)][0])
    assert len(results.extra_info.history) < 15  # the sizes that are too small get no descent


@pytest.mark.parametrize("count", [20, 400])
def test_the_one_binary_that_pays_is_found_among_many(count, monkeypatch):
    """Each brace relieves the bar, and only the last is worth its price."""
    programs, optimum = [], _Screen._optimum
    monkeypatch.setattr(_Screen, "_optimum", lambda *args: programs.append(0) or optimum(*args))
    m = pyo.ConcreteModel()
    m.brace = pyo.Var(range(count), domain=pyo.Binary, initialize=0)
    m.area, m.relief = pyo.Var(bounds=(1, 100)), pyo.Var(bounds=(0, 5), initialize=0)
    m.braced = pyo.Constraint(expr=m.relief <= sum(m.brace.values()))
    m.cost = pyo.Objective(expr=m.area + 2 * sum(m.brace.values()) - 1.5 * m.brace[count - 1])
    m.v = RandomVector({"p": 10 * LOADS})
    m.safe = BufferedReliabilityConstraint(limit_states=m.v["p"] / (m.area + m.relief) - 1, target=TARGET)
    results = solve(m)
    assert m.cost() == pytest.approx(10 * superquantile(LOADS, TARGET) - 0.5)
    assert results.extra_info.counts["outer_loops"] < 200
    assert len(programs) < 50
