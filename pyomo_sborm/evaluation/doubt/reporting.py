"""Adds a surrogate's error to an evaluation."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_sborm.arrays import Floats
from pyomo_sborm.evaluation.doubt.assessment import Assessment, Range, fine_focus
from pyomo_sborm.evaluation.doubt.band import budgeted
from pyomo_sborm.evaluation.evaluation import Evaluation
from pyomo_sborm.evaluation.programs.box_runs import ledger_of
from pyomo_sborm.evaluation.runs.ledger import Ledger
from pyomo_sborm.evaluation.system import System


def with_surrogate_error(found: Evaluation, system: System, x: Floats) -> Evaluation:
    """It is returned as it is, unless the system has a black box with a budget. No box is run."""
    if not budgeted(system.function.program):
        return found
    assessment = Assessment(fine_focus(system, x, found.target), x, found.target, found.is_buffered)
    buffered = assessment.range_of(True, found.buffered_probability)
    failure = assessment.range_of(False, found.failure_probability)
    own = buffered if found.is_buffered else failure
    boxes = [_described(ledger_of(signature), points) for signature, points in assessment.band.points.items()]
    return replace(
        found,
        buffered_probability_interval=_widened(found.buffered_probability_interval, buffered),
        failure_probability_interval=_widened(found.failure_probability_interval, failure),
        surrogate=f"a surrogate of {' and '.join(boxes)}",
        surrogate_interval=(own.low, own.high),
    )


def _widened(interval: tuple[float, float], by: Range) -> tuple[float, float]:
    return interval[0] * by.low / (by.estimate or 1.0), min(1.0, interval[1] + by.high - by.estimate)


def _described(ledger: Ledger, points: Floats) -> str:
    checks = "not checked at this design"
    if ledger.check is not None and np.allclose(ledger.check[0], points[: len(ledger.check[0]), 0], 1e-9, 0):
        checks = f"checked at this design by {ledger.check[1]} more"
    return f"black box '{ledger.name}' (fitted to {ledger.surrogate.run_count:,} runs, {checks})"
