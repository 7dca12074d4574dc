"""Gaps and limits, on every subsolver that is at hand."""

import functools
import io
import os
import sys
import time
from types import SimpleNamespace

import highspy
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory as NewSolverFactory
from pytest import approx

from case_studies import unit_commitment
from case_studies.verdicts.runs import run
from pyomo_sborm import ModelingError, ReliabilityConstraint, expectation, maximum
from pyomo_sborm.algorithm.core.limits import Limits
from pyomo_sborm.algorithm.masters import highs
from pyomo_sborm.algorithm.masters.highs import HighsMaster
from tests.plugins.knapsacks import best_worth, fits, knapsack
from tests.plugins.models import A, capacity_model, nonlinear_model, solve, superquantile

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sborm.SmallSampleWarning")

EASY, HARD = (20, 3), (120, 12)
#: Each one's options for seconds, a gap and nodes.
OPTIONS = {
    "highs": ("time_limit", "mip_rel_gap", "mip_max_nodes"),
    "cbc": ("seconds", "ratioGap", "maxNodes"),
    "glpk": ("tmlim", "mipgap", None),
    "gurobi": ("TimeLimit", "MIPGap", "NodeLimit"),
    "cplex": ("timelimit", "mip_tolerances_mipgap", "mip_limits_nodes"),
}


@functools.cache
def lack(name):
    """Why the solver cannot be used, if it cannot."""
    try:
        if name == "gurobi":
            pytest.importorskip("gurobipy").Model().optimize()
        elif name == "cplex":
            pytest.importorskip("cplex").Cplex().solve()
    except Exception as error:
        return f"the licence has lapsed: {error}"
    if name in ("cbc", "glpk") and not pyo.SolverFactory(name).available(exception_flag=False):
        assert os.environ.get("CI", "").lower() != "true", f"{name} was not found"
        return "it was not found"
    return None


@pytest.fixture(params=OPTIONS)
def subsolver(request):
    if lack(request.param):
        pytest.skip(f"{request.param}: {lack(request.param)}")
    return request.param


@pytest.fixture
def no_dive(monkeypatch):
    """So that any design but the empty start is the subsolver's."""
    monkeypatch.setattr("pyomo_sborm.algorithm.explore.integer_start.dive", lambda *_: None)


@pytest.fixture
def integer_programs(monkeypatch):
    """The solutions of those that HiGHS was given."""
    found, plain = [], HighsMaster.solve

    def recording(master, integer):
        solution = plain(master, integer)
        found.extend([solution] * integer)
        return solution

    monkeypatch.setattr(HighsMaster, "solve", recording)
    return found


@pytest.mark.parametrize("kind", ["rel_gap", "abs_gap", "own"])
def test_a_gap_ends_the_solve_with_a_true_bound(subsolver, kind, no_dive):
    m, best = knapsack(*EASY), best_worth(*EASY)
    options = {"rel_gap": 0.03, "abs_gap": 0.03 * best, "subsolver_options": {OPTIONS[subsolver][1]: 0.03}}
    name = "subsolver_options" if kind == "own" else kind
    results = solve(m, subsolver=subsolver, **{name: options[name]})
    bound = results.problem.upper_bound
    assert results.solver.termination_condition == "optimal" and fits(m, *EASY)
    assert best * (1 - 1e-8) <= bound <= m.worth() + 0.03 * best
    if (subsolver, kind) != ("glpk", "abs_gap"):  # it has no such option
        assert bound > 1.0001 * m.worth()


@pytest.mark.parametrize("is_own", [False, True], ids=["time_limit", "subsolver_options"])
def test_a_time_limit_keeps_the_incumbent_and_the_bound(subsolver, is_own, no_dive, monkeypatch):
    monkeypatch.setattr(Limits, "elapsed", 0.0)  # only the subsolver's clock runs, however busy the machine
    m, log, began, seconds = knapsack(*HARD), io.StringIO(), time.perf_counter(), 0.4
    options = {"subsolver_options": {OPTIONS[subsolver][0]: seconds}} if is_own else {"time_limit": seconds}
    results = pyo.SolverFactory("sborm").solve(m, subsolver=subsolver, tee=log, **options)
    assert time.perf_counter() - began < 20  # a proof takes many minutes
    assert results.solver.termination_condition == "maxTimeLimit"
    bound, relaxed = results.problem.upper_bound, best_worth(*HARD, is_relaxed=True)
    assert fits(m, *HARD) and 0.9 * relaxed < m.worth() < 0.9999 * bound <= relaxed
    assert f"Bound {bound:.8g}" in log.getvalue() and f"{bound:.8g}" in results.solver.message


@pytest.mark.parametrize(
    ("name", "package", "kind"), [("gurobi", "gurobipy", "Model"), ("cplex", "cplex", "Cplex")]
)
def test_a_lapsed_licence_is_a_reason_to_skip(name, package, kind, monkeypatch):
    def refuse():
        raise RuntimeError("License expired")

    monkeypatch.setitem(sys.modules, package, SimpleNamespace(**{kind: refuse}))
    assert "License expired" in lack.__wrapped__(name)


def test_a_node_limit_proves_nothing(subsolver):
    if (nodes := OPTIONS[subsolver][2]) is None:
        pytest.skip("it has no node limit")
    m = knapsack(30, 5)
    results = solve(m, subsolver=subsolver, subsolver_options={nodes: 1})
    assert results.solver.termination_condition == "locallyOptimal" and fits(m, 30, 5)
    assert results.problem.upper_bound > 1.0001 * m.worth()


def test_rounding_can_meet_a_gap_with_no_integer_program(integer_programs):
    m = knapsack(*HARD)
    results = solve(m, rel_gap=0.05)
    assert not integer_programs and fits(m, *HARD)
    assert results.problem.upper_bound == approx(best_worth(*HARD, is_relaxed=True))


def test_an_integer_program_starts_from_the_incumbent(integer_programs):
    m = knapsack(*HARD)
    results = solve(m, subsolver_options={"mip_max_nodes": 0}, rel_gap=1e-3)
    history = results.extra_info.history
    assert integer_programs[0].is_unfinished and (history.action == "assign").any()
    assert results.problem.upper_bound <= best_worth(*HARD, is_relaxed=True) * (1 + 1e-9)


@pytest.mark.parametrize("name", ["gurobi", "cplex"])
def test_a_subsolver_starts_from_the_incumbent(name):
    if lack(name):
        pytest.skip(lack(name))
    solver, starts = pyo.SolverFactory(f"{name}_direct"), []
    plain = solver.solve

    def recording(model, **keywords):
        starts.append([x.value for x in model.x.values()] if keywords.get("warmstart") else None)
        return plain(model, **keywords)

    solver.solve = recording
    solve(knapsack(*EASY), subsolver=solver)
    assert len(starts) == 1 and set(np.round(starts[0], 6)) == {0, 1}


def test_a_subsolver_of_the_new_interface_starts_from_the_incumbent(monkeypatch):
    solver, starts = NewSolverFactory("highs"), []
    if "warmstart_discrete_vars" not in solver.config:
        pytest.skip("this Pyomo has no warm start")
    plain = highspy.Highs.setSolution
    monkeypatch.setattr(highspy.Highs, "setSolution", lambda *args: starts.append(args) or plain(*args))
    solve(knapsack(*EASY), subsolver=solver)
    assert len(starts) == 1


def test_a_solution_that_comes_after_the_time_limit_is_kept(no_dive, monkeypatch):
    plain = HighsMaster.solve

    def late(master, integer):
        solution = plain(master, integer)
        if integer:
            monkeypatch.setattr(Limits, "elapsed", 100.1)
        return solution

    monkeypatch.setattr(HighsMaster, "solve", late)
    m = knapsack(*EASY)
    results = pyo.SolverFactory("sborm").solve(m, time_limit=100, rel_gap=1e-3)
    assert results.solver.termination_condition == "optimal" and m.worth() >= best_worth(*EASY) / 1.001


def test_an_integer_program_leaves_time_to_finish_its_design(no_dive, monkeypatch):
    plain = highs.run

    def using_its_time(solver, is_integer):
        plain(solver, is_integer)
        if is_integer:
            monkeypatch.setattr(Limits, "elapsed", Limits.elapsed + solver.getOptionValue("time_limit")[1])

    monkeypatch.setattr(Limits, "elapsed", 0.0)
    monkeypatch.setattr(highs, "run", using_its_time)
    m = capacity_model()
    m.x.domain = pyo.Integers
    history = pyo.SolverFactory("sborm").solve(m, time_limit=100).extra_info.history
    assert 50 < history.seconds[history.action == "assign"].max() < 100


def test_the_bound_is_given_before_there_is_a_design(no_dive):
    m = knapsack(*EASY)
    m.some = pyo.Constraint(expr=sum(m.take.values()) >= 3.5)
    results = pyo.SolverFactory("sborm").solve(m, iteration_limit=0)
    assert results.solver.termination_condition == "maxIterations" and m.take[0].value is None
    assert results.problem.upper_bound == approx(best_worth(*EASY), rel=1e-5)


def test_a_start_within_the_gap_still_gets_its_best_continuous_values():
    m = capacity_model()
    m.x.domain, m.x.value, m.y.value = pyo.Integers, 11, 2.99
    solve(m, rel_gap=0.5)
    assert m.y.value == approx(superquantile(A, 0.1) - 11)


def test_a_gap_of_zero_tells_designs_apart_that_the_default_does_not():
    m = knapsack(*EASY)
    m.bonus = pyo.Var(bounds=(0, 2e10))
    m.cap = pyo.Constraint(expr=m.bonus <= 1e10)
    m.worth.expr += 0.01 * m.bonus
    results = solve(m, rel_gap=0)
    assert m.worth() - 1e8 == approx(best_worth(*EASY), abs=0.2)
    assert results.problem.upper_bound == approx(m.worth(), abs=0.2)


@pytest.mark.parametrize("is_joint", [False, True])
def test_a_commitment_takes_one_integer_program(is_joint, integer_programs):
    m = unit_commitment.host(units=6, hours=8)
    errors = unit_commitment.forecast_errors(m, 400)
    results = solve(unit_commitment.with_reserve(m, errors, is_joint), rel_gap=0.002)
    assert len(integer_programs) == 1
    shortfalls = errors - m.reserve[:]()
    assert max(superquantile(g, 0.05) for g in ([shortfalls.max(1)] if is_joint else shortfalls.T)) <= 0
    exact = pyo.TransformationFactory("sborm.extensive_form").create_using(m)
    pyo.SolverFactory("highs").solve(exact, options={"mip_rel_gap": 1e-8})
    assert m.cost() / 1.002 <= results.problem.lower_bound <= exact.cost() * (1 + 1e-8)


def test_an_expectation_keeps_the_gap_and_its_bound():
    rough, exact = knapsack(*EASY), knapsack(*EASY)
    for m in (rough, exact):
        m.worth.expr -= expectation(maximum(0, m.v["loss"] - 300 * m.take[0] - 100 * m.take[1]))
    solve(exact)
    results = solve(rough, rel_gap=0.05)
    assert results.solver.termination_condition == "optimal"
    assert exact.worth() * 1.0001 < results.problem.upper_bound <= 1.05 * rough.worth()


@pytest.mark.parametrize(
    "build, options, words",
    [
        (lambda: knapsack(8, 2, kind=ReliabilityConstraint), {}, "only ended its integer programs"),
        (lambda: knapsack(8, 2), {"confidence": 0.6}, "only ended its integer programs"),
        (nonlinear_model, {}, "did not apply"),
    ],
)
def test_a_solve_without_a_bound_says_so(build, options, words):
    results = solve(build(), rel_gap=0.05, **options)
    assert results.solver.termination_condition == "locallyOptimal" and words in results.solver.message


@pytest.mark.parametrize(
    "options, words",
    [
        ({"rel_gap": -0.1}, "'rel_gap' cannot be"),
        ({"abs_gap": float("nan")}, "'abs_gap' cannot be"),
        ({"rel_gap": 0.1, "subsolver_options": {"mip_rel_gap": 0.2}}, "Give one"),
        ({"rel_gap": 0.1, "method": "proximal_bundle"}, "applies only to"),
    ],
)
def test_bad_gaps_are_refused(options, words):
    with pytest.raises(ModelingError, match=words):
        solve(capacity_model(), **options)


def test_dear_margins_do_not_widen_the_gap(no_dive):
    assert run(51682).kind == "right"
