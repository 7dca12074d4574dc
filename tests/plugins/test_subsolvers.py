import os
import shlex

import pyomo.environ as pyo
import pytest
from pyomo.common.fileutils import Executable
from pyomo.contrib import appsi
from pyomo.contrib.solver.common.factory import SolverFactory as NewSolverFactory
from pytest import approx

from case_studies.verdicts.runs import run
from pyomo_sborm import ModelingError, SubsolverError
from pyomo_sborm.algorithm.trust_region.parameters import TrustRegionParameters
from tests.plugins.models import (
    A,
    capacity_cost,
    capacity_model,
    disc_model,
    ipopt_object,
    nonlinear_model,
    snapshot,
    solve,
    superquantile,
)

needs_shell = pytest.mark.skipif(os.name == "nt", reason="the mock is a shell script")


def mock_ipopt(folder, script):
    folder.mkdir(parents=True)
    (folder / "ipopt").write_text(f"#!/bin/sh\n{script}\n")
    (folder / "ipopt").chmod(0o755)


def test_without_ipopt_nonlinear_rows_are_linearized(no_ipopt):
    m = disc_model()
    assert solve(m).extra_info.subsolver == "HiGHS"
    assert m.cost() == approx(capacity_cost())


def test_ipopt_is_the_default_for_a_continuous_nonlinear_host_only(ipopt, capsys):
    m = disc_model()
    assert solve(m, tee=True).extra_info.subsolver == "ipopt"
    log = capsys.readouterr().out
    assert "subsolver ipopt, after a first search on HiGHS" in log and "(kept exact)" in log
    assert m.cost() == approx(capacity_cost())
    assert solve(capacity_model()).extra_info.subsolver == "HiGHS"
    m.x.domain = pyo.Integers
    assert solve(m).extra_info.subsolver == "HiGHS"
    assert m.cost() == approx(min(2 * x + max(0, superquantile(A, 0.1) - x) for x in range(11, 20)))
    with pytest.raises(ModelingError, match="integer"):
        solve(m, subsolver="ipopt")


def test_ipopt_finishes_for_highs_unless_it_was_asked_for(ipopt, monkeypatch):
    def handovers(**options):
        m = disc_model()
        history = solve(m, **options).extra_info.history
        assert m.cost() == approx(capacity_cost())
        return history.cost[history.action == "handover"].tolist()

    assert handovers() == [approx(capacity_cost())]
    assert handovers(subsolver="ipopt") == []
    hasty = TrustRegionParameters(most_leading_steps=0)
    monkeypatch.setattr("pyomo_sborm.plugins.config._parameters", lambda config: hasty)
    assert handovers()[0] > 1.1 * capacity_cost()


@pytest.mark.parametrize(
    ("factory", "name"),
    [(pyo.SolverFactory, "ipopt"), (pyo.SolverFactory, "ipopt_v2"), (NewSolverFactory, "ipopt")],
)
def test_ipopt_objects(ipopt, no_ipopt, factory, name):
    m = disc_model()
    solve(m, subsolver=ipopt_object(factory, name, ipopt))
    assert m.cost() == approx(capacity_cost())


def test_ipopt_takes_fixed_variables_named_expressions_and_a_nonlinear_cost(ipopt):
    m = disc_model()
    m.z, m.w = pyo.Var(initialize=2), pyo.Var(bounds=(0, 9))
    m.z.fix()
    m.square = pyo.Expression(expr=m.w**m.z)
    m.link = pyo.Constraint(expr=m.square == m.x)
    m.band = pyo.Constraint(expr=pyo.inequality(1, m.w * m.y, 100))
    m.cost.set_value(2 * m.square + m.y)
    solve(m, subsolver="ipopt")
    assert m.cost() == approx(capacity_cost())


def test_ipopt_takes_a_constraint_with_many_variables(ipopt):
    m = capacity_model()
    m.part = pyo.Var(range(12), bounds=(0, 9))
    m.cost.set_value(sum(part**2 for part in m.part.values()))
    m.safe.limit_states["g"] = m.v["a"] - sum(m.part.values())
    solve(m, subsolver="ipopt")
    assert m.cost() == approx(superquantile(A, 0.1) ** 2 / 12)


@needs_shell
@pytest.mark.parametrize("place", ["PATH", "IDAES_DATA", "HOME"])
def test_ipopt_is_found(ipopt, no_ipopt, place, tmp_path, monkeypatch):
    folder = tmp_path / ".idaes" / "bin"
    record = shlex.quote(str(tmp_path / "libraries"))
    mock_ipopt(folder, f'echo "$LD_LIBRARY_PATH" > {record}\nexec {shlex.quote(ipopt)} "$@"')
    monkeypatch.delenv("IDAES_DATA")
    monkeypatch.setenv(place, str({"PATH": folder, "IDAES_DATA": folder.parent, "HOME": tmp_path}[place]))
    m = disc_model()
    assert solve(m).extra_info.subsolver == "ipopt"
    assert m.cost() == approx(capacity_cost())
    assert str(folder) in (tmp_path / "libraries").read_text()


@needs_shell
@pytest.mark.parametrize("place", ["folder", "set_path"])
def test_ipopt_is_found_where_pyomo_finds_it(ipopt, no_ipopt, place, tmp_path, monkeypatch):
    mock_ipopt(tmp_path / "bin", f'exec {shlex.quote(ipopt)} "$@"')
    for remembered in ("_path", "_path_override", "_status"):
        monkeypatch.setattr(Executable("ipopt"), remembered, None)
    if place == "folder":
        monkeypatch.setattr("pyomo.common.envvar.PYOMO_CONFIG_DIR", str(tmp_path))
    else:
        Executable("ipopt").set_path(str(tmp_path / "bin" / "ipopt"))
    assert solve(disc_model()).extra_info.subsolver == "ipopt"


def test_the_search_goes_on_past_a_master_that_defeats_ipopt(ipopt):
    assert run(21198, subsolver="ipopt").kind == "right"


SOLVERS = {
    "name": lambda: "appsi_highs",
    "legacy": lambda: pyo.SolverFactory("highs"),
    "new": lambda: NewSolverFactory("highs"),
    "appsi": lambda: appsi.solvers.Highs(),
}


@pytest.mark.parametrize("kind", SOLVERS)
@pytest.mark.parametrize("build", [capacity_model, disc_model, nonlinear_model])
def test_other_solvers_agree_with_the_default(kind, build):
    m, reference = build(), build()
    for model in (m, reference):
        model.x.domain = pyo.Integers if build is capacity_model else pyo.Reals
        model.x.value = model.y.value = 3
    solve(reference, subsolver="highs", explore=False)
    solve(m, subsolver=SOLVERS[kind](), explore=False, time_limit=100)
    assert m.cost() == approx(reference.cost(), rel=1e-5)


@pytest.mark.parametrize("kind", ["legacy", "new", "appsi"])
def test_a_solver_object_is_left_as_it_was(kind):
    solver = SOLVERS[kind]()
    solve(capacity_model(), subsolver=solver, subsolver_options={"presolve": "off"}, time_limit=100)
    assert solver.config.time_limit is None
    assert not (solver.highs_options if kind == "appsi" else solver.config.solver_options)
    m = capacity_model()
    m.safe.deactivate()
    solver.solve(m)
    assert m.x.value == 0


@pytest.mark.parametrize("kind", [*SOLVERS, "ipopt"])
def test_an_infeasible_host_is_reported_by_every_subsolver(kind, request):
    m = disc_model()
    m.clash = pyo.Constraint(expr=m.y >= 4)
    subsolver = request.getfixturevalue("ipopt") and "ipopt" if kind == "ipopt" else SOLVERS[kind]()
    results = pyo.SolverFactory("sborm").solve(m, subsolver=subsolver)
    assert "infeasible by itself" in results.solver.message


@pytest.mark.parametrize(
    ("name", "words"),
    [("ipopt", "idaes get-extensions"), ("no_such", "'no_such' is not available"), ("sborm", "itself")],
)
def test_a_missing_subsolver_says_how_to_get_it(no_ipopt, name, words, caplog):
    m = disc_model()
    before = snapshot(m)
    with pytest.raises((SubsolverError, ModelingError), match=words):
        solve(m, subsolver=name)
    assert snapshot(m) == before and not caplog.text


@needs_shell
def test_a_crashing_ipopt_is_quoted_if_asked_for_and_replaced_if_not(no_ipopt, tmp_path, monkeypatch, capsys):
    mock_ipopt(tmp_path / "bin", 'echo "libhsl is missing"\nexit 3')
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))
    m = disc_model()
    before = snapshot(m)
    with pytest.raises(SubsolverError, match="libhsl is missing"):
        solve(m, subsolver="ipopt")
    assert snapshot(m) == before
    assert solve(m, tee=True).extra_info.subsolver == "HiGHS"
    assert "Starting again on HiGHS" in capsys.readouterr().out
    assert m.cost() == approx(capacity_cost())


def test_ipopts_own_complaint_is_quoted(ipopt):
    with pytest.raises(SubsolverError, match="Maximum Number of Iterations"):
        solve(disc_model(), subsolver="ipopt", subsolver_options={"max_iter": 1})


@pytest.mark.parametrize("error", [RuntimeError("licence expired"), KeyboardInterrupt()])
def test_a_subsolver_that_raises_midway_leaves_the_model(error):
    class Flaky:
        name, calls = "flaky highs", 0

        def solve(self, model, **keywords):
            Flaky.calls += 1
            if Flaky.calls == 3:
                raise error
            return pyo.SolverFactory("highs").solve(model, **keywords)

    m = nonlinear_model()
    before = snapshot(m)
    with pytest.raises((SubsolverError, KeyboardInterrupt)) as caught:
        solve(m, subsolver=Flaky())
    assert caught.value is error or "licence expired" in str(caught.value)
    assert snapshot(m) == before


def test_a_subsolver_that_lies_gives_no_unsafe_success():
    class Liar:
        name = "lying highs"

        def solve(self, model, **keywords):
            results = pyo.SolverFactory("highs").solve(model, **keywords)
            for entry in results.solution(0).variable.values():
                entry["Value"] = 1.5 * entry["Value"]
            return results

    m = capacity_model()
    m.x.value = m.y.value = 0
    try:
        results = pyo.SolverFactory("sborm").solve(m, subsolver=Liar(), iteration_limit=3)
    except SubsolverError as error:
        assert "lying highs" in str(error)
    else:
        is_safe = m.y.value <= 3 + 1e-6 and superquantile(A - m.x.value - m.y.value, 0.1) <= 0
        assert is_safe or not pyo.check_optimal_termination(results)
