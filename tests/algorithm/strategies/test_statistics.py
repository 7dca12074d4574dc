"""Solves with expectations and superquantiles, against closed forms and the scenario LP."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats

import pyomo_sborm as sborm
from pyomo_sborm import ModelingError, RandomVector, expectation, maximum, minimum, superquantile
from pyomo_sborm.algorithm.strategies.statistics import groups

DEMAND = np.random.default_rng(0).gamma(9, 10, 1001)


def solve(m, expected="optimal", **options):
    results = pyo.SolverFactory("sborm").solve(m, **options)
    assert results.solver.termination_condition.value == expected, results.solver.message
    if expected != "infeasible":
        reported = results.problem.upper_bound if m.cost.is_minimizing() else results.problem.lower_bound
        assert reported == pytest.approx(pyo.value(m.cost), rel=1e-11, abs=1e-11)
    return results


def newsvendor(demand=DEMAND, **arguments):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, None))
    m.v = RandomVector({"demand": demand}, **arguments)
    m.shortage = pyo.Expression(expr=maximum(0, m.v["demand"] - m.x))
    m.cost = pyo.Objective(expr=m.x + 4 * expectation(m.shortage))
    return m


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_the_newsvendor_orders_the_critical_fractile(unit):
    m = newsvendor(unit * DEMAND)
    assert solve(m).problem.number_of_variables == 1
    assert m.x.value == pytest.approx(unit * np.sort(DEMAND)[750], rel=1e-5)


def test_the_newsvendor_of_normal_demand():
    m = newsvendor(stats.norm(100, 20), size=1 << 14, sampling="sobol")
    solve(m)
    z = stats.norm.ppf(0.75)
    assert m.x.value == pytest.approx(100 + 20 * z, rel=2e-4)
    assert pyo.value(m.cost) == pytest.approx(100 + 4 * 20 * stats.norm.pdf(z), rel=1e-4)


def test_a_profit_is_maximized_in_whole_units_on_weighted_samples():
    weights = np.random.default_rng(1).integers(0, 4, len(DEMAND))
    m = newsvendor(weights=weights)
    m.x.domain = pyo.Integers
    m.cost.set_value(expectation(5 * minimum(m.x, m.v["demand"]) - 2 * m.x))
    m.cost.sense = pyo.maximize
    solve(m)
    profits = [np.average(5 * np.minimum(x, DEMAND) - 2 * x, weights=weights) for x in range(200)]
    assert m.x.value == np.argmax(profits)


def test_mean_plus_cvar_of_normal_returns():
    """The loss is normal, so the objective is (1 + a) mean + a sd pdf(z) / tail."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1))
    m.v = RandomVector(
        {"a": stats.norm(0.10, 0.2), "b": stats.norm(0.04, 0.1)}, size=1 << 15, sampling="sobol"
    )
    loss = -m.x * m.v["a"] - (1 - m.x) * m.v["b"]
    m.cost = pyo.Objective(expr=expectation(loss) + 0.5 * superquantile(loss, 0.05))
    solve(m)
    x, factor = np.linspace(0, 1, 10001), stats.norm.pdf(stats.norm.ppf(0.95)) / 0.05
    exact = -1.5 * (0.04 + 0.06 * x) + 0.5 * factor * np.hypot(0.2 * x, 0.1 * (1 - x))
    assert m.x.value == pytest.approx(x[exact.argmin()], abs=3e-3)
    assert pyo.value(m.cost) == pytest.approx(exact.min(), abs=1e-4)


def random_model(seed, by_scenario):
    """The same problem with statistics, or as the LP of Rockafellar and Uryasev."""
    generator = np.random.default_rng(seed)
    count, size, tail = generator.integers(1, 5), generator.integers(5, 60), generator.uniform(0.05, 0.9)
    demands, yields = generator.uniform(1, 9, (size, count)), generator.uniform(0.5, 1.5, (size, count))
    prices, weights = generator.uniform(1, 6, count), generator.dirichlet(np.ones(size))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(count), bounds=(0, 30))
    m.extra, m.rows = pyo.VarList(), pyo.ConstraintList()
    m.v = RandomVector(np.hstack([demands, yields]), weights=weights)

    def above(*pieces):
        variable = m.extra.add()
        for piece in pieces:
            m.rows.add(variable >= piece)
        return variable

    def mean(f):
        if by_scenario:
            return sum(w * f(row, above) for w, row in zip(weights, np.hstack([demands, yields])))
        return expectation(f(m.v, maximum))

    def worst(f):
        z = m.extra.add() if by_scenario else None
        return (
            z + mean(lambda v, _: above(0, f(v, above) - z)) / tail
            if by_scenario
            else superquantile(f(m.v, maximum), tail)
        )

    def loss(v, largest):
        return sum(m.x[k] + prices[k] * largest(0, v[k] - v[count + k] * m.x[k]) for k in range(count))

    m.cost = pyo.Objective(expr=mean(loss) + generator.uniform(0, 2) * worst(loss))
    m.delivered = pyo.Constraint(expr=mean(lambda v, _: v[count] * m.x[0]) == generator.uniform(3, 9))
    m.risk = pyo.Constraint(
        expr=worst(lambda v, _: v[count - 1] - m.x[count - 1]) <= generator.uniform(-1, 4)
    )
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


@pytest.mark.parametrize("seed", range(20))
def test_against_the_scenario_lp(seed):
    m, lp = random_model(seed, False), random_model(seed, True)
    if not pyo.check_optimal_termination(pyo.SolverFactory("highs").solve(lp, load_solutions=False)):
        assert "'risk'" in solve(m, "infeasible").solver.message
        return
    pyo.SolverFactory("highs").solve(lp)
    results = solve(m)
    assert pyo.value(m.cost) == pytest.approx(pyo.value(lp.cost), rel=1e-5)
    assert results.problem.lower_bound <= pyo.value(lp.cost) * (1 + 1e-9)
    assert m.risk.uslack() >= -1e-9
    assert m.delivered.slack() >= -1e-6
    assert m.dual[m.risk] == pytest.approx(lp.dual[lp.risk], rel=1e-3, abs=1e-6)


def test_many_kinks_in_one_expectation_stay_exact():
    demands = np.random.default_rng(2).gamma(9, 10, (101, 40))
    m = pyo.ConcreteModel()
    m.x, m.v = pyo.Var(range(40)), RandomVector(demands)
    m.cost = pyo.Objective(expr=expectation(sum(abs(m.v[k] - m.x[k]) for k in m.x) / 2))
    solve(m)
    assert [x.value for x in m.x.values()] == pytest.approx(np.median(demands, axis=0), rel=1e-4)


def test_a_standard_deviation_is_nested_and_nonlinear():
    returns = np.random.default_rng(3).normal(1, [0.2, 0.1], (500, 2))
    m = pyo.ConcreteModel()
    m.x, m.v = pyo.Var(bounds=(0, 1)), RandomVector(returns)
    gain = m.x * m.v[0] + (1 - m.x) * m.v[1]
    m.cost = pyo.Objective(expr=pyo.sqrt(expectation((gain - expectation(gain)) ** 2)))
    solve(m, "locallyOptimal")
    (a, c), (_, b) = np.cov(returns.T)
    assert m.x.value == pytest.approx((b - c) / (a + b - 2 * c), abs=2e-3)


def test_a_price_multiplies_the_sales():
    m = newsvendor()
    m.price = pyo.Var(bounds=(1, 10))
    sales = minimum(m.x, m.v["demand"] - 8 * m.price)
    m.cost.set_value(2 * m.x - expectation(m.price * sales))
    solve(m, "locallyOptimal")
    prices = np.linspace(2.01, 10, 800)
    demands = DEMAND - 8 * prices[:, None]
    orders = np.array([np.quantile(d, 1 - 2 / p, method="inverted_cdf") for d, p in zip(demands, prices)])
    costs = 2 * orders - prices * np.minimum(orders[:, None], demands).mean(axis=1)
    assert pyo.value(m.cost) == pytest.approx(costs.min(), rel=1e-4)


def test_a_black_box_has_an_expectation():
    m = newsvendor()
    miss = sborm.black_box(lambda x, v: (x - v) ** 2, variables=m.x, random=m.v["demand"])
    m.cost.set_value(expectation(miss))
    solve(m, "locallyOptimal")
    assert m.x.value == pytest.approx(DEMAND.mean(), rel=1e-3)


def test_an_unbounded_model_is_called_so():
    m = newsvendor()
    m.cost.set_value(expectation(m.shortage) - m.x)
    assert pyo.SolverFactory("sborm").solve(m).solver.termination_condition.value == "unbounded"


def with_a_target(**arguments):
    m = newsvendor(**arguments)
    m.safe = sborm.BufferedReliabilityConstraint(limit_states=m.v["demand"] - m.x, target=0.2)
    return m


def test_with_a_reliability_constraint():
    m = with_a_target(demand=DEMAND[:1000])
    results = solve(m)
    assert m.x.value == pytest.approx(np.sort(DEMAND[:1000])[-200:].mean(), rel=1e-6)
    assert sborm.explain(m.safe, results).marginal_cost < 0
    costs = sborm.frontier(m, [0.2, 0.9])["cost"]
    m.safe.deactivate()
    assert costs.tolist() == pytest.approx([results.problem.upper_bound, solve(m).problem.upper_bound])


@pytest.mark.parametrize("subsolver", ["ipopt", "cbc"])
def test_with_another_subsolver_and_a_nonlinear_row(subsolver):
    if not pyo.SolverFactory(subsolver).available(exception_flag=False):
        pytest.skip(f"needs {subsolver}")
    m = newsvendor(DEMAND[:100])
    m.row = pyo.Constraint(expr=m.x**2 + expectation(m.v["demand"]) <= 80**2 + DEMAND[:100].mean())
    solve(m, "locallyOptimal", subsolver=subsolver)
    assert m.x.value == pytest.approx(80, rel=1e-5)


def test_several_starts_on_workers():
    m = with_a_target()
    with ThreadPoolExecutor(2) as executor:
        starts = solve(m, starts=3, executor=executor).extra_info.starts
    assert starts["cost"].tolist() == pytest.approx([pyo.value(m.cost)] * 3)


def test_confidence_takes_an_objective_on_drawn_samples_only():
    m = with_a_target(demand=stats.norm(100, 20), size=2000)
    solve(m, "locallyOptimal", confidence=0.95)
    assert m.x.value > 100 + 20 * stats.norm.pdf(stats.norm.ppf(0.8)) / 0.2
    m.row = pyo.Constraint(expr=expectation(m.shortage) <= 1)
    with pytest.raises(ModelingError, match="not the expectation in 'row'"):
        solve(m, confidence=0.95)
    with pytest.raises(ModelingError, match="holds out half of the data in 'v'"):
        solve(with_a_target(), confidence=0.95)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_random_price_on_a_kink_stays_exact(sign):
    prices = np.random.default_rng(4).uniform(0, 8, len(DEMAND))
    m = pyo.ConcreteModel()
    m.x, m.v = pyo.Var(bounds=(0, None)), RandomVector({"demand": DEMAND, "price": sign * prices})
    m.cost = pyo.Objective(expr=m.x + sign * expectation(m.v["price"] * maximum(0, m.v["demand"] - m.x)))
    solve(m)
    assert pyo.value(m.cost) == pytest.approx(min(x + np.mean(prices * (DEMAND - x).clip(0)) for x in DEMAND))


@pytest.mark.parametrize("seed", range(10))
def test_groups_of_samples_give_the_optimum_of_all(seed, monkeypatch):
    m, whole = random_model(seed, False), random_model(seed, False)
    ending = pyo.SolverFactory("sborm").solve(whole).solver.termination_condition.value
    monkeypatch.setattr(groups, "_FEWEST_SAMPLES", 1)
    monkeypatch.setattr(groups, "_NEW_GROUPS", 1)
    results = solve(m, ending)
    if ending == "optimal":
        assert pyo.value(m.cost) == pytest.approx(pyo.value(whole.cost), rel=1e-6)
        assert results.problem.lower_bound <= pyo.value(whole.cost)


def test_many_samples_are_swept_and_never_pooled():
    demand = np.random.default_rng(5).gamma(9, 10, 200_001)
    m = newsvendor(demand)
    assert solve(m).extra_info.history["samples"].max() < 2000
    assert m.x.value == pytest.approx(np.sort(demand)[150_000], rel=1e-4)


@pytest.mark.parametrize("is_in_a_row", [False, True])
def test_a_design_from_unfinished_groups_is_judged_on_all_samples(is_in_a_row):
    m = newsvendor(stats.norm(100, 20))
    if is_in_a_row:
        m.row = pyo.Constraint(expr=expectation(m.shortage) <= 1)
        results = pyo.SolverFactory("sborm").solve(m, iteration_limit=1)
        assert results.solver.termination_condition.value == "maxIterations"
        assert m.x.value is None or m.row.uslack() >= 0
        solve(m)
        assert 0 <= m.row.uslack() < 1e-5
    else:
        solve(m, "maxIterations", iteration_limit=1)
