"""Solves a seed's model, and hands the answer to the judge."""

import logging
import time
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from case_studies.verdicts.generator import Case, generate
from case_studies.verdicts.judge import CRASH, SKIPPED, Claim, Finding, judge
from case_studies.verdicts.pyomo_form import build, written_design
from pyomo_sborm import ModelingError

TIME_LIMIT = 10.0


@dataclass(kw_only=True)
class Judgement(Finding):
    seed: int
    family: str
    traits: list[str]
    solver_seconds: float
    judge_seconds: float
    outer_loops: int

    def __str__(self) -> str:
        return f"{self.seed}: {self.kind}{self.reason and ': '}{self.reason} [{' '.join(self.traits)}]"


def run(seed: int, verbose: bool = False, **options: Any) -> Judgement:
    """Generate, solve with `options`, and judge."""
    case = generate(seed)
    m, claim, outer_loops = build(case), None, 0
    start = written_design(m)
    if verbose:
        print(f"Seed {seed}: {case.family} [{' '.join(case.traits)}]\nUnits: {case.disguise}")
        m.pprint()
    with _quiet(not verbose):
        began = time.process_time()
        try:
            results = pyo.SolverFactory("sborm").solve(
                m, **{"time_limit": TIME_LIMIT, "tee": verbose} | options
            )
        except Exception as error:
            is_refusal = isinstance(error, ModelingError) and str(error).startswith(
                "method='proximal_bundle'"
            )
            finding = Finding(SKIPPED if is_refusal else CRASH, f"{type(error).__name__}: {error}"[:200])
            if verbose:
                traceback.print_exc()
        else:
            claim = claim_of(case, results, start, written_design(m))
            outer_loops = results.extra_info.counts["outer_loops"]
        solved = time.process_time()
        if claim is not None:
            finding = judge(case.problem, claim)
    judgement = Judgement(
        **vars(finding),
        seed=seed,
        family=case.family,
        traits=case.traits,
        solver_seconds=solved - began,
        judge_seconds=time.process_time() - solved,
        outer_loops=outer_loops,
    )
    if verbose:
        print(f"In canonical units: {claim}\n{judgement}")
        if finding.witness is not None:
            print(f"Witness in canonical units: {finding.witness.tolist()}")
            print(f"Witness as written: {(finding.witness * case.disguise.variables).tolist()}")
    return judgement


def claim_of(case: Case, results: Any, start: np.ndarray, written: np.ndarray) -> Claim:
    """Read Pyomo's legacy `results`, and the variables' values before and after the solve."""
    ending, unit = str(results.solver.termination_condition), case.disguise.cost
    lower, upper = results.problem.lower_bound, results.problem.upper_bound
    bounds = [(-np.inf if lower is None else lower) / unit, (np.inf if upper is None else upper) / unit]
    lower, upper = bounds if unit > 0 else bounds[::-1]
    has_moved = not np.array_equal(start, written, equal_nan=True)
    is_loaded = has_moved or ending in ("optimal", "locallyOptimal") or np.isfinite(upper)
    design = written / case.disguise.variables if is_loaded else None
    return Claim(ending, design, str(results.solver.message), lower, upper)


@contextmanager
def _quiet(is_quiet: bool) -> Iterator[None]:
    """Small samples and infeasible models are meant, so their warnings are noise."""
    before = logging.root.manager.disable
    with warnings.catch_warnings():
        if is_quiet:
            warnings.simplefilter("ignore")
            logging.disable(logging.WARNING)
        try:
            yield
        finally:
            logging.disable(before)
