import math

import pyomo.environ as pyo
import pytest
from pyomo import dae
from pytest import approx

from pyomo_sborm import EvaluationError, ModelingError, RandomVector
from pyomo_sborm.modeling.compiler import Unknowns
from pyomo_sborm.modeling.host import read_host
from tests.plugins.models import capacity_cost, capacity_model, snapshot, solve


@pytest.fixture
def m():
    m = capacity_model()
    m.w = RandomVector({"zero": [-1.0, 1.0], "one": [0.0, 2.0]})
    return m


def refused(m, words, error=ModelingError):
    before = snapshot(m)
    with pytest.raises(error, match=words):
        solve(m)
    assert snapshot(m) == before


USES = {
    "term": lambda m: m.x + m.w["one"],
    "zero coefficient": lambda m: m.w["zero"] * m.x + m.y,
    "zero factor": lambda m: m.w["zero"] * (m.x + m.y) ** 2 + m.y,
    "exponent": lambda m: m.x ** m.w["one"],
    "condition": lambda m: pyo.Expr_if(m.w["one"] >= 0.5, m.x, m.y),
    "nonlinear": lambda m: pyo.sin(m.x * m.w["one"]),
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("kind", ["Constraint", "Objective"])
def test_a_random_entry_outside_a_limit_state_is_named(m, use, kind):
    m.named = pyo.Expression(expr=USES[use](m))
    if kind == "Objective":
        m.cost.set_value(USES[use](m))
    else:
        m.row = pyo.Constraint(expr=m.named <= 100)
    refused(m, rf"{kind} '(row|cost)' uses the random entry 'w\[")


def test_a_random_bound_is_named(m):
    m.row = pyo.Constraint(expr=m.x >= m.w["one"])
    refused(m, r"'row' uses the random entry 'w\[one\]'")
    m.row.deactivate()
    m.x.setlb(2 * m.w["one"])
    refused(m, r"'x' uses the random entry 'w\[one\]'")


def test_there_must_be_one_objective(m):
    m.other = pyo.Objective(expr=m.x)
    refused(m, "2 active objectives .'cost', 'other'")
    m.other.deactivate()
    m.cost.deactivate()
    refused(m, "no active objective")


@pytest.mark.parametrize(
    ("value", "words"), [(None, "no value"), (float("nan"), "NaN"), (0, "undefined"), (-1, "not a number")]
)
def test_a_bad_coefficient_names_its_row(m, value, words):
    m.p = pyo.Param(mutable=True, within=pyo.Any)
    m.row = pyo.Constraint(expr=m.p**-0.5 * m.x <= 100)
    if value is not None:
        m.p = value
    with pytest.raises(ModelingError, match=f"'row'.*{words}"):
        solve(m)


def test_a_row_undefined_at_the_start_is_named(m):
    m.x.value = 1
    m.row = pyo.Constraint(expr=pyo.log(m.x - 2) <= 100)
    refused(m, "'row' is NaN or infinite at the start", EvaluationError)


def test_components_that_need_a_transformation_are_named(m):
    m.flag = pyo.BooleanVar()
    m.logic = pyo.LogicalConstraint(expr=m.flag)
    refused(m, r"'logic'.*core\.logical_to_linear")
    m.logic.deactivate()
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.level = pyo.Var(m.t)
    m.rate = dae.DerivativeVar(m.level)
    refused(m, r"'rate.*Discretize")
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=2)
    solve(m)
    assert m.cost() == approx(capacity_cost())


def test_a_domain_with_gaps_is_refused(m):
    m.y.domain = pyo.RangeSet(0, 10, 2)
    refused(m, "'y' has the domain")


def test_variables_that_a_transformation_replaced_only_elsewhere_are_refused(m):
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.limit] = 10
    solve(copy := pyo.TransformationFactory("core.scale_model").create_using(m, rename=False))
    assert copy.cost() == approx(capacity_cost())
    m.scaling_factor[m.x] = 10
    refused(pyo.TransformationFactory("core.scale_model").create_using(m, rename=False), r"scale_model.*'x'")

    m.same = pyo.Constraint(expr=m.x == m.y)
    m.safe.deactivate()
    pyo.TransformationFactory("contrib.aggregate_vars").apply_to(m)
    m.safe.activate()
    refused(m, "aggregate_vars")


@pytest.mark.parametrize("huge", [1e20, 1e30])
def test_huge_row_bounds_are_absent(m, huge):
    m.linear = pyo.Constraint(expr=(-huge, m.x + m.y + 1e6, huge))
    m.shifted = pyo.Constraint(expr=m.x - huge <= 0)
    m.nonlinear = pyo.Constraint(expr=(-huge, m.x * m.y, huge))
    host, components = read_host(m, Unknowns())
    assert components.inequalities == []
    assert host.row_lower[-2:].tolist() == [-math.inf] * 2
    assert host.row_upper[-2:].tolist() == [math.inf] * 2
    solve(m)
    assert m.cost() == approx(capacity_cost())


def test_templated_rows_and_objectives_are_read(m, monkeypatch):
    monkeypatch.setattr("pyomo.core.base.constraint.TEMPLATIZE_CONSTRAINTS", True)
    monkeypatch.setattr("pyomo.core.base.objective.TEMPLATIZE_OBJECTIVES", True)
    m.z, m.least = pyo.Var([1, 2]), pyo.Param([1, 2], initialize={1: 5, 2: 6})
    m.floor = pyo.Constraint([1, 2], rule=lambda m, i: m.z[i] >= m.least[i])
    m.total = pyo.Objective([1], rule=lambda m, i: m.cost.expr + m.z[i] + m.z[i + 1])
    assert hasattr(m.floor[1], "template_expr") and hasattr(m.total[1], "template_expr")
    monkeypatch.undo()
    m.cost.deactivate()
    solve(m)
    assert m.total[1]() == approx(capacity_cost() + 11)


def test_a_deep_row_with_shared_parts_is_linear(m):
    level = m.x
    for _ in range(2000):
        level = 0.5 * level + level / 2 + m.y
    m.row = pyo.Constraint(expr=level <= 1e9)
    host, components = read_host(m, Unknowns())
    row = dict(zip((variable.name for variable in components.variables), host.matrix.toarray()[-1]))
    assert row == {"x": 1, "y": 2000}
