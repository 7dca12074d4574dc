"""A linear series system of any width, and counts of the work that the solver does on it."""

from collections import Counter

import daqp
import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_sborm.algorithm.masters import highs
from tests.algorithm.truth import Case


def supplies(count, demands=1, size=2000, target=0.05, upper=None, **others):
    """Buy from suppliers of uncertain yield, to meet each of some demands."""
    rng = np.random.default_rng(0)
    prices, shares = rng.uniform(1, 1.3, count), rng.uniform(0.5, 1.5, (demands, count))
    samples = {j: rng.normal(1, 0.4, size) for j in range(count)}
    samples |= {f"d{q}": rng.normal(100, 5, size) for q in range(demands)}

    def shortfalls(x, v, f):
        return [v[f"d{q}"] - sum(shares[q, j] * v[j] * x[j] for j in range(count)) for q in range(demands)]

    def cost(x, f):
        return sum(price * amount for price, amount in zip(prices, x))

    return Case([(0, upper)] * count, cost, shortfalls, samples, target=target, **others)


def work(model, ending="optimal"):
    """The numbers of LPs, pivots, QPs and sweeps, and the most rows of an LP and columns of a QP."""
    counts, run, solve_qp = Counter(), highs.run, daqp.solve

    def counted_lp(solver, is_integer):
        run(solver, is_integer)
        counts.update(lps=1, pivots=solver.getInfo().simplex_iteration_count)
        counts["rows"] = max(counts["rows"], solver.getNumRow())

    def counted_qp(hessian, *arguments, **options):
        np.linalg.cholesky(hessian)  # DAQP asks for a definite one
        counts.update(qps=1)
        counts["columns"] = max(counts["columns"], len(hessian))
        return solve_qp(hessian, *arguments, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(highs, "run", counted_lp)
        patch.setattr(daqp, "solve", counted_qp)
        results = pyo.SolverFactory("sborm").solve(model, subsolver="highs")
    assert results.solver.termination_condition == ending
    history = results.extra_info.history
    counts["newton_rounds"] = int((history.action == "newton").sum())
    counts["largest_newton_cost"] = history.cost[history.action == "newton"].abs().max()
    counts["sweeps"] = results.extra_info.counts["sweeps"]
    return counts
