import pyomo.environ as pyo
import pytest
from pytest import approx

from pyomo_sborm import BufferedReliabilityConstraint, EvaluationError, ModelingError
from tests.plugins.models import (
    capacity_cost,
    capacity_model,
    disc_model,
    loaded_model,
    nonlinear_model,
    snapshot,
    solve,
)

NAMES = pytest.mark.parametrize("name", ["sborm.linearize", "sborm.extensive_form"])


def parallel_model():
    m = loaded_model()
    m.safe = BufferedReliabilityConstraint(
        limit_states={1: m.v["a"] - m.x, 2: m.v["b"] - m.y, 3: m.v["a"] - 2 * m.x - m.y},
        cut_sets=[(1, 2), (3,)],
        target=0.1,
    )
    return m


def nonlinear_cost_model():
    m = capacity_model()
    m.cost.set_value(-((m.x - 1) ** 2) - m.y)
    m.cost.sense = pyo.maximize
    return m


def highs(m):
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(m))


def product_with_an_integer():
    m = loaded_model()
    m.y.domain, m.y.bounds = pyo.Integers, (1, 9)
    m.cost.set_value(m.x + 3 * m.y)
    m.safe = BufferedReliabilityConstraint(limit_states=m.v["a"] - m.x * m.y, target=0.1)
    return m


def whole(build):
    def with_integers():
        m = build()
        m.x.domain = pyo.Integers
        return m

    return with_integers


BUILDERS = [capacity_model, parallel_model, nonlinear_model, disc_model, nonlinear_cost_model]


@pytest.mark.parametrize("build", [*BUILDERS, *map(whole, BUILDERS[1:]), product_with_an_integer])
def test_highs_finds_the_solvers_first_step(build):
    m = build()
    m.x.value, m.y.value = 20, 2
    history = solve(m.clone(), subsolver="highs", load_solutions=False).extra_info.history
    first = history[history.iteration == 1].iloc[0]
    pyo.TransformationFactory("sborm.linearize").apply_to(m)
    highs(m)
    assert m.cost() == approx(first.cost, rel=1e-6)


def test_a_linear_integer_subproblem_has_the_optimum_that_the_solver_proves():
    m = whole(capacity_model)()
    m.x.value, m.y.value = 20, 2
    proved = solve(m.clone(), subsolver="highs").problem.upper_bound
    pyo.TransformationFactory("sborm.linearize").apply_to(m)
    highs(m)
    assert m.x.value % 1 == 0 and m.cost() == approx(proved, rel=1e-6)


def test_integers_are_held_where_the_solver_holds_them():
    m = product_with_an_integer()
    m.x.value, m.y.value = 20, 2
    pyo.TransformationFactory("sborm.linearize").apply_to(m)
    highs(m)
    assert m.y.value == 2 and m.x.value < 20


def test_a_linear_series_problem_is_its_own_subproblem():
    m = capacity_model()
    m.x.value, m.y.value = 20, 2
    copy = pyo.TransformationFactory("sborm.linearize").create_using(m)
    highs(copy)
    assert pyo.value(copy.sborm_subproblem.objective) == approx(capacity_cost())
    assert copy.sborm_subproblem.center["x"] == 20
    assert m.safe.active and m.x.value == 20


def test_the_radius_and_the_penalty_take_effect():
    def step(**options):
        m = nonlinear_model()
        m.x.value = m.y.value = 20
        pyo.TransformationFactory("sborm.linearize").apply_to(m, **options)
        highs(m)
        return 20 - m.x.value

    assert step(radius=0.02) == approx(2 * step(radius=0.01)) != 0
    m = capacity_model()
    pyo.TransformationFactory("sborm.linearize").apply_to(m, penalty=1e-3)
    highs(m)
    assert m.cost() == 0


@NAMES
def test_it_reverses_exactly_and_once(name):
    m, transformation = disc_model(), pyo.TransformationFactory(name)
    m.x.value, m.y.value = 20, 2
    m.off = BufferedReliabilityConstraint(limit_states=m.v["b"], target=0.1)
    m.off.deactivate()
    before = snapshot(m)
    token = transformation.apply_to(m)
    assert not m.safe.active
    with pytest.raises(ModelingError, match="another model"):
        transformation.apply_to(m.clone(), reverse=token)
    transformation.apply_to(m, reverse=token)
    assert snapshot(m) == before
    with pytest.raises(ModelingError, match="used already"):
        transformation.apply_to(m, reverse=token)
    solve(m)
    assert m.cost() == approx(capacity_cost())


@NAMES
def test_targets_leave_the_other_constraints_guarded(name):
    m = capacity_model()
    m.each = BufferedReliabilityConstraint([1, 2], limit_states=m.v["b"] - 40, target=0.1)
    copy = pyo.TransformationFactory(name).create_using(m, targets=[m.each[1], m.safe])
    assert [copy.safe.active, copy.each[1].active, copy.each[2].active] == [False, False, True]
    with pytest.raises(Exception, match="sborm"):
        highs(copy)
    before = snapshot(m)
    token = pyo.TransformationFactory(name).apply_to(m, targets=m.each)
    pyo.TransformationFactory(name).apply_to(m, reverse=token)
    assert snapshot(m) == before


@NAMES
def test_mistakes_are_named_and_change_nothing(name):
    m, transformation = capacity_model(), pyo.TransformationFactory(name)
    m.safe.limit_states["g"] = pyo.log(m.v["b"]) - m.x
    before = snapshot(m)
    for options, words in [
        ({"radious": 1}, "radious"),
        ({"targets": m.x}, "target 'x'"),
        ({"reverse": 1}, "token"),
    ]:
        with pytest.raises(ModelingError, match=words):
            transformation.apply_to(m, **options)
    with pytest.raises(EvaluationError, match=r"'g'.*sample"):
        transformation.apply_to(m)
    assert snapshot(m) == before
    with pytest.raises(ModelingError, match="create_instance"):
        transformation.apply_to(pyo.AbstractModel())
