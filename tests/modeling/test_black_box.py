import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx

from pyomo_sborm import BufferedReliabilityConstraint, EvaluationError, ModelingError, black_box
from pyomo_sborm.evaluation.black_box import Signature
from pyomo_sborm.evaluation.programs.box_call import Box
from tests.plugins.models import A, B, loaded_model, nonlinear_model, snapshot, solve, superquantile


@pytest.fixture
def m():
    m = loaded_model()
    m.z = pyo.Var(["p", "q"], bounds=(0, 40), initialize={"p": 3, "q": 5})
    m.factor = pyo.Param(["p", "q"], initialize={"p": 3, "q": 5})
    m.knob = pyo.Param(initialize=5, mutable=True)
    m.x.value, m.y.value = 3, 5
    return m


VARIABLES = {
    "one": (lambda m: m.x, lambda x: x + 10),
    "list": (lambda m: [m.x, m.y], lambda x: x @ [1, 2]),
    "generator": (lambda m: (m.z[k] for k in "pq"), lambda x: x @ [1, 2]),
    "slice": (lambda m: m.z[:], lambda x: x @ [1, 2]),
    "indexed": (lambda m: m.z, lambda x: x["p"] + 2 * x["q"]),
    "mapping": (lambda m: {"first": m.x, "second": m.knob}, lambda x: x["first"] + 2 * x["second"]),
    "constants": (lambda m: m.factor, lambda x: x["p"] + 2 * x["q"]),
    "none": (lambda m: [], lambda x: 13 + len(x)),
}
RANDOM = {
    "one": (lambda m: m.v["a"], lambda v: v),
    "list": (lambda m: [m.v["b"], m.v["a"]], lambda v: v[1]),
    "vector": (lambda m: m.v, lambda v: v["a"]),
    "mapping": (lambda m: {"other": m.v["b"], "load": m.v["a"]}, lambda v: v["load"]),
}


@pytest.mark.parametrize("variables", VARIABLES)
@pytest.mark.parametrize("random", RANDOM)
def test_argument_layouts(m, variables, random):
    (design, capacity), (entries, load) = VARIABLES[variables], RANDOM[random]
    g = black_box(lambda x, v: load(v) - capacity(x), variables=design(m), random=entries(m))
    m.safe = BufferedReliabilityConstraint(limit_states=g, target=0.1)
    assert m.safe.evaluate().superquantile == approx(superquantile(A - 13, 0.1))
    assert pyo.value(g) == approx(A.mean() - 13)


def states(x, v):
    return np.array([v["a"] - x[0] * x[1], v["b"] - x[0] ** 2])


def jacobian(x, v):
    return np.repeat([[[-x[1], -x[0]]], [[-2 * x[0], 0]]], len(v["a"]), axis=1)


def named(function):
    return lambda x, v: dict(zip("qp", function(x, v)[::-1]))


def boxed_model(function=states, **arguments):
    m = nonlinear_model()
    m.del_component(m.safe)
    g = black_box(function, variables=[m.x, m.y], random=m.v, **{"outputs": 2} | arguments)
    m.safe = BufferedReliabilityConstraint(limit_states=g, target=0.1)
    return m


@pytest.fixture(scope="module")
def optimum():
    solve(m := nonlinear_model())
    return m.cost()


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"gradient": jacobian, "outputs": np.int64(2)},
        {"function": named(states), "gradient": named(jacobian), "outputs": ["p", "q"]},
        {"function": lambda x, v: pd.DataFrame(named(states)(x, v)), "outputs": ["p", "q"]},
        {"function": lambda x, v: list(states(x, v))},
    ],
)
def test_a_box_solves_like_its_expressions(arguments, optimum):
    m = boxed_model(**arguments)
    solve(m)
    assert m.cost() == approx(optimum, rel=1e-5)
    x = [m.x.value, m.y.value]
    assert superquantile(states(x, {"a": A, "b": B}).max(axis=0), 0.1) <= 1e-12


@pytest.mark.parametrize("gradient", [None, lambda x, a: -2 * x * np.ones_like(a)])
def test_a_box_mixes_with_expressions(m, gradient):
    g = black_box(lambda x, a: a - x**2, variables=m.x, random=m.v["a"], gradient=gradient)
    m.y.fix(2)
    m.safe = BufferedReliabilityConstraint(limit_states=[2 * g + m.v["b"] - m.y, m.v["b"] - 99], target=0.1)
    solve(m)
    assert m.x.value == approx((superquantile(2 * A + B - 2, 0.1) / 2) ** 0.5, rel=1e-6)


@pytest.mark.parametrize("gradient", [None, jacobian])
def test_calls_are_counted_and_stay_within_bounds(gradient):
    calls = {"function": [], "gradient": []}

    def watched(role, function):
        def call(x, v):
            assert 5 <= x[0] <= 40 and 1 <= x[1] <= 40
            calls[role].append(len(v["a"]))
            return function(x, v)

        return function and call

    m = boxed_model(watched("function", states), gradient=watched("gradient", gradient))
    m.x.setlb(5)
    m.x.value, m.y.value = 40, 100
    counts = solve(m).extra_info.counts
    assert m.x.value == 5
    for role, sizes in calls.items():
        assert counts.get(f"black_box_{role}_calls", 0) == len(sizes)
        assert counts.get(f"black_box_{role}_samples", 0) == sum(sizes)
    assert min(calls["gradient" if gradient else "function"]) < len(A)


def test_an_integer_variable_only_takes_whole_values(m):
    def whole(x, a):
        assert x == round(x)
        return a - x**2

    m.x.domain, m.x.value = pyo.Integers, 20
    m.safe = BufferedReliabilityConstraint(
        limit_states=black_box(whole, variables=m.x, random=m.v["a"]), target=0.1
    )
    solve(m)
    assert m.x.value == np.ceil(superquantile(A, 0.1) ** 0.5)


@pytest.mark.parametrize("side", [1, -1])
def test_differences_are_one_sided_beside_undefined_ground(side):
    def function(x, v):
        return v * x**2 if side * (x - 3) >= 0 else v * np.nan

    signature = Signature("f", function, None, "single", 1, "single", None)
    box = Box(signature, np.zeros(1), np.full(1, 9.0), np.zeros(1, bool))
    assert box.jacobian(np.array([3.0]), A[None], {0})[0][0] == approx(6 * A, rel=1e-4)


def test_a_function_cannot_change_the_samples(m):
    def in_place(x, a):
        a -= x
        return a

    g = black_box(in_place, variables=m.x, random=m.v["a"])
    m.safe = BufferedReliabilityConstraint(limit_states=g, target=0.1)
    solve(m)
    assert m.x.value == approx(superquantile(A, 0.1))


def test_a_model_with_a_box_prints_clones_and_pickles(optimum):
    m = boxed_model()
    assert "states[1](x, y, v[a], v[b])" in snapshot(m)
    for copy in (m.clone(), pickle.loads(pickle.dumps(m))):
        solve(copy)
        assert copy.cost() == approx(optimum, rel=1e-5) and m.x.value is None


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"function": lambda x, v: 1 / 0}, "function .*ZeroDivisionError"),
        ({"function": lambda x, v: states(x, v).T}, r"shape \(\d+, 2\), but must have shape \(2, \d+\)"),
        ({"function": lambda x, v: None}, "real numbers"),
        ({"function": lambda x, v: states(x, v) > 0}, "real numbers"),
        ({"function": lambda x, v: states(x, v) + 1j}, "real numbers"),
        ({"function": lambda x, v: {0: v["a"]}}, r"outputs \[1\] are missing"),
        ({"function": lambda x, v: [v["a"], 1.0]}, "unusable"),
        ({"function": lambda x, v: 1.0, "outputs": None}, r"shape \(\)"),
        ({"gradient": states}, "gradient .*shape"),
        ({"gradient": lambda x, v: v["c"]}, "gradient .*KeyError"),
    ],
)
def test_a_fault_inside_is_reported_with_the_name(arguments, words):
    m = boxed_model(name="frame", **arguments)
    before = snapshot(m)
    with pytest.raises(EvaluationError, match=words) as caught:
        solve(m)
    assert "black box 'frame'" in str(caught.value)
    assert snapshot(m) == before


@pytest.mark.parametrize("masked", [False, True])
def test_a_missing_result_is_never_safe(masked):
    def function(x, v):
        values = np.ma.masked_where([v["a"] == A[5]] * 2, states(x, v))
        return values if masked else values.filled(np.nan)

    with pytest.raises(EvaluationError, match="sample 5"):
        solve(boxed_model(function))


def test_an_interrupt_inside_passes_through():
    def function(x, v):
        if x[0] < 20:
            raise KeyboardInterrupt
        return states(x, v)

    m = boxed_model(function)
    before = snapshot(m)
    with pytest.raises(KeyboardInterrupt):
        solve(m)
    assert snapshot(m) == before


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (lambda m: {"function": 3}, "callable"),
        (lambda m: {"gradient": 3}, "callable"),
        (lambda m: {"variables": [m.v["a"]]}, "among its variables"),
        (lambda m: {"variables": 2 * m.x}, "among its variables"),
        (lambda m: {"variables": [m.z]}, "among its variables"),
        (lambda m: {"variables": "x"}, "among its variables"),
        (lambda m: {"random": m.x}, "random="),
        (lambda m: {"random": []}, "random="),
        *[(lambda m, o=o: {"outputs": o}, "outputs=") for o in (0, 1.5, True, "ab", [1, 1], [[1]])],
    ],
)
def test_bad_arguments_are_named(m, arguments, words):
    with pytest.raises(ModelingError, match=f"'frame'.*{words}"):
        black_box(**{"function": states, "variables": m.x, "random": m.v, "name": "frame"} | arguments(m))
