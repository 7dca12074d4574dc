"""The long-only portfolio of greatest mean return whose worst 5% of losses average at most a limit.

A buffered probability of at most 5% that the loss exceeds the limit says exactly that: the
superquantile is the conditional value at risk. The returns are synthetic and heavy-tailed.
"""

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from pyomo_sborm import BufferedReliabilityConstraint, RandomVector

TAIL, LOSS_LIMIT = 0.05, 0.18


def scenarios(assets: int = 200, size: int = 100_000, seed: int = 1) -> pd.DataFrame:
    """Yearly returns from five common factors and each asset's own noise, all Student's t with 4 degrees."""
    rng = np.random.default_rng(seed)
    loadings = rng.normal(0, 0.03, (assets, 5))
    loadings[:, 0] = rng.uniform(0.03, 0.12, assets)
    noise = rng.uniform(0.05, 0.25, assets)
    means = 0.6 * loadings[:, 0] + 0.1 * noise + rng.normal(0, 0.01, assets)
    factors, returns = rng.standard_t(4, (5, size)), np.empty((assets, size))
    for asset in range(assets):
        returns[asset] = means[asset] + loadings[asset] @ factors + noise[asset] * rng.standard_t(4, size)
    return pd.DataFrame(returns.T, copy=False)


def build(returns: pd.DataFrame, loss_limit: float = LOSS_LIMIT) -> pyo.ConcreteModel:
    assets, means = list(returns), returns.mean()
    m = pyo.ConcreteModel("portfolio")
    m.weight = pyo.Var(assets, bounds=(0, 1))
    m.invested = pyo.Constraint(expr=sum(m.weight.values()) == 1)
    m.mean_return = pyo.Objective(expr=sum(means[a] * m.weight[a] for a in assets), sense=pyo.maximize)

    m.returns = RandomVector(returns)
    loss = -sum(m.returns[a] * m.weight[a] for a in assets)
    m.safe = BufferedReliabilityConstraint(limit_states={"loss": loss - loss_limit}, target=TAIL)
    return m


if __name__ == "__main__":
    m = build(scenarios())
    pyo.assert_optimal_termination(pyo.SolverFactory("sborm").solve(m))
    held = sum(weight() > 1e-6 for weight in m.weight.values())
    print(f"{held} assets held, mean return {m.mean_return():.4%}")
    print(m.safe.evaluate())
