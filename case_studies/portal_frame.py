"""A timber portal frame, analyzed by the finite-element library anaStruct, at a reliability index of 3.

The analysis takes one sample at a time, so it gets a budget of runs, and a surrogate stands in for it. The
strength stays outside the box: it costs no runs there. It needs anastruct and the extra `surrogate`.
"""

import pyomo.environ as pyo
from anastruct import SystemElements

from pyomo_sborm import RandomVector, ReliabilityConstraint, black_box, gumbel, lognormal

HEIGHT, SPAN, WIDTH = 4.0, 8.0, 0.2  # m


def analyze(depth: dict[str, float], v: dict[str, float]) -> dict[str, float]:
    """The sway in m, and the largest bending stresses in kPa of the beam and the leeward column."""
    frame, corners = SystemElements(), [(0, 0), (0, HEIGHT), (SPAN, HEIGHT), (SPAN, 0)]
    for member, start, end in zip(["column", "beam", "column"], corners, corners[1:]):
        area = WIDTH * depth[member]
        frame.add_element(
            [start, end], EA=v["modulus"] * area, EI=v["modulus"] * area * depth[member] ** 2 / 12
        )
    frame.add_support_fixed([1, 4])
    frame.point_load(2, Fx=v["wind"])
    frame.q_load(-v["snow"], 2)
    frame.solve()

    def stress(element: int, member: str) -> float:
        moments = frame.get_element_results(element)
        return max(abs(moments["Mmin"]), abs(moments["Mmax"])) / (WIDTH * depth[member] ** 2 / 6)

    sway = frame.get_node_displacements(2)["ux"]
    return {"sway": sway, "beam": stress(2, "beam"), "column": stress(3, "column")}


def build(beta: float = 3.0, size: int | None = None, **options) -> pyo.ConcreteModel:
    """`options` go to `black_box`: a budget, and a record if the runs are to outlast the program."""
    m = pyo.ConcreteModel("portal frame")
    m.depth = pyo.Var(["column", "beam"], bounds=(0.2, 0.9))
    m.cost = pyo.Objective(expr=WIDTH * (2 * HEIGHT * m.depth["column"] + SPAN * m.depth["beam"]))
    m.v = RandomVector(
        {
            "wind": gumbel(20, 5),  # kN
            "snow": gumbel(10, 2),  # kN/m
            "modulus": lognormal(11e6, 1.4e6),  # kPa
            "strength": lognormal(30e3, 4.5e3),  # kPa
        },
        size=size,
    )
    loads = {name: m.v[name] for name in ("wind", "snow", "modulus")}
    found = black_box(
        analyze,
        variables=m.depth,
        random=loads,
        outputs=["sway", "beam", "column"],
        vectorized=False,
        **options,
    )
    modes = {member: found[member] <= m.v["strength"] for member in m.depth}
    m.safe = ReliabilityConstraint(limit_states=modes | {"sway": found["sway"] <= HEIGHT / 150}, beta=beta)
    return m


if __name__ == "__main__":
    m = build(budget=200)
    results = pyo.SolverFactory("sborm").solve(m)
    pyo.assert_optimal_termination(results)
    print(results.solver.message)
    print(f"Columns {m.depth['column']():.3f} m and beam {m.depth['beam']():.3f} m deep: {m.cost():.3f} m3")
    print(m.safe.evaluate())
