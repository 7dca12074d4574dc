"""Where no constraint seems to bind, HiGHS gets the user's integer program as Pyomo would pass it."""

import io

import highspy
import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy import optimize

from pyomo_sborm import BufferedReliabilityConstraint, RandomVector, ReliabilityConstraint, black_box
from pyomo_sborm.algorithm.core.limits import Limits
from pyomo_sborm.algorithm.masters.plain_highs import PlainHighs
from tests.plugins.knapsacks import LOSS, TARGET, data
from tests.plugins.models import solve, superquantile

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sborm.SmallSampleWarning")

SIZE = 30, 1
WORST = superquantile(LOSS, TARGET)
FORMS = {
    "linear": lambda over: BufferedReliabilityConstraint(limit_states=over, target=TARGET),
    "nonlinear": lambda over: BufferedReliabilityConstraint(limit_states=pyo.atan(over / 1e4), target=TARGET),
    "parallel": lambda over: BufferedReliabilityConstraint(
        limit_states={0: over, 1: over + 1}, cut_sets=[(0, 1)], target=TARGET
    ),
    "conventional": lambda over: ReliabilityConstraint(limit_states=over, target=TARGET),
}


def weighted(m, weights):
    return sum(weight * take for weight, take in zip(weights, m.take.values()))


def host(size=SIZE, unit=1.0):
    weights, room, worth = data(*size)
    m = pyo.ConcreteModel()
    m.take = pyo.Var(range(size[0]), domain=pyo.Binary)
    m.fits = pyo.Constraint(range(size[1]), rule=lambda m, k: weighted(m, weights[k]) <= room[k])
    m.worth = pyo.Objective(expr=weighted(m, unit * worth), sense=pyo.maximize)
    return m


def idle(form="linear", size=SIZE, unit=1.0):
    """Its limit state meets the last variable first, and the host's rows do not."""
    m = host(size, unit)
    m.v = RandomVector({"loss": LOSS})
    m.safe = FORMS[form](m.v["loss"] + 10 * m.take[size[0] - 1] - 2 * WORST)
    return m


def optimum(size=SIZE, is_relaxed=False, more=()):
    weights, room, worth = data(*size)
    rows = [optimize.LinearConstraint(weights, ub=room), *more]
    integrality, options = int(not is_relaxed), {"mip_rel_gap": 0}
    return optimize.milp(-worth, constraints=rows, integrality=integrality, bounds=(0, 1), options=options)


@pytest.fixture
def programs(monkeypatch):
    """The columns' costs, the nodes and the pivots of each integer program."""
    found, plain = [], highspy.Highs.run

    def recording(highs):
        status, info = plain(highs), highs.getInfo()
        if info.mip_node_count >= 0:
            costs = np.abs(highs.getLp().col_cost_).tolist()
            found.append((costs, info.mip_node_count, info.simplex_iteration_count))
        return status

    monkeypatch.setattr(highspy.Highs, "run", recording)
    return found


@pytest.mark.parametrize("form", FORMS)
def test_the_only_integer_program_is_the_users_own(form, programs):
    results = solve(m := idle(form), rel_gap=1e-6)
    pyo.SolverFactory("highs").solve(host(), options={"mip_rel_gap": 1e-6})
    ours, theirs = programs
    assert ours == theirs
    assert results.solver.termination_condition == "optimal"
    assert m.worth() == approx(-optimum().fun) == results.problem.upper_bound


@pytest.mark.parametrize("form", FORMS)
def test_a_constraint_that_binds_only_at_the_hosts_optimum_is_kept(form):
    best, relaxed = optimum().x.round(), optimum(is_relaxed=True).x
    assert np.abs(best - relaxed).sum() > 1
    signs = 1e4 * (2 * best - 1)
    m = host()
    m.v = RandomVector({"loss": LOSS})
    m.safe = FORMS[form](m.v["loss"] + weighted(m, signs) - signs @ best + 5e3)
    results = solve(m)
    second = -optimum(more=[optimize.LinearConstraint(signs, ub=signs @ best - 1e4)]).fun
    assert (m.take[:]() != best).any() and results.problem.upper_bound >= second * (1 - 1e-9)
    if form == "linear" or results.solver.termination_condition == "optimal":
        assert m.worth() == approx(second)


def test_the_host_alone_is_given_up_at_the_first_cheaper_design_that_is_unsafe(monkeypatch):
    size, found, plain = (30, 2), [], PlainHighs.solve
    monkeypatch.setattr(
        PlainHighs, "solve", lambda *args, **named: found.append(plain(*args, **named)) or found[-1]
    )
    best = optimum(size).x.round()
    m, signs = host(size), 1e4 * (2 * best - 1)
    m.v = RandomVector({"loss": LOSS})
    m.safe = FORMS["linear"](m.v["loss"] + weighted(m, signs) - signs @ best + 5e3)
    solve(m)
    assert [solution.is_unfinished for solution in found] == [True]


@pytest.mark.parametrize(("unit", "row_unit"), [(1e-5, 1), (1, 1e-10)])
def test_tiny_numbers_are_not_left_to_highs_own_tolerances(unit, row_unit, monkeypatch):
    monkeypatch.delattr(PlainHighs, "show_solutions_to")
    m = idle(unit=unit)
    m.fits[0] = row_unit * m.fits[0].body <= row_unit * m.fits[0].ub
    results = solve(m)
    assert m.worth() == approx(-unit * optimum().fun) == results.problem.upper_bound


def test_a_black_box_is_not_run_at_the_hosts_optimum():
    m, seen = host(), []
    m.v, m.gauge = RandomVector({"loss": LOSS}), pyo.Var(bounds=(1, 100), initialize=50)
    m.worth.expr -= m.gauge

    def overload(x, v):
        seen.append(x[0])
        return v[0] - 100 * WORST * x[0]

    m.safe = FORMS["linear"](black_box(overload, variables=[m.gauge], random=[m.v["loss"]]))
    pyo.SolverFactory("sborm").solve(m, iteration_limit=0)
    assert min(seen) == approx(50, rel=0.1)


def test_a_limit_leaves_no_less_than_a_start_that_meets_the_target():
    m = idle("nonlinear")
    for take, value in zip(m.take.values(), optimum().x.round()):
        take.value = value
    results = pyo.SolverFactory("sborm").solve(m, iteration_limit=0)
    assert results.solver.termination_condition == "maxIterations"
    assert results.problem.lower_bound == approx(-optimum().fun)


def test_a_time_limit_keeps_the_design_and_the_bound(monkeypatch):
    monkeypatch.setattr(Limits, "elapsed", 0.0)  # only HiGHS's clock runs, however busy the machine
    size = 120, 12
    results = pyo.SolverFactory("sborm").solve(m := idle(size=size), time_limit=0.4)
    relaxed = -optimum(size, is_relaxed=True).fun
    assert results.solver.termination_condition == "maxTimeLimit"
    assert 0.95 * relaxed < m.worth() < results.problem.upper_bound <= relaxed * (1 + 1e-9)


@pytest.mark.parametrize("binds", [False, True])
def test_the_log_shows_a_true_bound_as_highs_branches(binds, monkeypatch):
    monkeypatch.setattr("pyomo_sborm.algorithm.search.state._SECONDS_BETWEEN_ROWS", 0.0)
    size = 30, 2
    m, log, (weights, room, _) = idle(size=size), io.StringIO(), data(*size)
    if binds:
        m.also = FORMS["linear"](m.v["loss"] + weighted(m, weights[0]) - room[0])
    best = -optimum(size, more=[optimize.LinearConstraint(weights[0], ub=room[0] - binds * WORST)]).fun
    history = solve(m, tee=log).extra_info.history
    rows = [line.split() for line in log.getvalue().splitlines()]
    bounds = [float(row[3]) for row in rows if row[1:2] == ["branch"]]
    assert best * (1 - 1e-7) <= min(bounds) < bounds[0] and "branch" not in set(history.action)


def test_the_log_has_no_bound_that_is_of_another_problem():
    solve(idle(), tee=(log := io.StringIO()), confidence=0.6)
    assert "bound" not in log.getvalue().lower().split("iter")[1].splitlines()[0]
