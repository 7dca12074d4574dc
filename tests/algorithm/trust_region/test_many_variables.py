"""Problems with many variables in their limit states, where plain cuts would be slow."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import optimize, sparse, stats

from case_studies import portfolio
from pyomo_sborm import BufferedReliabilityConstraint, RandomVector
from pyomo_sborm.algorithm import methods
from tests.algorithm.truth import solve


def linear_program(returns, limit):
    """Rockafellar and Uryasev's form of the portfolio, on SciPy."""
    size, assets = returns.shape
    rows = sparse.block_array(
        [
            [-returns, -np.ones((size, 1)), -sparse.eye_array(size)],
            [None, [[1]], np.full((1, size), 1 / (0.05 * size))],
        ]
    )
    cost = np.concatenate([-returns.mean(axis=0), np.zeros(size + 1)])
    budget = [np.concatenate([np.ones(assets), np.zeros(size + 1)])]
    bounds = [(0, 1)] * assets + [(None, None)] + [(0, None)] * size
    return -optimize.linprog(cost, rows, np.append(np.zeros(size), limit), budget, [1], bounds).fun


@pytest.mark.parametrize("newton", [True, False])
@pytest.mark.parametrize("limit", [0.2, 0.3, 5.0])
def test_a_portfolio_equals_its_linear_program(limit, newton, monkeypatch):
    if not newton:
        monkeypatch.setattr(methods, "suits_newton", lambda problem: False)
    returns = portfolio.scenarios(30, 2_500)
    m = portfolio.build(returns, limit)
    results = solve(m)
    assert results.solver.termination_condition == "optimal"
    assert ("newton" in set(results.extra_info.history.action)) == newton
    assert m.mean_return() == pytest.approx(linear_program(returns.to_numpy(), limit), rel=1e-6)


def test_an_unreachable_loss_limit_is_infeasible():
    results = pyo.SolverFactory("sborm").solve(portfolio.build(portfolio.scenarios(30, 2_500), 0.01))
    assert results.solver.termination_condition == "infeasible"


def test_the_least_cvar_of_normal_returns_has_its_closed_form():
    rng, assets, tail = np.random.default_rng(0), 12, 0.05
    means, factors = rng.uniform(0.02, 0.1, assets), rng.normal(0, 0.04, (assets, 3))
    covariance = factors @ factors.T + np.diag(rng.uniform(0.05, 0.2, assets) ** 2)
    m = pyo.ConcreteModel()
    m.weight, m.cvar = pyo.Var(range(assets)), pyo.Var()
    m.invested = pyo.Constraint(expr=sum(m.weight.values()) == 1)
    m.risk = pyo.Objective(expr=m.cvar)
    m.returns = RandomVector(pd.DataFrame(rng.multivariate_normal(means, covariance, 300_000)))
    loss = -sum(m.returns[a] * m.weight[a] for a in range(assets))
    m.bounded = BufferedReliabilityConstraint(limit_states=[loss - m.cvar], target=tail)
    solve(m)

    # The least of k * deviation - mean on the budget plane.
    k, inverse, ones = stats.norm.pdf(stats.norm.isf(tail)) / tail, np.linalg.inv(covariance), np.ones(assets)
    a, b, c = ones @ inverse @ means, means @ inverse @ means, ones @ inverse @ ones
    assert m.cvar.value == pytest.approx((np.sqrt(c * k**2 - (b * c - a**2)) - a) / c, abs=6e-4)


def test_a_variance_penalty_matches_slsqp():
    returns = portfolio.scenarios(15, 4_000)
    table, means, covariance = returns.to_numpy(), returns.mean().to_numpy(), returns.cov().to_numpy()
    m = portfolio.build(returns, 0.22)
    w = np.array(list(m.weight.values()), object)
    m.mean_return.expr = means @ w - 0.3 * (w @ covariance @ w)
    solve(m)
    rows = [
        {"type": "eq", "fun": lambda x: x.sum() - 1},
        {"type": "ineq", "fun": lambda x: 0.22 + np.sort(table @ x)[:200].mean()},
    ]
    other = optimize.minimize(
        lambda x: 0.3 * x @ covariance @ x - means @ x,
        np.full(15, 1 / 15),
        bounds=[(0, 1)] * 15,
        constraints=rows,
        tol=1e-9,
    )
    assert m.mean_return() == pytest.approx(-other.fun, rel=1e-4)


def test_a_thousand_nonlinear_host_variables_on_highs():
    """The least sum of w[i] / x[i] for a given sum of x is (sum of sqrt(w))^2 over that sum."""
    rng = np.random.default_rng(0)
    weights, supply = rng.uniform(1, 4, 1000), rng.normal(1000, 50, 5000)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(1000), bounds=(0.1, 3))
    m.total = pyo.Var()
    m.summed = pyo.Constraint(expr=m.total == sum(m.x.values()))
    m.cost = pyo.Objective(expr=sum(weight / m.x[i] for i, weight in enumerate(weights)))
    m.v = RandomVector({"supply": supply})
    m.safe = BufferedReliabilityConstraint(limit_states=m.total - m.v["supply"], target=0.02)
    solve(m)
    assert m.cost() == pytest.approx(np.sqrt(weights).sum() ** 2 / np.sort(supply)[:100].mean(), rel=1e-5)
