"""An indeterminate truss bridge (Byun, de Oliveira and Royset 2023, sections 4.3 and 6.2).

Choose the areas of four groups of members. The truss has one member to spare, so it collapses
when an essential member breaks, or when a second one breaks under the redistributed load. The
geometry is that of the authors' published data (github.com/jieunbyun/sborm).
"""

import numpy as np
import pyomo.environ as pyo
from scipy import stats

from pyomo_sborm import BufferedReliabilityConstraint, RandomVector, lognormal

JOINTS = {"A": (0, 0), "B": (2, 1.6), "C": (2, 0), "D": (4, 1.6), "E": (4, 0), "F": (6, 0)}
MEMBERS = dict(enumerate(["AB", "AC", "BC", "BD", "BE", "CD", "CE", "DE", "DF", "EF"], start=1))
GROUPS = {"end": (1, 2, 9, 10), "vertical": (3, 8), "chord": (4, 7), "diagonal": (5, 6)}
GROUP_OF = {member: group for group, members in GROUPS.items() for member in members}
SPAN = {member: np.subtract(JOINTS[b], JOINTS[a]) for member, (a, b) in MEMBERS.items()}
LENGTH = {member: float(np.hypot(*span)) for member, span in SPAN.items()}
# A is pinned and F is on a roller. A unit load hangs from C and from E.
FREEDOMS = [
    (joint, axis) for joint in JOINTS for axis in (0, 1) if joint != "A" and (joint, axis) != ("F", 1)
]
LOAD = np.array([-1.0 if freedom in (("C", 1), ("E", 1)) else 0.0 for freedom in FREEDOMS])


def axial_forces(members: list[int]) -> dict[int, float] | None:
    """The stiffness method with equal EA. None if these members form a mechanism."""
    stretch = np.array(
        [
            [
                ((joint == MEMBERS[q][1]) - (joint == MEMBERS[q][0])) * SPAN[q][axis] / LENGTH[q]
                for joint, axis in FREEDOMS
            ]
            for q in members
        ]
    )
    force_per_displacement = stretch / np.array([[LENGTH[q]] for q in members])
    stiffness = stretch.T @ force_per_displacement
    if np.linalg.matrix_rank(stiffness) < len(FREEDOMS):
        return None
    return dict(zip(members, force_per_displacement @ np.linalg.solve(stiffness, LOAD)))


def failure_modes() -> tuple[dict[str, tuple[int, float]], list[tuple[str, ...]]]:
    """Each limit state's member and force per unit load, and the cut-sets."""
    demands = {f"{q} first": (q, abs(force)) for q, force in axial_forces(list(MEMBERS)).items()}
    cut_sets = []
    for first in MEMBERS:
        redistributed = axial_forces([q for q in MEMBERS if q != first])
        if redistributed is None:
            cut_sets.append((f"{first} first",))
            continue
        for q, force in redistributed.items():
            if abs(force) > 1e-9:
                demands[f"{q} after {first}"] = (q, abs(force))
                cut_sets.append((f"{first} first", f"{q} after {first}"))
    return demands, cut_sets


def inputs(non_normal: bool = False) -> dict:
    """The load, and the strength of each member."""
    load = stats.weibull_min(1.5, scale=77.5) if non_normal else stats.norm(190, 19)
    strength = lognormal(276, 13.8) if non_normal else stats.norm(276, 13.8)
    return {"P": load} | {f"R{q}": strength for q in MEMBERS}


def build(source, target: float = 1e-3) -> pyo.ConcreteModel:
    """`source` holds the distributions of `inputs`, or samples of them."""
    m = pyo.ConcreteModel("truss")
    m.area = pyo.Var(list(GROUPS), bounds=(1, 2))
    m.cost = pyo.Objective(expr=sum(LENGTH[q] * m.area[GROUP_OF[q]] for q in MEMBERS))

    m.v = RandomVector(source)
    demands, cut_sets = failure_modes()
    m.safe = BufferedReliabilityConstraint(
        limit_states={
            name: force * m.v["P"] - m.area[GROUP_OF[q]] * m.v[f"R{q}"]
            for name, (q, force) in demands.items()
        },
        cut_sets=cut_sets,
        target=target,
    )
    return m


if __name__ == "__main__":
    for non_normal in (False, True):
        m = build(inputs(non_normal))
        pyo.assert_optimal_termination(pyo.SolverFactory("sborm").solve(m))
        print("\nWeibull load, lognormal strengths" if non_normal else "Normal load and strengths")
        print(
            ", ".join(f"{group} {area():.4f}" for group, area in m.area.items()), f"- volume {m.cost():.3f}"
        )
        print(m.safe.evaluate())
