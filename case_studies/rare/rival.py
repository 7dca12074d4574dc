"""OpenTURNS's subset sampling inside SciPy's COBYLA, on conventional targets. It needs the `benchmark` extra.

The rival gets every help: its limit state is compiled, it starts near the optimum, its constraint is the
logarithm of the probability, and each estimate has the same random numbers. It is stopped once it has taken
30 times as long as sborm.
"""

import math
import time
from typing import NamedTuple

import numpy as np
from scipy import optimize

from case_studies import substation
from case_studies.rare.cases import CASES
from case_studies.rare.studies import solved

_PATIENCE = 30
#: Samples in each level, for the standard error of 3% that sborm's have at most.
PER_LEVEL = 250_000


class Form(NamedTuple):
    dimension: int
    is_uniform: bool
    start: list[float]
    bounds: tuple[float, float]


FORMS = {
    "substation": Form(12, True, [9.5] * 6, (1, 10)),
    "hidden mode": Form(2, False, [8.0], (0, 20)),
    "50 normals": Form(50, False, [40.0], (0, 60)),
}


def formula(name: str, x) -> str:
    """The system's limit state, in the inputs u0, u1, ..."""
    if name == "hidden mode":
        return f"max(u0, 0.1 * u1 + 8 * max(0, u1 - 4)) - {x[0]}"
    if name == "50 normals":
        return " + ".join(f"u{i}" for i in range(50)) + f" - {x[0]}"
    rates = dict(zip(substation.TYPES, substation.ALPHA * substation.BETA * np.exp(-substation.BETA * x)))
    states = [f"var g{q} := 365 + log(u{q - 1}) / {rates[kind]};" for q, kind in substation.TYPE_OF.items()]
    cuts = [f"min({', '.join(f'g{q}' for q in cut)})" for cut in substation.CUT_SETS]
    return f"{' '.join(states)} max({', '.join(cuts)})"


def estimate(name: str, x, per_level: int) -> tuple[float, float]:
    """The failure probability, and the coefficient of variation that OpenTURNS reports."""
    import openturns as ot

    form = FORMS[name]
    ot.TBB.Disable()
    ot.RandomGenerator.SetSeed(0)
    inputs = ot.JointDistribution([ot.Uniform(0, 1) if form.is_uniform else ot.Normal()] * form.dimension)
    function = ot.SymbolicFunction([f"u{i}" for i in range(form.dimension)], [formula(name, x)])
    event = ot.ThresholdEvent(ot.CompositeRandomVector(function, ot.RandomVector(inputs)), ot.Greater(), 0)
    algorithm = ot.SubsetSampling(event)
    algorithm.setBlockSize(1000)
    algorithm.setMaximumOuterSampling(per_level // 1000)
    algorithm.run()
    return algorithm.getResult().getProbabilityEstimate(), algorithm.getResult().getCoefficientOfVariation()


def compare(name: str, per_level: int = PER_LEVEL) -> dict:
    form, target, truth = FORMS[name], CASES[name].target, CASES[name].truth()
    runs = [solved(name, target, seed, False) for seed in range(3)]
    ours, began, seen = float(np.median([seconds for _, _, seconds in runs])), time.process_time(), []

    def slack(x) -> float:
        if time.process_time() - began > _PATIENCE * ours:
            raise TimeoutError
        probability, error = estimate(name, x, per_level)
        seen.append((x.copy(), error))
        return math.log(target / max(probability, 1e-300))

    try:
        x = optimize.minimize(
            sum,
            form.start,
            method="COBYLA",
            bounds=[form.bounds] * len(form.start),
            constraints={"type": "ineq", "fun": slack},
            options={"rhobeg": 0.5, "tol": 0.02, "catol": 0.05},
        ).x
        ending = "finished"
    except TimeoutError:
        x, ending = seen[-1][0], "stopped"
    theirs = time.process_time() - began
    return {
        "Case": name,
        "sborm, seconds": f"{ours:.1f}",
        "Its true probability / target": f"{truth.probability(runs[0][1], False) / target:.2f}",
        "Rival, seconds": f"{theirs:.0f} ({ending} after {len(seen)} estimates)",
        "Its reported error": f"{np.median([error for _, error in seen]):.0%}",
        "Its last true probability / target": f"{truth.probability(x, False) / target:.3g}",
        "Ratio": f"{'over ' * (ending == 'stopped')}{theirs / ours:.0f}",
    }
