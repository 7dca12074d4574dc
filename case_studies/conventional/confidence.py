"""How often does `confidence=0.95` hold the true conventional target? Each seed has 400 in the tail."""

import numpy as np
import pyomo.environ as pyo

from case_studies.conventional.published import HEAVY, NORMAL
from pyomo_sborm import RandomVector, ReliabilityConstraint

TARGET, SIZE = 0.05, 8000


def true_probability(form: str, seed: int, confidence: float | None) -> float:
    """Of the design for a light and a heavy tail in series, in units a million apart."""
    laws, generator = {"light": NORMAL, "heavy": HEAVY}, np.random.default_rng(seed)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(list(laws), bounds=(0, 200))
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    if form == "drawn":
        m.v = RandomVector(laws, size=SIZE, seed=seed)
    else:
        m.v = RandomVector({name: law.rvs(SIZE, generator) for name, law in laws.items()})
    m.safe = ReliabilityConstraint(
        limit_states=[1e6 * (m.v["light"] - m.x["light"]), m.v["heavy"] - m.x["heavy"]], target=TARGET
    )
    pyo.assert_optimal_termination(pyo.SolverFactory("sborm").solve(m, confidence=confidence))
    return 1 - NORMAL.cdf(m.x["light"].value) * HEAVY.cdf(m.x["heavy"].value)


def report(seeds: int) -> None:
    print(
        "| Samples | Seeds | Target holds | Median true probability / target |\n| --- | ---: | ---: | ---: |"
    )
    for form in ("drawn", "data"):
        found = np.array([true_probability(form, seed, 0.95) for seed in range(seeds)])
        print(
            f"| {form} | {seeds} | {(found <= TARGET).mean():.1%} | {np.median(found) / TARGET:.1%} |",
            flush=True,
        )
