"""Compiled limit states against Pyomo's own evaluation and finite differences of it."""

import random

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr import replace_expressions
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pytest import approx

from pyomo_sborm import ModelingError, RandomVector
from pyomo_sborm.evaluation.programs.program import Program
from pyomo_sborm.modeling.compiler import Compiler, Unknowns

SAMPLES = np.random.default_rng(0).uniform(0.1, 0.9, (2, 6))


@pytest.fixture
def m():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=0.37), pyo.Var(initialize=0.81)
    m.fixed = pyo.Var(initialize=1.5)
    m.fixed.fix()
    m.p = pyo.Param(initialize=2.5, mutable=True)
    m.q = pyo.Param(initialize=3)
    m.v = RandomVector({"a": SAMPLES[0], "b": SAMPLES[1]})
    m.named = pyo.Expression(expr=m.x * m.v["a"] + m.y)
    return m


def check(m, expression):
    unknowns = Unknowns()
    variables = [m.x, m.y]
    for variable in variables:
        unknowns.position(variable)
    compiler = Compiler(unknowns)
    program = Program(compiler.graph, [compiler.compile(expression, "g")], order=2)
    features = program.features(SAMPLES[[column for _, column in program.columns]])
    per_sample = [
        replace_expressions(expression, {id(m.v["a"]): a, id(m.v["b"]): b}) for a, b in SAMPLES.T.tolist()
    ]

    def by_pyomo(x):
        m.x.value, m.y.value = x.tolist()
        return np.array([pyo.value(e) for e in per_sample], float)

    def gradient(x):
        dense = np.zeros((2, SAMPLES.shape[1]))
        dense[program.jacobian_pattern.variables] = program.jacobian(x, features)
        return dense

    x, steps = np.array([0.37, 0.81]), 1e-6 * np.eye(2)
    assert program.values(x, features)[0] == approx(by_pyomo(x), rel=1e-11, abs=1e-12)
    differences = np.array([(by_pyomo(x + h) - by_pyomo(x - h)) / 2e-6 for h in steps])
    assert gradient(x) == approx(differences, rel=1e-5, abs=1e-6)
    pattern, hessian = program.hessian_pattern, np.zeros((2, 2, SAMPLES.shape[1]))
    hessian[pattern.variables, pattern.second_variables] = program.hessians(x, features)
    hessian[0, 1] = hessian[1, 0]
    differences = np.array([(gradient(x + h) - gradient(x - h)) / 2e-6 for h in steps])
    assert hessian == approx(differences, rel=1e-4, abs=1e-5)


FUNCTIONS = "exp log log10 sqrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh ceil floor"


@pytest.mark.parametrize("name", FUNCTIONS.split())
def test_intrinsic_functions_of_the_design_the_samples_and_both(m, name):
    f, shift = getattr(pyo, name), 1 if name == "acosh" else 0
    a = m.v["a"]
    check(m, f(m.x * m.y * a + shift) + f(m.x + shift) * a + m.y * f(a + shift) + f(m.p / 5 + shift))


CASES = {
    "linear": lambda m, a, b: 2 * m.x - m.y / 3 + 4 * a - b + 1,
    "products": lambda m, a, b: (m.x + a) * (m.y - b) * (a + b) * -m.x,
    "quotients": lambda m, a, b: a / m.x + m.x / b + 2 / (m.y + a) + (3 * m.x * a) / (2 * m.y * b),
    "whole powers": lambda m, a, b: sum((m.x - a - 1) ** k for k in (-5, -2, -1, 0, 1, 2, 3, 4, 7)),
    "real powers": lambda m, a, b: (m.x * a) ** 0.5 + m.y**m.p + b**-1.5 + m.x**m.fixed,
    "exponents": lambda m, a, b: m.x**a + a**m.y + 2 ** (m.x * b) + m.x**m.y + (m.x + a) ** (m.y * b),
    "abs": lambda m, a, b: abs(m.x - a) * m.y + abs(b - 0.5) + abs(-m.p),
    "if": lambda m, a, b: pyo.Expr_if(m.x <= a, m.y * b, m.x**2),
    "if strict": lambda m, a, b: pyo.Expr_if(a > float(SAMPLES[0, 2]), m.y, m.x),
    "if weak": lambda m, a, b: pyo.Expr_if(a >= float(SAMPLES[0, 2]), m.y, m.x),
    "if equal": lambda m, a, b: pyo.Expr_if(pyo.floor(3 * a) == 1, m.y * m.x, b),
    "if ranged": lambda m, a, b: pyo.Expr_if(pyo.inequality(0.3, a, m.y), m.x, -m.y),
    "if on a Param": lambda m, a, b: pyo.Expr_if(m.p >= 3, m.x, m.y) * a,
    "if that guards": lambda m, a, b: pyo.Expr_if(a >= m.x, pyo.sqrt(abs(a - m.x)), 0),
    "max and min": lambda m, a, b: MaxExpression((m.x, a, m.y * b)) - MinExpression((m.y, a + m.x, 2)),
    "named": lambda m, a, b: m.named**2 - m.named * b,
    "data": lambda m, a, b: m.p * m.x * a + m.q * m.fixed * b - m.fixed / m.p,
    "numpy": lambda m, a, b: np.float64(2) * m.x * a + np.int64(3) * b ** np.float64(2) - m.y / np.int8(2),
    "matrix": lambda m, a, b: np.array([1.0, 2.0]) @ np.array([m.x * a, m.y + b], dtype=object),
    "quicksum": lambda m, a, b: pyo.quicksum(k * a * m.x + m.y for k in range(50)),
    "one entry": lambda m, a, b: a,
}


@pytest.mark.parametrize("case", CASES)
def test_operators(m, case):
    check(m, CASES[case](m, m.v["a"], m.v["b"]))


@pytest.mark.parametrize("seed", range(40))
def test_random_expressions(m, seed):
    rng = random.Random(seed)
    terms = [m.x, m.y, m.v["a"], m.v["b"], m.p, m.fixed, m.named, m.x + 2 * m.v["b"]]
    combinations = [
        lambda a, b: a + b,
        lambda a, b: 2 * a - b / 3,
        lambda a, b: a * b,
        lambda a, b: -a / (1 + b**2),
        lambda a, b: pyo.sin(a) * b,
        lambda a, b: pyo.log(1 + a * a) - b,
    ]
    for _ in range(8):
        terms.append(rng.choice(combinations)(rng.choice(terms[-3:]), rng.choice(terms)))
    check(m, terms[-1] + m.v["a"])


def test_a_deep_expression_needs_no_recursion(m):
    expression = m.x
    for _ in range(3000):
        expression = pyo.sin(expression)
    compiler = Compiler(Unknowns())
    program = Program(compiler.graph, [compiler.compile(expression, "g")], order=0)
    expected = 1.0
    for _ in range(3000):
        expected = np.sin(expected)
    assert program.values(np.ones(1), np.empty((0, 1)))[0, 0] == approx(expected)


def test_what_cannot_be_compiled_is_named(m):
    m.f = pyo.ExternalFunction(lambda x: x)
    m.empty = pyo.Param(mutable=True)
    m.text = pyo.Param(initialize="high", mutable=True, within=pyo.Any)
    for expression, words in [
        (m.f(m.x), "unsupported operator 'f'.*black_box"),
        (m.x * m.empty, "'empty', which has no value"),
        (m.x * m.text, "'text'.*not a number"),
    ]:
        with pytest.raises(ModelingError, match=f"My owner.*{words}"):
            Compiler(Unknowns()).compile(expression, "My owner")
