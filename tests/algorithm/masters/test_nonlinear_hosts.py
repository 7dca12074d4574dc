"""Subsolvers get the rows that matter, and the quadratic terms that they take."""

import numpy as np
import pyomo.environ as pyo
import pytest

from case_studies.benchmark.hosts import idle_constraint_case
from pyomo_sborm.algorithm.core.problem import translate
from pyomo_sborm.algorithm.masters.quadratic import takes_quadratic_host
from pyomo_sborm.algorithm.masters.subsolver import Subsolver
from tests.algorithm.ac_power_flow import ac_power_flow
from tests.algorithm.supplies import supplies
from tests.algorithm.truth import solve
from tests.plugins.test_gaps import lack

needs_ipopt = pytest.mark.usefixtures("ipopt")
pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sborm.SmallSampleWarning")


@pytest.fixture
def masters(monkeypatch):
    """The number of rows and the highest degree of each master problem."""
    seen, solve_master = [], Subsolver.solve

    def noting(self, model, *arguments):
        parts = model.component_data_objects((pyo.Constraint, pyo.Objective))
        seen.append((model.nconstraints(), max(part.expr.polynomial_degree() or 0 for part in parts)))
        return solve_master(self, model, *arguments)

    monkeypatch.setattr(Subsolver, "solve", noting)
    return seen


@needs_ipopt
def test_a_constraint_that_never_binds_is_one_row(masters):
    solve(idle_constraint_case(14, walls=20).build(), subsolver="ipopt")
    assert len(masters) <= 4 and masters[-1][0] == 19 + 1


@needs_ipopt
def test_a_wide_limit_state_gets_the_samples_near_its_tail_in_few_solves(masters):
    case, costs = supplies(12, 2, 1000, 0.02, upper=40), []
    for subsolver in ("highs", "ipopt"):
        m = case.build()
        m.curved = pyo.Constraint(expr=m.x[0] * m.x[1] >= 200)
        solve(m, subsolver=subsolver)
        costs.append(m.cost())
    assert costs[1] == pytest.approx(costs[0], rel=1e-6)
    assert len(masters) <= 8 and max(masters)[0] < 300


@needs_ipopt
def test_an_ac_power_flow_has_ipopt_s_optimum_of_the_extensive_form():
    solve(m := ac_power_flow(size=40))
    pyo.TransformationFactory("sborm.extensive_form").apply_to(whole := ac_power_flow(size=40))
    pyo.assert_optimal_termination(pyo.SolverFactory("ipopt").solve(whole))
    assert m.cost() == pytest.approx(whole.cost(), rel=1e-6)


def with_terms(cost=lambda x: 0, row=None):
    m = supplies(3, size=200, upper=100, target=0.3).build()
    m.cost.expr += cost(m.x)
    if row is not None:
        m.row = pyo.Constraint(expr=row(m.x))
    return m


@pytest.mark.parametrize(
    ("terms", "is_taken"),
    [
        ({}, False),
        ({"cost": lambda x: (x[0] - x[1]) ** 2}, True),
        ({"row": lambda x: -(x[0] ** 2) >= -4}, True),
        ({"row": lambda x: x[0] ** 2 >= 4}, False),
        ({"row": lambda x: x[0] ** 2 == x[1]}, False),
        ({"cost": lambda x: x[0] ** 2 + x[0] * x[1]}, False),
        ({"cost": lambda x: 1e12 * x[0] ** 2 + 2.1 * x[0] * x[1] + 1e-12 * x[1] ** 2}, False),
        ({"cost": lambda x: x[0] ** 2 + x[1] ** 4}, False),
        ({"cost": lambda x: x[0] ** 2 + abs(x[1] - 3)}, False),
    ],
)
def test_only_convex_quadratic_hosts_are_passed_on(terms, is_taken):
    translation = translate(with_terms(**terms))
    assert takes_quadratic_host("gurobi", translation) == is_taken
    assert not takes_quadratic_host("glpk", translation)


@pytest.mark.parametrize(
    ("name", "last_degree"), [("gurobi", 2), ("cplex_direct", 2), ("gurobi_direct_v2", 1)]
)
def test_quadratic_terms_go_as_they_are_or_else_linearized(name, last_degree, masters):
    if reason := lack(name.split("_")[0]):
        pytest.skip(reason)
    found = []
    for subsolver in ("highs", name):
        m = with_terms(lambda x: 0.01 * (x[0] - x[2]) ** 2, lambda x: x[0] ** 2 + x[1] ** 2 <= 60**2)
        m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        solve(m, subsolver=subsolver)
        found.append((m.cost(), m.dual[m.row]))
    assert np.allclose(*found, rtol=[1e-6, 0.02], atol=0) and found[0][1] < 0
    assert masters[0][1] == 2 and masters[-1][1] == last_degree
