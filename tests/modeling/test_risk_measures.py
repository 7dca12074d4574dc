"""Statistics as Pyomo expressions. Solves with them are tested with their strategy."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.common.errors import DeveloperError
from scipy import stats

import pyomo_sborm as sborm
from pyomo_sborm import ModelingError, RandomVector, expectation, maximum, superquantile

LOADS, WEIGHTS = np.array([-3.0, -1.0, 0.5, 3.5]), np.array([0.1, 0.2, 0.3, 0.4])


def model(**arguments):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(1, 5), initialize=2)
    m.v = RandomVector({"load": LOADS}, **arguments)
    return m, m.v["load"]


def solve(m, **options):
    return pyo.SolverFactory("sborm").solve(m, **options)


def test_values_are_the_weighted_sample_figures():
    m, load = model(weights=10 * WEIGHTS)
    m.tail = pyo.Param(initialize=0.5, mutable=True)
    squares, mean = (LOADS - 2) ** 2, WEIGHTS @ LOADS
    assert pyo.value(expectation((load - m.x) ** 2)) == pytest.approx(WEIGHTS @ squares)
    assert pyo.value(expectation((load - expectation(load)) ** 2)) == pytest.approx(
        WEIGHTS @ (LOADS - mean) ** 2
    )
    worst = superquantile(m.x * load, m.tail)
    assert pyo.value(worst) == pytest.approx(2 * (0.4 * 3.5 + 0.1 * 0.5) / 0.5)
    m.tail = 1
    assert pyo.value(worst) == pytest.approx(2 * mean)
    assert pyo.value(expectation(3 * m.x)) == 6
    assert str(worst) == "superquantile(v[load]*x, tail)"


@pytest.mark.parametrize("tail", [0, 1.5, -0.1, 95, None, "5%", True, float("nan")])
def test_a_bad_tail_is_refused(tail):
    with pytest.raises(ModelingError, match="The tail of a superquantile"):
        superquantile(1.0, tail)


def test_a_tail_is_no_variable_or_random_entry():
    m, load = model()
    for tail in (m.x, load):
        with pytest.raises(ModelingError, match="tail"):
            superquantile(load, tail)


@pytest.mark.parametrize("name", ["highs", "appsi_highs", "lp", "nl", "mps"])
@pytest.mark.parametrize("statistic", [expectation, lambda f: superquantile(f, 0.5)])
def test_other_solvers_never_use_the_means(name, statistic, tmp_path):
    m, load = model()  # its mean is 0, and Pyomo takes a product with 0 for a constant
    m.cost = pyo.Objective(expr=m.x + statistic(m.x * load))
    with pytest.raises((DeveloperError, ValueError, RuntimeError), match=r"OnlySbormSolves|degree"):
        pyo.SolverFactory(name).solve(m) if "highs" in name else m.write(str(tmp_path / f"model.{name}"))


def test_copies_have_their_own_variables_and_tails():
    m, load = model()
    m.tail = pyo.Param(initialize=0.5, mutable=True)
    m.cost = pyo.Objective(expr=superquantile(m.x * load, m.tail) + expectation(maximum(0, load - m.x)))
    for copy in (m.clone(), pickle.loads(pickle.dumps(m))):
        copy.x.value, copy.tail = 3, 0.25
        assert pyo.value(copy.cost) == pytest.approx(3 * 3.5 + 0.5 / 4)
    assert pyo.value(m.cost) == pytest.approx(2 * 2 + 1.5 / 4)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (
            lambda x, v: superquantile(x * v, 0.5) >= 1,
            "superquantile in 'row' is maximized or bounded from below",
        ),
        (lambda x, v: superquantile(x * v, 0.5) == 1, "superquantile in 'row' .* equality"),
        (lambda x, v: (0, expectation(abs(x - v)), 4), "expectation in 'row' .* range"),
        (lambda x, v: expectation(abs(x - v)) ** 2 <= 9, "expectation in 'row' .* either way"),
        (lambda x, v: (x - 2) * expectation(abs(x - v)) <= 9, "expectation in 'row' .* either way"),
        (lambda x, v: expectation(x * v) + v <= 9, "'row' uses the random entry"),
    ],
)
def test_uses_that_cannot_be_honored_are_refused(row, message):
    m, load = model()
    m.cost = pyo.Objective(expr=m.x)
    m.row = pyo.Constraint(expr=row(m.x, load))
    with pytest.raises(ModelingError, match=message):
        solve(m)


def test_a_limit_state_takes_no_statistic():
    m, load = model()
    m.cost = pyo.Objective(expr=m.x)
    m.safe = sborm.BufferedReliabilityConstraint(limit_states=load - expectation(m.x * load), target=0.5)
    with pytest.raises(ModelingError, match=r"'safe' uses expectation\(\)"):
        solve(m)


def test_likelihood_ratios_give_a_superquantile_but_no_expectation():
    _model, load = model(likelihood_ratios=[1, 1, 0.4, 0.4])
    assert pyo.value(superquantile(load, 0.2)) == pytest.approx(2)
    with pytest.raises(ModelingError, match="likelihood ratios"):
        pyo.value(expectation(load))
    with pytest.raises(ModelingError, match="total probability"):
        pyo.value(superquantile(load, 0.9))


@pytest.mark.parametrize(
    "use",
    [
        lambda m: solve(m, method="proximal_bundle"),
        lambda m: pyo.TransformationFactory("sborm.linearize").apply_to(m),
    ],
)
def test_only_the_default_method_takes_them(use):
    m, load = model()
    m.cost = pyo.Objective(expr=expectation(m.x * load))
    with pytest.raises(ModelingError, match=r"'cost' uses expectation\(\)"):
        use(m)


def test_a_vector_with_no_size_gets_one():
    m = pyo.ConcreteModel()
    m.v = RandomVector({"z": stats.norm()})
    assert pyo.value(expectation(m.v["z"] ** 2)) == pytest.approx(1, abs=0.03)
    assert len(m.v.to_frame()) == 40_000
    assert pyo.value(superquantile(m.v["z"], 0.001)) == pytest.approx(3.367, abs=0.06)
    assert len(m.v.to_frame()) == 399_600
