"""No other solver may drop a reliability constraint and call the rest solved."""

import io

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory as NewSolverFactory
from pyomo.gdp import Disjunct, Disjunction
from pyomo.opt import WriterFactory

from pyomo_sborm import BufferedReliabilityConstraint, ModelingError
from tests.plugins.models import capacity_model, ipopt_object, loaded_model, solve


@pytest.mark.parametrize("labels", [False, True])
@pytest.mark.parametrize("form", ["lp", "lp_v1", "nl", "nl_v1", "mps", "gams", "bar"])
def test_file_writers_refuse(form, labels, tmp_path):
    with pytest.raises(Exception, match="sborm"):
        capacity_model().write(
            str(tmp_path / "m"), format=form, io_options={"symbolic_solver_labels": labels}
        )


@pytest.mark.parametrize("name", ["compile_standard_form", "gams_writer_v2"])
def test_other_writers_refuse(name):
    if name not in WriterFactory:
        pytest.skip("not in this version of Pyomo")
    streams = [io.StringIO()] if "gams" in name else []
    with pytest.raises(Exception, match="sborm"):
        WriterFactory(name).write(capacity_model(), *streams)


@pytest.mark.parametrize(
    ("factory", "name"),
    [
        (pyo.SolverFactory, "highs"),
        (pyo.SolverFactory, "appsi_highs"),
        (NewSolverFactory, "highs"),
        (pyo.SolverFactory, "ipopt"),
        (pyo.SolverFactory, "ipopt_v2"),
        (NewSolverFactory, "ipopt"),
    ],
)
def test_solvers_refuse(factory, name, request):
    solver = factory(name)
    if "ipopt" in name:
        solver = ipopt_object(factory, name, request.getfixturevalue("ipopt"))
    m = capacity_model()
    m.safe.deactivate()
    solver.solve(m)
    m.safe.activate()
    with pytest.raises(Exception, match="sborm"):
        solver.solve(m)  # a persistent solver updates its copy
    with pytest.raises(Exception, match="sborm"):
        solver.solve(capacity_model())


@pytest.mark.parametrize(
    "name",
    [
        "contrib.deactivate_trivial_constraints",
        "contrib.constraints_to_var_bounds",
        "core.relax_integer_vars",
    ],
)
def test_preprocessing_does_not_remove_the_guard(name):
    m = capacity_model()
    with pytest.raises(Exception, match="sborm"):
        pyo.TransformationFactory(name).apply_to(m)
        pyo.SolverFactory("highs").solve(m)


@pytest.mark.parametrize("solved", [False, True])
def test_pprint_and_display_work_quietly(solved, caplog):
    m = capacity_model()
    m.each = BufferedReliabilityConstraint([1, 2], limit_states=[m.v["b"] - m.x], target=0.2)
    m.x.value = m.y.value = 1
    if solved:
        solve(m)
    for component in (m, m.safe, m.each, m.each[1]):
        for show in (component.pprint, component.display):
            show(ostream=(stream := io.StringIO()))
            assert "safe" in stream.getvalue() or "each" in stream.getvalue()
    m.safe.pprint(ostream=(stream := io.StringIO()))
    assert "v[a] - x - y" in stream.getvalue() and "any_of('g')" in stream.getvalue()
    assert not caplog.text


def disjunctive_model():
    m = loaded_model()
    m.careful, m.rich = Disjunct(), Disjunct()
    m.careful.safe = BufferedReliabilityConstraint(limit_states=[m.v["a"] - m.x], target=0.1)
    m.rich.floor = pyo.Constraint(expr=m.x >= 30)
    m.either = Disjunction(expr=[m.careful, m.rich])
    return m


@pytest.mark.parametrize("solver", ["sborm", "highs"])
@pytest.mark.parametrize(
    ("name", "options"),
    [("gdp.bigm", {}), ("gdp.bigm", {"bigM": 100}), ("gdp.hull", {}), ("gdp.binary_multiplication", {})],
)
def test_a_constraint_inside_a_disjunct_is_never_dropped(solver, name, options, caplog):
    with pytest.raises(Exception) as caught:
        m = disjunctive_model()
        pyo.TransformationFactory(name).apply_to(m, **options)
        pyo.SolverFactory(solver).solve(m)
    assert "sborm" in str(caught.value) + caplog.text


@pytest.mark.parametrize("name", [None, "sborm.linearize", "sborm.extensive_form"])
@pytest.mark.parametrize("transformed", [False, True])
def test_a_constraint_inside_a_disjunct_is_refused_with_a_remedy(name, transformed):
    m = disjunctive_model()
    if transformed:
        pyo.TransformationFactory("gdp.bigm").apply_to(m, bigM=100)
    with pytest.raises(ModelingError, match=r"careful.safe.*Disjunct.*binary"):
        solve(m) if name is None else pyo.TransformationFactory(name).apply_to(m)


@pytest.mark.parametrize("indexed", [False, True])
def test_a_constraint_that_failed_to_build_is_not_ignored(indexed):
    m = loaded_model()
    with pytest.raises(ModelingError):
        m.safe = BufferedReliabilityConstraint(*[[1, 2]] * indexed, limit_states=[m.v["a"] - m.x], target=2)
    with pytest.raises(ModelingError, match=r"'safe.*could not be built"):
        solve(m)
    with pytest.raises(Exception, match="sborm"):
        pyo.SolverFactory("highs").solve(m)
    m.del_component(m.safe)
    solve(m)
