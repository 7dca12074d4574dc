"""The paper's problems with a conventional target, beside the buffered solve on the same samples."""

import time

import pyomo.environ as pyo

from case_studies.paper import problems
from pyomo_sborm import ReliabilityConstraint


def made_conventional(m: pyo.ConcreteModel) -> pyo.ConcreteModel:
    limit_states = {name: limit_state.expr for name, limit_state in m.safe.limit_states.items()}
    failure, target = m.safe.failure, m.safe.target()
    m.del_component(m.safe)
    m.safe = ReliabilityConstraint(limit_states=limit_states, failure=failure, target=target)
    return m


def timed(m: pyo.ConcreteModel) -> tuple[float, float]:
    began = time.process_time()
    pyo.assert_optimal_termination(pyo.SolverFactory("sborm").solve(m, threads=1))
    return time.process_time() - began, m.cost()


def report(repeats: int = 3) -> None:
    print("| Problem | Buffered cost | Conventional cost | CPU time over the buffered solve's |")
    print("| --- | ---: | ---: | ---: |")
    for name in problems.PROBLEMS:
        buffered = min(timed(problems.model(name)) for _ in range(repeats))
        conventional = min(timed(made_conventional(problems.model(name))) for _ in range(repeats))
        print(f"| {name} | {buffered[1]:.5g} | {conventional[1]:.5g} | {conventional[0] / buffered[0]:.1f} |")
