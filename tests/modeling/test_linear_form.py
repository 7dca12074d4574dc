import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

from pyomo_sborm.modeling.linear_form import linear_form, plain_form
from pyomo_sborm.modeling.walking import current_value, distinct_nodes, substituted


@pytest.mark.parametrize("seed", range(40))
def test_the_walkers_agree_with_pyomo(seed):
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.x = pyo.Var(range(4), initialize=lambda _, i: rng.normal())
    m.p, m.named = pyo.Param(initialize=1.7, mutable=True), pyo.Expression(pyo.Any)
    m.x[3].fix()
    operations = [
        lambda a, b: a + b,
        lambda a, b: 3 - a - 2 * b,
        lambda a, b: a * pyo.exp(m.x[3]) + m.p,
        lambda a, b: -a / m.p**2,
        lambda a, b: pyo.Expr_if(m.p >= 2, a * b, b + 1),
        lambda a, b: m.named.add(len(m.named), a + m.x[3]),
    ]
    parts = list(m.x.values())
    for _ in range(12):
        parts.append(operations[rng.integers(6)](parts[-1], parts[rng.integers(len(parts))]))
    expression = parts[-1] + m.x[0]
    form, truth = linear_form(distinct_nodes(expression)), pyo.value(expression)
    assert form.constant + np.dot(form.coefficients, [x.value for x in form.variables]) == approx(truth)
    assert current_value(expression) == approx(truth)
    assert linear_form(distinct_nodes(expression * m.x[1])) is None

    m.z = pyo.Var(initialize=m.x[0].value / 2)
    [copy] = substituted([expression], {id(m.x[0]): 2 * m.z}, lambda e: m.named.add(len(m.named), e))
    m.x[0].value = None
    assert pyo.value(copy) == approx(truth)


def test_a_row_that_defines_a_variable_needs_no_walk():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3))
    row = pyo.Constraint(expr=m.x[0] == 2 * m.x[1] - m.x[2] + 5)
    row.construct()
    form = plain_form(row.body)
    assert (form.coefficients, form.constant) == ([1, -2, 1], -5)
    assert plain_form(m.x[0] - (2 * m.x[0] + m.x[1])) is None
    assert plain_form(m.x[0] - pyo.exp(m.x[1])) is None
