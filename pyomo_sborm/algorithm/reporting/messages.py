"""Says how a solve ended, in the model's own names."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager

from pyomo_sborm.algorithm.core.outcome import Ending, Outcome, Stop
from pyomo_sborm.algorithm.core.point import NO_SAMPLES
from pyomo_sborm.algorithm.core.problem import Translation
from pyomo_sborm.algorithm.search.state import UndefinedHost
from pyomo_sborm.arrays import Floats
from pyomo_sborm.errors import EvaluationError
from pyomo_sborm.evaluation.evaluation import evaluate
from pyomo_sborm.evaluation.runner import Runner
from pyomo_sborm.evaluation.sampling.entry_names import listed


def ending_message(translation: Translation, outcome: Outcome, runner: Runner, has_gaps: bool = False) -> str:
    return f"{_ending(translation, outcome, runner)} {_gap(translation, outcome, has_gaps)}".rstrip()


def _gap(translation: Translation, outcome: Outcome, has_gaps: bool) -> str:
    """Nothing, if no gap was asked for and none is left."""
    bound, is_converged = outcome.lower_bound, outcome.ending is Ending.CONVERGED
    if not math.isfinite(bound):
        if not (has_gaps and outcome.feasible and is_converged):
            return ""
        inner = (
            "only ended its integer programs" if translation.problem.host.integer.any() else "did not apply"
        )
        return f"This solve has no bound on the objective, so the gap that was asked for {inner}."
    if outcome.is_proven and not has_gaps:
        return ""
    stated = f"The bound on the objective is {translation.host.sense * bound:.8g}"
    if not outcome.feasible:
        return f"{stated}."
    gap, size = outcome.cost - bound, min(abs(outcome.cost), abs(bound))
    return f"{stated}, a gap of {gap:.3g}" + (f" ({100 * gap / size:.2g}%)." if gap < size else ".")


def _ending(translation: Translation, outcome: Outcome, runner: Runner) -> str:
    ending = outcome.ending
    if ending is Ending.CONVERGED:
        kind = "optimal" if outcome.is_proven else "locally optimal"
        return f"The design is {kind}, and meets every target on all samples. {outcome.detail}".rstrip()
    if ending is Ending.TARGET_UNREACHABLE:
        return outcome.detail or _unreachable(translation, outcome, runner)
    if ending is Ending.HOST_INFEASIBLE:
        return host_infeasible_message(translation, outcome.x)
    if ending is Ending.STALLED:
        kept = (
            "The best design so far meets every target, but may not be optimal."
            if outcome.feasible
            else "No feasible design was found, though there may be one."
        )
        advice = outcome.detail or "Look for a very large big-M or bound, or a jump in a function."
        return f"The search stalled. {kept} {advice}"
    if ending is Ending.UNBOUNDED:
        name = translation.host.variables[int(outcome.detail)].name
        return f"The model is unbounded: the objective keeps improving as '{name}' grows in size. Bound it."
    kept = (
        "The best design so far meets every target." if outcome.feasible else "No feasible design was found."
    )
    return f"The {ending.value} was reached before convergence. {kept} {outcome.detail}".rstrip()


@contextmanager
def naming_undefined_functions(translation: Translation) -> Iterator[None]:
    try:
        yield
    except UndefinedHost as undefined:
        host = translation.host
        owner = [*(row for row, _ in host.inequalities), host.objective][undefined.function]
        raise EvaluationError(
            f"{owner.ctype.__name__} '{owner.name}' is NaN or infinite at the start point. "
            "Give its variables values and bounds at which it is defined."
        ) from None


def closest_probability(is_buffered: bool) -> str:
    """A search lowers the quantile, and another design may have a lower failure probability."""
    return (
        "the lowest buffered probability found" if is_buffered else "the closest design's failure probability"
    )


def _unreachable(translation: Translation, outcome: Outcome, runner: Runner) -> str:
    assert outcome.x is not None
    problem, misses = translation.problem, []
    for k, (system, target) in enumerate(zip(problem.systems, problem.targets)):
        try:
            found = evaluate(
                system, outcome.x, target, runner, 0.95, "optimized", k not in problem.conventional
            )
        except Stop:
            names = listed([other.function.name for other in problem.systems[k : k + 5]])
            more = " and others" * (len(problem.systems) > k + 5)
            misses.append(f"the time limit left no time to evaluate the closest design for {names}{more}")
            break
        if (found.superquantile if found.is_buffered else found.quantile) > 0:
            misses.append(
                f"for '{found.name}' {closest_probability(found.is_buffered)} is "
                f"{found.probability:.6g}, above its target of {target:g}"
            )
    remedy = (
        "" if problem.is_convex or outcome.is_proven else " The search is local, so other starts may help."
    )
    return f"A target cannot be met: {'; '.join(misses)}. Relax the target or the bounds.{remedy}"


def host_infeasible_message(translation: Translation, closest: Floats | None) -> str:
    host, components = translation.problem.host, translation.host
    culprit = ""
    if (crossed := host.lower > host.upper).any():
        culprit = f" The bounds of '{components.variables[crossed.argmax()].name}' leave it no value."
    elif closest is not None and components.inequalities:
        excess = host.functions.values(closest, NO_SAMPLES)[:-1, 0]
        culprit = f" '{components.inequalities[excess.argmax()][0].name}' is violated by {excess.max():.3g}."
    local = "" if closest is None else " The search is local, so another start may help."
    return (
        "The host model is infeasible by itself: no design meets its ordinary constraints and bounds, "
        f"whatever the reliability.{culprit}{local}"
    )
