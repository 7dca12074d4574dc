"""Each study gives rows of a table. Times are CPU seconds on one thread, and include drawing the samples."""

import resource
import time
from collections.abc import Iterator

import numpy as np
import pyomo.environ as pyo

from case_studies.rare.cases import CASES


def solved(name: str, target: float, seed: int, is_buffered: bool, **options) -> tuple:
    """The model, its design if the solve ended in success, and the time."""
    m, began = CASES[name].build(target, seed, is_buffered), time.process_time()
    results = pyo.SolverFactory("sborm").solve(m, threads=1, **options)
    seconds = time.process_time() - began
    return m, [x.value for x in m.x.values()] if pyo.check_optimal_termination(results) else None, seconds


def accuracy(name: str, seeds: range, is_buffered: bool) -> dict:
    """An interval is that of `evaluate` on fresh samples, at the design."""
    target, truth = CASES[name].target, CASES[name].truth()
    least, ratios, errors, covers, times = truth.least_cost(target, is_buffered), [], [], [], []
    for seed in seeds:
        m, x, seconds = solved(name, target, seed, is_buffered)
        times.append(seconds)
        if x is not None:
            true, (low, high) = (
                truth.probability(x, is_buffered),
                m.safe.evaluate(seed=1).probability_interval,
            )
            ratios.append(true / target)
            errors.append(100 * (m.cost() / least - 1))
            covers.append(low <= true <= high)
    return {
        "Case": name,
        "Target": f"{target:g}",
        "Solved": f"{len(ratios)} of {len(seeds)}",
        "True probability / target": f"{min(ratios):.2f} to {max(ratios):.2f}",
        "Median cost error": f"{np.median(errors):+.2f}%",
        "Median size of it": f"{np.median(np.abs(errors)):.2f}%",
        "95% interval covers": sum(covers),
        "Seconds": f"{np.median(times):.1f}",
    }


def confidence(name: str, seeds: range, is_buffered: bool) -> dict:
    target, truth = CASES[name].target, CASES[name].truth()
    runs = [solved(name, target, seed, is_buffered, confidence=0.95)[1:] for seed in seeds]
    ratios = np.array([truth.probability(x, is_buffered) / target for x, _ in runs if x is not None])
    return {
        "Case": name,
        "Solved": f"{len(ratios)} of {len(seeds)}",
        "Target truly met": (ratios <= 1).sum(),
        "True probability / target": f"{ratios.min():.2f} to {ratios.max():.2f}",
        "Seconds": f"{np.median([seconds for _, seconds in runs]):.1f}",
    }


def times(seeds: range) -> Iterator[dict]:
    """The substation. At 1e-3 it has plain samples, and its bounds allow no target below about 1e-8."""
    solved("substation", 1e-3, 0, True)  # imports what is needed
    for name, targets in (
        ("substation", [1e-3, 1e-5, 1e-6, 1e-8]),
        ("50 normals", [1e-5, 1e-9, 1e-12, 1e-15]),
    ):
        for target in targets:
            seconds = np.median([solved(name, target, seed, True)[2] for seed in seeds])
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024  # Linux gives KiB
            yield {
                "Case": name,
                "Target": f"{target:g}",
                "Seconds": f"{seconds:.2f}",
                "Peak MiB": round(peak),
            }
