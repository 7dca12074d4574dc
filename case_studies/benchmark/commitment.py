"""Times sborm on unit commitment against HiGHS, through Pyomo, on what one would write by hand.

Both stop at the same gap. Times are CPU seconds of the whole call, summed over the seeds.
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo

from case_studies.paper.markdown import seconds, table, with_region
from case_studies.unit_commitment import TARGET, forecast_errors, host, with_reserve

HEADER = [
    "Case",
    "Units, hours",
    "Gap",
    "Rival",
    "sborm, s",
    "Rival, s",
    "Rival / sborm",
    "Each seed",
    "Cost / rival's",
]
Model = pyo.ConcreteModel


def superquantiles(values: np.ndarray) -> np.ndarray:
    return np.sort(values, axis=0)[-round(TARGET * len(values)) :].mean(axis=0)


def deterministic(m: Model, errors: np.ndarray) -> Model:
    needed = superquantiles(errors)
    m.enough = pyo.Constraint(m.hours, rule=lambda m, t: m.reserve[t] >= needed[t])
    return m


def extensive(m: Model, errors: np.ndarray) -> Model:
    m.samples = pyo.RangeSet(0, len(errors) - 1)
    m.quantile, m.excess = pyo.Var(), pyo.Var(m.samples, domain=pyo.NonNegativeReals)
    m.worst = pyo.Constraint(
        m.samples, m.hours, rule=lambda m, n, t: errors[n, t] - m.reserve[t] <= m.quantile + m.excess[n]
    )
    m.tail = pyo.Constraint(expr=m.quantile + sum(m.excess.values()) / (TARGET * len(errors)) <= 0)
    return m


def hourly(m: Model, errors: np.ndarray) -> Model:
    return with_reserve(m, errors, is_joint=False)


def joint(m: Model, errors: np.ndarray) -> Model:
    return with_reserve(m, errors, is_joint=True)


def never_binding(m: Model, errors: np.ndarray) -> Model:
    """The fixed reserve of the hard host covers half of the errors with room to spare."""
    return joint(deterministic(m, errors), errors / 2)


class Case(NamedTuple):
    units: int
    hours: int
    seeds: int
    gap: float
    ours: Callable[[Model, np.ndarray], Model]
    rival: str
    theirs: Callable[[Model, np.ndarray], Model]


CASES = {
    "hourly": Case(50, 24, 3, 0.01, hourly, "deterministic equivalent", deterministic),
    "joint": Case(50, 24, 3, 0.01, joint, "extensive form", extensive),
    # 52,848 variables.
    "large": Case(220, 48, 1, 0.01, hourly, "deterministic equivalent", deterministic),
    # Branching is erratic, so this takes more seeds, of a size that is solved in seconds.
    "never-binding": Case(10, 12, 8, 0.0001, never_binding, "host alone", deterministic),
}


def timed(case: Case, seed: int, is_ours: bool) -> tuple[float, float]:
    """The seconds and the cost. Building the model is not timed."""
    m = host(case.units, case.hours, seed)
    errors = forecast_errors(m, seed=seed)
    (case.ours if is_ours else case.theirs)(m, errors)
    options = {"rel_gap": case.gap} if is_ours else {"mip_rel_gap": case.gap}
    began = time.process_time()
    results = pyo.SolverFactory("sborm" if is_ours else "highs").solve(m, options=options, timelimit=600)
    elapsed = time.process_time() - began
    pyo.assert_optimal_termination(results)
    shortfalls = errors - m.reserve[:]()
    assert superquantiles(shortfalls.max(axis=1) if case.ours is joint else shortfalls).max() < 1e-5
    return elapsed, m.cost()


def row(name: str, seeds: int | None) -> list[str]:
    case = CASES[name]
    runs = np.array(
        [[timed(case, seed, is_ours) for is_ours in (True, False)] for seed in range(seeds or case.seeds)]
    )
    (ours, theirs), (our_costs, their_costs) = runs.T
    return [
        name,
        f"{case.units}, {case.hours}",
        f"{100 * case.gap:g}%",
        case.rival,
        seconds(ours.sum()),
        seconds(theirs.sum()),
        f"{theirs.sum() / ours.sum():.2f}",
        ", ".join(f"{ratio:.2f}" for ratio in theirs / ours),
        f"{our_costs.sum() / their_costs.sum():.4f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m case_studies.benchmark.commitment", description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"by default all: {', '.join(CASES)}")
    parser.add_argument("--seeds", type=int, help="how many fleets of plants")
    parser.add_argument("--write", type=Path, metavar="PAGE", help="put the table into this Markdown page")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.cases if name not in CASES]:
        parser.error(f"there is no case {unknown[0]!r}; choose from {', '.join(CASES)}")

    text = table(HEADER, [row(name, arguments.seeds) for name in arguments.cases or CASES])
    print(text)
    if arguments.write:
        page = arguments.write.read_text(encoding="utf-8")
        arguments.write.write_text(with_region(page, "commitment", text), encoding="utf-8")


if __name__ == "__main__":
    main()
