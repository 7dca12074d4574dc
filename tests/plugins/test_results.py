import io
import json
import pickle
import warnings

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory as NewSolverFactory
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import (
    NoDualsError,
    NoOptimalSolutionError,
    NoReducedCostsError,
    NoSolutionError,
)
from pytest import approx

from pyomo_sborm import BufferedReliabilityConstraint, SmallSampleWarning
from tests.plugins.models import (
    A,
    capacity_cost,
    capacity_model,
    disc_model,
    nonlinear_model,
    snapshot,
    solve,
    superquantile,
)

Legacy = pyo.TerminationCondition


def test_a_convex_problem_is_optimal_with_both_bounds():
    m = capacity_model()
    results = solve(m)
    assert m.cost() == approx(capacity_cost())
    assert results.solver.termination_condition == Legacy.optimal
    assert results.problem.upper_bound == approx(m.cost())
    assert results.problem.lower_bound == approx(capacity_cost(), rel=1e-11)
    assert not m.x.stale


def test_a_nonconvex_maximum_is_local_and_bounds_from_below():
    m = nonlinear_model()
    m.cost.set_value(-m.cost.expr)
    m.cost.sense = pyo.maximize
    results = solve(m)
    assert results.solver.termination_condition == Legacy.locallyOptimal
    assert results.problem.lower_bound == approx(m.cost())
    assert results.problem.upper_bound == float("inf")
    assert (results.extra_info.history.cost.dropna() < 0).all()


@pytest.mark.parametrize("load", [True, False])
def test_legacy_results_are_written_and_pickled(load, tmp_path):
    m = capacity_model()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    results = solve(m, load_solutions=load)
    if load:
        m.solutions.store_to(results)
    results.write(filename=str(tmp_path / "r.json"), format="json")
    assert json.loads((tmp_path / "r.json").read_text())["Solver"][0]["Termination condition"] == "optimal"
    assert "optimal" in str(results)
    copy = pickle.loads(pickle.dumps(results))
    assert copy.extra_info.history.equals(results.extra_info.history)


def test_legacy_results_load_later():
    m = capacity_model()
    before = snapshot(m)
    results = solve(m, load_solutions=False)
    assert snapshot(m) == before
    m.solutions.load_from(results)
    assert m.cost() == approx(capacity_cost())


def test_new_results_load_later():
    m = capacity_model()
    results = NewSolverFactory("sborm").solve(m, load_solutions=False)
    assert m.x.value is None
    assert results.termination_condition is TerminationCondition.convergenceCriteriaSatisfied
    assert results.solution_status is SolutionStatus.optimal
    assert [results.incumbent_objective, results.objective_bound] == approx([capacity_cost()] * 2)
    assert results.extra_info.history.cost.iloc[-1] == approx(capacity_cost())
    loader = results.solution_loader
    assert loader.get_vars([m.y])[m.y] == approx(3)
    assert loader.get_duals([m.limit])[m.limit] == approx(-1)
    with pytest.raises(NoReducedCostsError):
        loader.get_reduced_costs()
    loader.load_vars()
    assert m.cost() == approx(capacity_cost())
    stream = io.StringIO()
    results.display(ostream=stream)
    assert "convergenceCriteriaSatisfied" in stream.getvalue()


def unreachable():
    m = capacity_model()
    m.x.setub(9)
    return m


def host_infeasible():
    m = capacity_model()
    m.clash = pyo.Constraint(expr=m.y >= 4)
    return m


def constant_row_infeasible():
    m = capacity_model()
    m.y.fix(4)
    return m


def unbounded():
    m = capacity_model()
    m.x.setub(None)
    m.cost.set_value(-m.x)
    return m


FAILURES = [
    (unreachable, {}, Legacy.infeasible, "provenInfeasible", "lowest buffered probability"),
    (host_infeasible, {}, Legacy.infeasible, "provenInfeasible", "infeasible by itself"),
    (constant_row_infeasible, {}, Legacy.infeasible, "provenInfeasible", "infeasible by itself"),
    (unbounded, {}, Legacy.unbounded, "unbounded", "'x'"),
    (nonlinear_model, {"iteration_limit": 1}, Legacy.maxIterations, "iterationLimit", "iteration limit"),
    (nonlinear_model, {"time_limit": 1e-9}, Legacy.maxTimeLimit, "maxTimeLimit", "time limit"),
]


@pytest.mark.parametrize(("build", "options", "legacy", "new", "words"), FAILURES)
def test_no_failure_is_a_success(build, options, legacy, new, words):
    m = build()
    before = snapshot(m)
    with pytest.raises(NoOptimalSolutionError, match=words):
        NewSolverFactory("sborm").solve(m, **options)
    assert snapshot(m) == before
    results = NewSolverFactory("sborm").solve(
        m, raise_exception_on_nonoptimal_result=False, load_solutions=False, **options
    )
    assert results.termination_condition.name == new
    assert results.solution_status is not SolutionStatus.optimal
    assert not pyo.check_optimal_termination(results)

    results = pyo.SolverFactory("sborm").solve(m, **options)
    assert results.solver.termination_condition == legacy
    assert words in results.solver.message
    assert not pyo.check_optimal_termination(results)
    assert snapshot(m) == before or m.safe.evaluate().superquantile <= 0


def test_an_unreachable_target_states_the_lowest_probability_and_holds_no_design():
    results = NewSolverFactory("sborm").solve(unreachable(), raise_exception_on_nonoptimal_result=False)
    lowest = float(results.extra_info.message.split("found is ")[1].split(",")[0])
    assert superquantile(A, lowest) == approx(12, rel=1e-5)
    assert results.incumbent_objective is None
    with pytest.raises(NoSolutionError):
        results.solution_loader.load_vars()
    with pytest.raises(NoDualsError):
        results.solution_loader.get_duals()


def test_a_small_tail_warns_at_the_callers_line_with_the_size_needed():
    for factory in (pyo.SolverFactory, NewSolverFactory):
        with pytest.warns(SmallSampleWarning, match="size=39600") as caught:
            factory("sborm").solve(capacity_model(0.01))
        assert caught[0].filename == __file__
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        solve(capacity_model(0.1))


def test_an_indexed_constraint_warns_once_of_its_neediest_member():
    m = capacity_model()
    targets = {1: 0.05, 2: 0.01, 3: 0.02, 4: 0.5}
    m.each = BufferedReliabilityConstraint(list(targets), limit_states=m.v["a"] - m.x, target=targets)
    with pytest.warns(SmallSampleWarning, match=r"'each\[2\]'.*size=39600.* 3 members of 'each'") as caught:
        solve(m)
    assert len(caught) == 1


def test_the_loader_has_all_of_pyomos_methods():
    m = capacity_model()
    loader = NewSolverFactory("sborm").solve(m, load_solutions=False).solution_loader
    rival = NewSolverFactory("highs").solve(pyo.TransformationFactory("sborm.extensive_form").create_using(m))
    lacking = {name for name in dir(rival.solution_loader) if name[0] != "_"} - set(dir(loader))
    assert lacking <= {"invalidate"}  # for persistent solvers
    if hasattr(loader, "solution"):
        with loader.solution(loader.get_solution_ids()[0]) as view:
            view.load_vars()
        assert m.cost() == approx(capacity_cost())


@pytest.mark.parametrize("factory", [pyo.SolverFactory, NewSolverFactory])
@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("row", ["linear", "lower", "equal", "linearized", "ipopt", "ipopt lower", "object"])
def test_duals_match_finite_differences(factory, sense, row, request):
    m = capacity_model(0.1002)
    m.cost.set_value(sense * m.cost.expr)
    m.cost.sense = pyo.minimize if sense > 0 else pyo.maximize
    rows = {"linear": 2 * m.y <= m.cap, "equal": 2 * m.y == m.cap, "object": 2 * m.y <= m.cap}
    rows |= {"lower": -2 * m.y + 6 >= m.cap, "ipopt lower": 7 - m.y**2 >= m.cap}
    m.limit.set_value(rows.get(row, m.y**2 <= m.cap))
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    subsolver = NewSolverFactory("highs") if row == "object" else "highs"
    if "ipopt" in row:
        request.getfixturevalue("ipopt")
        subsolver = "ipopt"
    factory("sborm").solve(m, subsolver=subsolver)

    def best_y(cap):
        if "lower" in row:
            return (7 - cap) ** 0.5 if "ipopt" in row else (6 - cap) / 2
        return cap / 2 if row in rows else cap**0.5

    assert m.dual[m.limit] == approx(-sense * (best_y(3.0001) - best_y(2.9999)) / 2e-4, rel=1e-3)
    slope = (capacity_cost(0.10021) - capacity_cost(0.10019)) / 2e-5
    assert m.dual[m.safe] == approx(sense * slope, rel=1e-3)


def test_an_integer_model_drops_old_duals_and_says_that_it_has_none(caplog):
    m = capacity_model()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve(m)
    m.x.domain = pyo.Integers
    solve(m)
    assert not len(m.dual)
    assert "no duals" in caplog.text
    with pytest.raises(NoDualsError):
        NewSolverFactory("sborm").solve(m).solution_loader.get_duals()


def test_a_solved_model_with_duals_clones_and_pickles():
    m = capacity_model()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve(m)
    for copy in (m.clone(), pickle.loads(pickle.dumps(m))):
        assert copy.dual[copy.safe] == m.dual[m.safe]


def test_the_log_shows_the_problem_every_row_of_the_history_and_the_ending(capsys, tmp_path):
    m = disc_model()
    solve(m, subsolver="highs")
    assert capsys.readouterr().out == ""
    results = solve(disc_model(), subsolver="highs", tee=True, logfile=tmp_path / "log")
    log = capsys.readouterr().out
    assert log == (tmp_path / "log").read_text()
    assert "subsolver HiGHS" in log and "1 nonlinear row (linearized)" in log
    assert "safe: target 0.1, 1 limit state, 1,000 samples" in log
    rows = [line.split() for line in log.splitlines() if line[:5].strip().isdigit() and line[5:7] == "  "]
    history = results.extra_info.history
    assert [row[1] for row in rows] == list(history.action)
    assert [float(row[2]) for row in rows] == approx(list(history.cost))
    assert results.solver.message in log
