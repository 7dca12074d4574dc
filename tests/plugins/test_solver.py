import json
import logging
import pickle
import subprocess
import sys
from pathlib import Path

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory as NewSolverFactory
from pytest import approx

from pyomo_sborm import ModelingError
from tests.plugins.models import capacity_cost, capacity_model, nonlinear_model, snapshot, solve

FACTORIES = pytest.mark.parametrize("factory", [pyo.SolverFactory, NewSolverFactory])
LIMITED = pyo.TerminationCondition.maxIterations


@FACTORIES
def test_it_is_an_ordinary_solver(factory):
    with factory("sborm") as solver:
        assert solver.available() and solver.name == "sborm" and len(solver.version()) == 3
        solver.solve(m := capacity_model())
    assert m.cost() == approx(capacity_cost())


@FACTORIES
@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"metod": "trust_region"}, "no option 'metod'. Did you mean 'method'"),
        ({"solver_options": {"metod": 1}}, "no option 'metod'"),
        ({"solver_options": 3}, "mapping"),
        ({"method": "newton"}, "'method' cannot be 'newton'.*trust_region"),
        ({"starts": 0}, "'starts' cannot be 0.*whole number 1 or more"),
        ({"starts": 1.5}, "'starts'"),
        ({"starts": True}, "'starts'"),
        ({"iteration_limit": "many"}, "'iteration_limit'.*whole number"),
        ({"confidence": 95}, "'confidence'.*below 1"),
        ({"cost_tolerance": float("nan")}, "'cost_tolerance'"),
        ({"time_limit": -1}, "'time_limit'"),
        ({"time_limit": float("nan")}, "'time_limit'"),
        ({"threads": 0}, "'threads'"),
        ({"subsolver": 3}, "'subsolver'"),
        ({"executor": 4}, "'executor'"),
        ({"initial_penalty": 3}, "only to method='proximal_bundle'"),
    ],
)
def test_bad_options_are_named(factory, options, words):
    with pytest.raises(ModelingError, match=words):
        factory("sborm").solve(capacity_model(), **options)


@FACTORIES
def test_none_stands_for_the_default(factory):
    factory("sborm").solve(m := capacity_model(), method=None, starts=None, max_penalty=None, time_limit=None)
    assert m.cost() == approx(capacity_cost())


@FACTORIES
def test_what_is_not_a_model_is_refused(factory):
    with pytest.raises(ModelingError, match="Pyomo model"):
        factory("sborm").solve("model.lp")
    with pytest.raises(ModelingError, match="create_instance"):
        factory("sborm").solve(pyo.AbstractModel())


@pytest.mark.parametrize(
    "keywords",
    [
        {"iteration_limit": 1},
        {"options": {"iteration_limit": 1}},
        {"options": "iteration_limit=1"},
        {"options_string": "iteration_limit=1 explore=false"},
        {"solver_options": {"iteration_limit": 1}},
    ],
)
def test_the_options_of_one_solve_do_not_leak(keywords):
    solver = pyo.SolverFactory("sborm")
    assert solver.solve(nonlinear_model(), **keywords).solver.termination_condition == LIMITED
    assert pyo.check_optimal_termination(solver.solve(nonlinear_model()))


@FACTORIES
def test_streams_and_subsolver_options_do_not_leak(factory, capsys):
    solver = factory("sborm")
    solver.solve(capacity_model(), tee=True, load_solutions=False, subsolver_options={"presolve": "off"})
    assert capsys.readouterr().out
    solver.solve(m := capacity_model())
    assert not capsys.readouterr().out and m.x.value is not None
    assert not solver.config.subsolver_options


def test_the_options_of_a_solver_last_and_stay_with_it():
    first, second = pyo.SolverFactory("sborm"), pyo.SolverFactory("sborm")
    first.options["iteration_limit"] = 1
    second.options.iteration_limit = 1
    built = [pyo.SolverFactory("sborm", options={"iteration_limit": 1})]
    built += [pyo.SolverFactory("sborm", iteration_limit=1)]
    for solver in [first, second, *built]:
        assert pyo.check_optimal_termination(solver.solve(nonlinear_model(), iteration_limit=500))
        assert solver.solve(nonlinear_model()).solver.termination_condition == LIMITED
    solve(nonlinear_model())


def test_the_latest_setting_of_an_option_wins():
    solver = pyo.SolverFactory("sborm", options={"iteration_limit": 1})
    solver.options["iteration_limit"] = 500
    assert pyo.check_optimal_termination(solver.solve(nonlinear_model()))
    solver.options["timelimit"] = 1e-9
    assert (
        solver.solve(nonlinear_model()).solver.termination_condition == pyo.TerminationCondition.maxTimeLimit
    )


def test_pyomos_usual_keywords_are_taken(caplog):
    usual = {"keepfiles": False, "symbolic_solver_labels": True, "warmstart": True, "timelimit": 100}
    with caplog.at_level(logging.INFO):
        solve(capacity_model(), tee=logging.getLogger("mine"), suffixes=["dual"], **usual)
    assert "subsolver HiGHS" in caplog.text


def test_a_solver_manager_runs_it():
    m = capacity_model()
    results = pyo.SolverManagerFactory("serial").solve(m, opt="sborm")
    assert pyo.check_optimal_termination(results) and m.cost() == approx(capacity_cost())


def test_a_used_solver_pickles():
    solver = pyo.SolverFactory("sborm", iteration_limit=1)
    solver.solve(nonlinear_model())
    assert pickle.loads(pickle.dumps(solver)).solve(nonlinear_model()).solver.termination_condition == LIMITED


@FACTORIES
@pytest.mark.parametrize("writes", [1, 6, 8])
def test_an_interrupt_leaves_the_model_as_it_was(factory, writes):
    class Interrupting(logging.Logger):
        def log(self, *args, **kwargs):
            seen.append(args)
            if len(seen) == writes:
                raise KeyboardInterrupt

    m, seen = nonlinear_model(), []
    m.x.value = 30
    before = snapshot(m)
    with pytest.raises(KeyboardInterrupt):
        factory("sborm").solve(m, tee=Interrupting("log"))
    assert snapshot(m) == before
    solve(m)


def test_the_pyomo_command_solves_with_options(tmp_path):
    root = Path(__file__).parents[2]
    (tmp_path / "problem.py").write_text(
        f"import sys\nsys.path.insert(0, {str(root)!r})\n"
        "from tests.plugins.models import capacity_model\nmodel = capacity_model()\n"
    )
    command = [sys.executable, "-m", "pyomo.scripting.pyomo_main", "solve", "--solver=sborm", "problem.py"]
    command += ["--save-results=r.json", "--results-format=json", "--stream-solver", "--solver-suffix=dual"]
    command += ["--solver-options=subsolver=appsi_highs iteration_limit=50", "--summary"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=100)
    assert run.returncode == 0 and "subsolver appsi_highs" in run.stdout, run.stdout + run.stderr
    solution = json.loads((tmp_path / "r.json").read_text())["Solution"][1]
    assert solution["Objective"]["cost"]["Value"] == approx(capacity_cost())
    assert solution["Variable"]["y"]["Value"] == approx(3)
    assert solution["Constraint"]["limit"]["Dual"] == approx(-1)
