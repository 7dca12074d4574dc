import pyomo.environ as pyo
import pytest
from pyomo.contrib.piecewise import PiecewiseLinearFunction
from pyomo.mpec import Complementarity, complements
from pytest import approx

from pyomo_sborm import ModelingError
from pyomo_sborm.modeling.refusals import unsupported_operator
from tests.plugins.models import A, capacity_cost, capacity_model, solve, superquantile


def test_special_ordered_sets_in_a_suffix_are_refused():
    m = capacity_model()
    m.sosno = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.sosno[m.x] = m.sosno[m.y] = 1
    with pytest.raises(ModelingError, match="Suffix 'sosno'"):
        solve(m)
    m.sosno.deactivate()
    solve(m)
    assert m.cost() == approx(capacity_cost())


def either_or(*transformations):
    m = capacity_model()
    m.either = Complementarity(expr=complements(m.x >= 0, m.y >= 0))
    for name in transformations:
        pyo.TransformationFactory(name).apply_to(m)
    return m


@pytest.mark.parametrize("transformation", ["mpec.nl", "mpec.standard_form"])
def test_a_complementarity_that_only_marks_its_rows_is_refused(transformation):
    with pytest.raises(ModelingError, match=f"'either'.*{transformation}"):
        solve(either_or(transformation))


def test_the_remedy_for_a_complementarity_works():
    solve(m := either_or("mpec.simple_disjunction", "gdp.bigm"))
    assert m.cost() == approx(2 * superquantile(A, 0.1))


def test_the_remedy_for_a_piecewise_function_works():
    m = capacity_model()
    m.curve = PiecewiseLinearFunction(tabular_data={0: 0, 10: 30, 40: 50})
    m.safe.limit_states["g"] = m.v["a"] - (capacity := m.curve(m.x))
    message = str(unsupported_operator(capacity.expr, "It"))
    assert "'curve'" in message
    pyo.TransformationFactory(message.split()[-1].rstrip(".")).apply_to(m)
    solve(m)
    assert m.x.value == approx(superquantile(A, 0.1) / 3)
