"""The truss of `truss.py` at the reliability index 5.2 of a building code, a probability of 1e-7.

Its load is Weibull and its ten strengths are lognormal. The vector has no size, so it gets adaptive samples.
"""

import numpy as np
import pyomo.environ as pyo

from case_studies import truss
from pyomo_sborm import RandomVector, ReliabilityConstraint


def build(beta: float = 5.2, seed: int = 0) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("truss")
    m.area = pyo.Var(list(truss.GROUPS), bounds=(0.5, 5))
    m.cost = pyo.Objective(expr=sum(truss.LENGTH[q] * m.area[truss.GROUP_OF[q]] for q in truss.MEMBERS))

    m.v = RandomVector(truss.inputs(non_normal=True), seed=seed)
    demands, cut_sets = truss.failure_modes()
    m.safe = ReliabilityConstraint(
        limit_states={
            name: force * m.v["P"] <= m.area[truss.GROUP_OF[q]] * m.v[f"R{q}"]
            for name, (q, force) in demands.items()
        },
        cut_sets=cut_sets,
        beta=beta,
    )
    return m


def failure_probability(areas, size: int = 100_000) -> float:
    """A check without adaptive samples: the load's exact tail beyond the capacity, averaged over
    strengths."""
    laws, (demands, cut_sets) = truss.inputs(non_normal=True), truss.failure_modes()
    area, generator = dict(zip(truss.GROUPS, areas)), np.random.default_rng(0)
    strength = {q: area[truss.GROUP_OF[q]] * laws[f"R{q}"].rvs(size, generator) for q in truss.MEMBERS}
    with np.errstate(divide="ignore"):
        breaks_at = {name: strength[q] / force for name, (q, force) in demands.items()}
    capacity = np.min([np.max([breaks_at[name] for name in cut], axis=0) for cut in cut_sets], axis=0)
    return float(laws["P"].sf(capacity).mean())


if __name__ == "__main__":
    m = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("sborm").solve(m))
    print(", ".join(f"{group} {area():.4f}" for group, area in m.area.items()), f"- volume {m.cost():.3f}")
    print(m.safe.evaluate())
    print(
        f"By conditioning on the strengths: {failure_probability([area() for area in m.area.values()]):.3e}"
    )
