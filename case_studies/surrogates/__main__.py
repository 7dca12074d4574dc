"""Prints the tables of docs/surrogates.md."""

import argparse
import logging
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from scipy import stats

from case_studies.conventional.published import KNOWN
from case_studies.surrogates import problems
from case_studies.surrogates.random_jumps import SHAPES, RandomJump

PUBLISHED = ["column", "three_modes", "beam"]


class Solved(NamedTuple):
    is_success: bool
    #: None if no design was loaded.
    design: list[float] | None
    runs: int
    seconds: float


def solved(m: pyo.ConcreteModel) -> Solved:
    began = time.process_time()
    results = pyo.SolverFactory("sborm").solve(m)
    design = [variable.value for variable in m.x.values()]
    runs = results.extra_info.counts.get("black_box_function_samples", 0)
    is_success = pyo.check_optimal_termination(results)
    return Solved(is_success, None if design[0] is None else design, runs, time.process_time() - began)


def true_ratio(twin: pyo.ConcreteModel, design: list[float]) -> float:
    """The probability over its target, by a model without a budget, on a million new samples."""
    twin.x.set_values(dict(enumerate(design)))
    found = twin.safe.evaluate(size=1_000_000)
    return found.probability / found.target


def effort(solves: list[Solved]) -> str:
    runs = [each.runs for each in solves]
    return f"{np.median(runs):.0f} | {max(runs)} | {np.median([each.seconds for each in solves]):.1f}"


def published(seeds: range) -> Iterator[str]:
    yield "| Problem | Success | Within both | Worst cost | Worst β |"
    for name in PUBLISHED:
        solves, errors = [], []
        for seed in seeds:
            solves.append(found := solved(m := getattr(problems, name)(seed, budget=300)))
            if found.is_success:
                surplus = stats.norm.isf(KNOWN[name].truth(*found.design)) - next(iter(m.safe.values())).beta
                errors.append((m.cost() / KNOWN[name].best_cost - 1, surplus.min()))
        costs, betas = np.transpose(errors)
        within = ((np.abs(costs) <= 0.01) & (np.abs(betas) <= 0.05)).sum()
        worst = f"{max(costs, key=abs):+.2%} | {max(betas, key=abs):+.3f}"
        yield f"| {name} | {len(errors)} | {within} | {worst} | {effort(solves)} |"


def truss(seeds: range) -> Iterator[str]:
    yield "| Problem | Success | Within 1% | Worst cost | Worst probability |"
    solves, errors = [], []
    for seed in seeds:
        solves.append(found := solved(m := problems.ten_bar_truss(seed, budget=1000)))
        if found.is_success:
            twin = problems.ten_bar_truss(seed, vectorized=True)
            assert solved(twin).is_success
            cost = m.cost() / twin.cost() - 1
            twin.x.set_values(dict(enumerate(found.design)))
            errors.append((cost, twin.safe.evaluate().probability / twin.safe.target()))
    costs, ratios = np.transpose(errors)
    worst = f"{max(costs, key=abs):+.2%} | {ratios.max():.3f}"
    yield f"| ten-bar truss | {len(errors)} | {(np.abs(costs) <= 0.01).sum()} | {worst} | {effort(solves)} |"


def traps(seeds: range) -> Iterator[str]:
    yield "| Trap | Success | A design, but no success | Worst probability |"

    def row(label: str, solves: list[Solved], ratios: list[float]) -> str:
        successes = sum(each.is_success for each in solves)
        worst = f"{max(ratios):.2f}" if ratios else "-"
        return f"| {label} | {successes} | {len(ratios) - successes} | {worst} | {effort(solves)} |"

    for name in PUBLISHED:
        solves = [solved(m := getattr(problems, name)(seed, budget=10)) for seed in seeds]
        target = next(iter(m.safe.values())).target()
        ratios = [max(KNOWN[name].truth(*each.design)) / target for each in solves if each.design]
        yield row(f"{name} with a budget of 10", solves, ratios)
    for name in problems.JUMPS:
        solves = [solved(problems.with_jump(name, seed, budget=100)) for seed in seeds]
        ratios = [true_ratio(problems.with_jump(name, 0), each.design) for each in solves if each.design]
        yield row(f"a jump {name}", solves, ratios)


def jumps(seeds: range) -> Iterator[str]:
    yield "| Random jump | Success | At twice the target | A design, but no success | Worst probability |"
    for label, shape, height in [("none", next(iter(SHAPES)), 0), *((shape, shape, 1) for shape in SHAPES)]:
        boxes = [RandomJump(shape, seed, height) for seed in seeds]
        solves = [solved(box.model) for box in boxes]
        loaded = [
            (each.is_success, box.true_ratio(each.design)) for box, each in zip(boxes, solves) if each.design
        ]
        successes = [ratio for is_success, ratio in loaded if is_success]
        counts = (
            f"{len(successes)} | {sum(ratio >= 2 for ratio in successes)} | {len(loaded) - len(successes)}"
        )
        worst = f"{max(ratio for _, ratio in loaded):.2f}" if loaded else "-"
        yield f"| {label} | {counts} | {worst} | {effort(solves)} |"


STUDIES = {study.__name__: study for study in (published, truss, traps, jumps)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=STUDIES)
    parser.add_argument("--seeds", type=int, default=20)
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    for name in [arguments.only] if arguments.only else STUDIES:
        lines = STUDIES[name](range(arguments.seeds))
        header = f"{next(lines)} Median runs | Most runs | CPU s |"
        print(f"\n{header}\n| --- |" + " ---: |" * (header.count("|") - 2))
        for line in lines:
            print(line, flush=True)
