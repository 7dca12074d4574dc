import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

from pyomo_sborm import BufferedReliabilityConstraint, ModelingError, RandomVector, black_box
from pyomo_sborm.evaluation.black_box import Signature
from pyomo_sborm.evaluation.programs.box_call import Box
from pyomo_sborm.modeling.compiled import compile_constraint
from pyomo_sborm.modeling.compiler import Unknowns

LOADS = np.random.default_rng(0).uniform(5, 9, (1, 200))
ROUNDINGS = {
    "decimals": lambda y: np.round(y, 3),
    "float32": lambda y: y.astype("f4"),
    "other units": lambda y: np.round(y * 1450.38) / 1450.38,
    "noise": lambda y: y + 1e-5 * np.sin(1e9 * y),
}


def program_of(function, bounds=(0, None), **options):
    m = pyo.ConcreteModel()
    m.x, m.v = pyo.Var(bounds=bounds), RandomVector({"load": LOADS[0]})
    g = black_box(function, variables=m.x, random=m.v["load"], **options)
    m.safe = BufferedReliabilityConstraint(limit_states=10 * g - 1, target=0.1)
    return compile_constraint(m.safe, Unknowns(), 1).function.program


@pytest.mark.parametrize("rounding", ROUNDINGS)
@pytest.mark.parametrize("unit, lower", [(1, 0), (1e-6, 0), (1e6, 4e6)])
def test_slopes_of_rounded_results(rounding, unit, lower):
    program = program_of(lambda x, load: ROUNDINGS[rounding](load * unit / x), (lower, None))
    assert program.jacobian(np.array([4.0 * unit]), LOADS) == approx(-10 * LOADS / 16 / unit, rel=0.03)


def test_slopes_of_rounded_results_at_zero():
    program = program_of(lambda x, load: np.round(load * np.exp(x), 3), (-2, 2))
    assert program.jacobian(np.zeros(1), LOADS) == approx(10 * LOADS, rel=0.03)


def test_a_smooth_box_takes_one_more_call():
    calls = []
    program = program_of(lambda x, load: calls.append(x) or load / x)
    assert program.jacobian(np.array([4.0]), LOADS) == approx(-10 * LOADS / 16, rel=1e-9)
    assert len(calls) == 3


def test_all_outputs_share_that_call():
    calls = []
    signature = Signature(
        "f", lambda x, v: calls.append(x) or v / x[:, None], None, "array", 3, "single", (0, 1, 2)
    )
    Box(signature, np.zeros(3), np.full(3, 9.0), np.zeros(3, bool)).jacobian(
        np.full(3, 0.7), LOADS, {0, 1, 2}
    )
    assert len(calls) == 2 * 3 + 1


def test_noise_is_that_of_rounding_and_a_kink_is_none():
    x = np.array([4.0])
    rounded = program_of(lambda x, load: np.round(load / x, 3))
    assert rounded.noise(x, LOADS) == approx(10 * 1e-3 / 12**0.5, rel=0.5)
    assert program_of(lambda x, load: load / x + abs(x - 4.0001)).noise(x, LOADS) == 0


def test_a_given_step_is_absolute():
    calls = []
    program_of(lambda x, load: calls.append(x) or load / x, step=0.5).jacobian(np.array([4.0]), LOADS)
    assert sorted(calls) == [3.5, 4.5]


@pytest.mark.parametrize("step", [0, np.nan, True, "1", [1, 2], {"y": 1}])
def test_bad_steps_are_refused(step):
    with pytest.raises(ModelingError, match="step="):
        program_of(np.divide, step=step)


@pytest.mark.parametrize("decimals, x", [(4, 50.00003), (4, 4.00005), (4, 0.0123), (2, 4.0), (1, 7.25)])
def test_slopes_in_a_variable_that_is_rounded_beside_one_that_is_not(decimals, x):
    def deck(x, load):
        return load / x[0] + load / float(f"{x[1]:.{decimals}f}")

    box = Box(
        Signature("f", deck, None, "array", 2, "single", None), *np.outer([0, 99], [1, 1]), np.zeros(2, bool)
    )
    slopes = box.jacobian(np.array([x, x]), LOADS, {0, 1})
    assert slopes[0] == approx(-LOADS / x**2, rel=0.03) and slopes[1] == approx(-LOADS / x**2, rel=0.08)


def test_noise_is_that_of_a_rounded_variable():
    program = program_of(lambda x, load: load - 3 * np.round(x, 2))
    assert program.noise(np.array([4.003]), LOADS) == approx(10 * 3e-2 / 12**0.5, rel=0.5)


def test_a_flat_stretch_before_a_kink_is_no_tread():
    program = program_of(lambda x, load: load + max(0, x - 4.1))
    assert not program.jacobian(np.array([4.0]), LOADS).any()


def test_a_design_is_optimal_in_a_variable_that_is_rounded():
    m = pyo.ConcreteModel()
    m.x, m.v = pyo.Var([0, 1], bounds=(1, 100), initialize=30), RandomVector({"load": LOADS[0]})
    m.cost = pyo.Objective(expr=m.x[0] + 4 * m.x[1])
    g = black_box(lambda x, load: load / x[0] + load / round(x[1], 2) - 2, variables=m.x, random=m.v["load"])
    m.safe = BufferedReliabilityConstraint(limit_states=g, target=0.5)
    pyo.SolverFactory("sborm").solve(m)
    assert m.cost() == approx(4.5 * np.sort(LOADS[0])[100:].mean(), rel=1e-3)
