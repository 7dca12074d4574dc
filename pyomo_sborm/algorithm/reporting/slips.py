"""Warns, after a solve, of a model that is valid but probably not what was meant."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np

from pyomo_sborm.algorithm.core.outcome import Ending, Outcome, Stop
from pyomo_sborm.algorithm.core.problem import Translation
from pyomo_sborm.algorithm.reporting.reversed_signs import reversed_signs
from pyomo_sborm.algorithm.reporting.unlike_units import unlike_units
from pyomo_sborm.algorithm.reporting.unused_recourse import unused_recourse
from pyomo_sborm.errors import EvaluationError, warn_of_slip
from pyomo_sborm.evaluation.tally import tallying
from pyomo_sborm.modeling.lost_randomness import lost_randomness

# The others have no design to judge by, or no time left.
_ENDINGS_TO_JUDGE = (Ending.CONVERGED, Ending.TARGET_UNREACHABLE, Ending.STALLED, Ending.ITERATION_LIMIT)


def warn_of_slips(model: Any, translation: Translation, outcome: Outcome, has_executor: bool) -> None:
    messages = [*lost_randomness(model, translation.constraints), *unused_recourse(model, translation)]
    # With an executor, black boxes run on its workers only.
    may_evaluate = not has_executor or not any(program.boxes for program in translation.problem.programs)
    # These checks would solve a recourse block on thousands of samples, many times over.
    may_evaluate &= not any(system.function.program.source for system in translation.problem.systems)
    if may_evaluate and outcome.x is not None and outcome.ending in _ENDINGS_TO_JUDGE:
        # A black box that fails here, or the time limit, must not cost the user the design.
        with tallying() as counts, np.errstate(all="ignore"), suppress(EvaluationError, Stop):
            for check in (reversed_signs, unlike_units):
                if message := check(translation, outcome.x):
                    messages.append(message)
        outcome.counts.update(counts)
    for message in messages:
        warn_of_slip(message)
