"""Cases in which the host, or the number of limit states, is what makes a model hard."""

from functools import partial

import numpy as np
import pyomo.environ as pyo

from case_studies import power_flow
from case_studies.benchmark.case import Case
from case_studies.benchmark.row_generation import LimitStates, row_generation
from pyomo_sborm import BufferedReliabilityConstraint, RandomVector


def power_flow_case(buses: int, seed: int) -> Case:
    grid = power_flow.invented_grid(buses, seed=seed)
    states = LimitStates(grid)

    def by_hand():
        power, share = row_generation(grid).reshape(2, -1)
        flows = grid.from_plants @ power - grid.from_loads
        return np.concatenate([power, share, flows, grid.from_plants @ share])

    return Case(
        dict(enumerate(grid.wind.T)),
        partial(power_flow.build, grid),
        lambda x: states.superquantile(states.values(x).max(axis=0)),
        lambda x: grid.prices @ x[: len(grid.prices)],
        {"row generation": by_hand},
    )


def idle_constraint_case(limit_states: int, walls: int = 120, size: int = 2000) -> Case:
    """Each pair of neighboring walls encloses some area. No wall comes near its limit."""
    rng = np.random.default_rng(0)
    areas, errors = rng.uniform(0.7, 1.3, walls - 1), rng.normal(0, 0.01, size)

    def build(reliable=True):
        m = pyo.ConcreteModel()
        m.length = pyo.Var(range(walls), bounds=(0.5, 2), initialize=1)
        m.cost = pyo.Objective(expr=sum(m.length.values()))
        m.room = pyo.Constraint(range(walls - 1), rule=lambda m, i: m.length[i] * m.length[i + 1] >= areas[i])
        if reliable:
            m.v = RandomVector({"error": errors})
            fits = [m.length[i] + m.v["error"] <= 3 for i in range(limit_states)]
            m.safe = BufferedReliabilityConstraint(limit_states=fits, target=0.05)
        return m

    host = build(reliable=False)

    def ipopt_alone():
        host.length[:] = 1
        pyo.assert_optimal_termination(pyo.SolverFactory("ipopt").solve(host))
        return np.array(host.length[:]())

    def superquantile(x):
        return x[:limit_states].max() + np.sort(errors)[-size // 20 :].mean() - 3

    return Case({}, build, superquantile, np.sum, {"Ipopt alone": ipopt_alone})
