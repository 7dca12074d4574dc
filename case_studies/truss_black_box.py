"""The truss again, with its limit states computed by a Python function in place of expressions.

Any vectorized code can stand there, such as a finite-element model. Its derivatives are taken by
finite differences, on the active samples only.
"""

import numpy as np
import pyomo.environ as pyo

from case_studies import truss
from pyomo_sborm import BufferedReliabilityConstraint, RandomVector, black_box

DEMANDS, CUT_SETS = truss.failure_modes()


def overloads(area: dict[str, float], v: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """For each limit state, the force in its member less the resistance, on each sample."""
    resistance = {q: area[group] * v[f"R{q}"] for q, group in truss.GROUP_OF.items()}
    return {name: force * v["P"] - resistance[q] for name, (q, force) in DEMANDS.items()}


def build(source, target: float = 1e-3) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("truss as a black box")
    m.area = pyo.Var(list(truss.GROUPS), bounds=(1, 2))
    m.cost = pyo.Objective(expr=sum(truss.LENGTH[q] * m.area[group] for q, group in truss.GROUP_OF.items()))
    m.v = RandomVector(source)
    m.safe = BufferedReliabilityConstraint(
        limit_states=black_box(overloads, variables=m.area, random=m.v, outputs=list(DEMANDS)),
        cut_sets=CUT_SETS,
        target=target,
    )
    return m


if __name__ == "__main__":
    m = build(truss.inputs())
    results = pyo.SolverFactory("sborm").solve(m)
    pyo.assert_optimal_termination(results)
    counts = results.extra_info.counts
    print(", ".join(f"{group} {area():.4f}" for group, area in m.area.items()), f"- volume {m.cost():.3f}")
    print(f"{counts['black_box_function_calls']} calls on {counts['black_box_function_samples']:,} samples")
    print(m.safe.evaluate())
