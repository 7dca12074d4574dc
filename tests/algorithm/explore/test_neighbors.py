"""The check behind `locallyOptimal` finds a cheaper neighbor by itself, and descends from few others."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_sborm import BufferedReliabilityConstraint, RandomVector, SubsolverError
from pyomo_sborm.algorithm.explore import neighbors
from pyomo_sborm.algorithm.explore.assignments import Assignments
from pyomo_sborm.algorithm.explore.neighbors import _Screen
from pyomo_sborm.algorithm.search.outer_loop import Halt
from pyomo_sborm.algorithm.trust_region.method import TrustRegion
from tests.algorithm.explore.catalogues import TARGET, sagging
from tests.algorithm.truth import solve, superquantile

LOADS = np.linspace(1, 2, 200)


@pytest.fixture(autouse=True)
def no_suggestions(monkeypatch):
    monkeypatch.setattr(Assignments, "around", lambda *_: iter(()))


def test_a_choice_among_binaries_is_changed(monkeypatch):
    programs, optimum = [], _Screen._optimum
    monkeypatch.setattr(_Screen, "_optimum", lambda *args: programs.append(0) or optimum(*args))
    sizes = np.geomspace(1, 40, 30)
    m = sagging(sizes, [1.0], [3.0], LOADS)
    m.area[0] = 40
    results = solve(m)
    assert m.cost() == pytest.approx(sizes[sizes >= 3 * superquantile(LOADS, TARGET)][0])
    assert len(results.extra_info.history) < 15  # the sizes that are too small get no descent
    assert len(programs) < 30  # nor do two sizes at once get a linear program


def braced(count):
    """Each brace relieves the bar, and only the last is worth its price."""
    m = pyo.ConcreteModel()
    m.brace = pyo.Var(range(count), domain=pyo.Binary, initialize=0)
    m.area, m.relief = pyo.Var(bounds=(1, 100)), pyo.Var(bounds=(0, 5), initialize=0)
    m.braced = pyo.Constraint(expr=m.relief <= sum(m.brace.values()))
    m.cost = pyo.Objective(expr=m.area + 2 * sum(m.brace.values()) - 1.5 * m.brace[count - 1])
    m.v = RandomVector({"p": 10 * LOADS})
    m.safe = BufferedReliabilityConstraint(limit_states=m.v["p"] / (m.area + m.relief) - 1, target=TARGET)
    return m


BRACED = 10 * superquantile(LOADS, TARGET) - 0.5


def test_the_one_binary_that_pays_is_found():
    m = braced(8)
    solve(m)
    assert m.cost() == pytest.approx(BRACED)


def test_too_many_neighbors_are_screened_for_a_gain_and_leave_no_claim(monkeypatch):
    programs, optimum = [], _Screen._optimum
    monkeypatch.setattr(_Screen, "_optimum", lambda *args: programs.append(0) or optimum(*args))
    monkeypatch.setattr(neighbors, "_MOST_DESCENTS", 10)
    m = braced(200)
    results = pyo.SolverFactory("sborm").solve(m)
    assert m.cost() == pytest.approx(BRACED) and results.solver.termination_condition == "minStepLength"
    assert results.extra_info.counts["outer_loops"] < 50 and len(programs) < 50
    assert "too many neighboring" in results.solver.message


@pytest.mark.parametrize(("cross", "ending"), [(0.1, "locallyOptimal"), (0.3, "minStepLength")])
def test_tangents_of_a_convex_quadratic_cost_bound_any_number_of_neighbors(cross, ending, monkeypatch):
    monkeypatch.setattr(neighbors, "_MOST_DESCENTS", 1)
    m, units = pyo.ConcreteModel(), range(4)
    m.on, m.power = pyo.Var(units, domain=pyo.Binary), pyo.Var(units, bounds=(0, 10), initialize=0)
    m.on.set_values({0: 1, 1: 1, 2: 0, 3: 0})
    m.running = pyo.Constraint(units, rule=lambda m, i: m.power[i] <= 10 * m.on[i])
    fuel = sum((2 + i) * m.on[i] + 0.1 * m.power[i] ** 2 for i in units)
    m.cost = pyo.Objective(expr=fuel + cross * m.power[2] * m.power[3])
    m.v = RandomVector({"demand": np.full(200, 10.0)})
    m.safe = BufferedReliabilityConstraint(limit_states=m.v["demand"] <= sum(m.power.values()), target=0.5)
    results = pyo.SolverFactory("sborm").solve(m, subsolver="highs")
    assert m.cost() == pytest.approx(10) and results.solver.termination_condition == ending


@pytest.mark.parametrize("failure", [Halt.STOPPED, SubsolverError("no answer")])
def test_a_neighbor_whose_descent_fails_leaves_no_claim(failure, monkeypatch):
    def propose(rule, point, propose=TrustRegion.propose):
        if rule.is_relaxed or not point.x[rule._search.problem.host.integer].any():
            return propose(rule, point)
        if isinstance(failure, Exception):
            raise failure
        return failure

    monkeypatch.setattr(TrustRegion, "propose", propose)
    m = braced(3)
    m.cost.expr += 1.5 * m.brace[2]
    assert pyo.SolverFactory("sborm").solve(m).solver.termination_condition == "minStepLength"
    assert m.cost() == pytest.approx(BRACED + 0.5)
