"""The outer loop of S-BORM, which both methods share: propose a step, judge it, verify."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

from pyomo_sborm.algorithm.core.outcome import Sensitivities
from pyomo_sborm.algorithm.core.point import Point
from pyomo_sborm.algorithm.search.divergence import has_diverged, stop_if_unbounded
from pyomo_sborm.algorithm.search.state import Search
from pyomo_sborm.arrays import Floats
from pyomo_sborm.evaluation.system import UndefinedSample
from pyomo_sborm.evaluation.tally import count


class Halt(Enum):
    """Why a method has no step to propose."""

    #: A subproblem with scales taken at the point promises no real gain.
    STATIONARY = auto()
    #: The point is infeasible, and the subproblem finds no step that reduces the violation.
    LEAST_VIOLATION = auto()
    #: A rule of the method says to stop, which is evidence of nothing.
    STOPPED = auto()


class Trial(NamedTuple):
    x: Floats
    #: The sizes of the variables that it was computed with.
    scales: Floats
    #: For the history: the step's length, what limits steps, and the largest penalty.
    length: float
    control: float
    penalty: float


class Descent(NamedTuple):
    """Where a descent ended. The point is verified."""

    point: Point
    halt: Halt
    sensitivities: Sensitivities | None = None


class StepRule(ABC):
    """Builds and solves the subproblem at a point, and judges the step that it gives."""

    #: Whether integers may be fractional, so that the points are no designs.
    is_relaxed = False

    @abstractmethod
    def propose(self, point: Point) -> Trial | Halt:
        """The next design to try."""

    @abstractmethod
    def judge(self, point: Point, trial: Point | None) -> Point | None:
        """Where to move, or None to stay. `trial` is None if a function is undefined there."""

    @abstractmethod
    def is_due_for_sweep(self) -> bool:
        """Whether to verify a point that was just accepted before going on."""

    @abstractmethod
    def note_sweep(self, before: Point, after: Point) -> bool:
        """Learn what a sweep has changed. False if a halt still holds."""

    @abstractmethod
    def retreat(self) -> None:
        """Take shorter steps: the last ones led to a design that is undefined on some sample."""

    def sensitivities(self, point: Point) -> Sensitivities | None:
        """At a point that `propose` has just found stationary."""
        return None


def descend(
    search: Search, rule: StepRule, point: Point, is_promising: Callable[[Point, bool], bool] | None = None
) -> Descent | None:
    """Iterate from `point` until the rule halts at a point that is verified on all samples.

    `is_promising` is asked of each point, with whether it is about to be verified. If it says no, or no
    point is defined on all samples, the result is None.
    """
    anchor = point if point.verified else None
    while True:
        proposed = rule.propose(point)
        if isinstance(proposed, Trial):
            if (moved := _step(search, rule, point, proposed)) is None:
                continue
            point = moved
        diverged = has_diverged(search, point)
        pauses = isinstance(proposed, Halt) or diverged or rule.is_due_for_sweep()
        if is_promising is not None and not is_promising(point, pauses):
            return None
        if not pauses:
            anchor = point if point.verified else anchor
            continue

        before = point
        if not point.verified:
            try:
                point = search.verify(point)
            except UndefinedSample:
                search.record("undefined", None)
                if anchor is None:
                    return None
                point = search.refreshed(anchor)
                rule.retreat()
                continue
            search.record("verify", point)
        anchor = point
        if diverged:
            if not stop_if_unbounded(search, point):
                return Descent(point, Halt.STOPPED)
            point = search.refreshed(point)
        if not rule.note_sweep(before, point) and isinstance(proposed, Halt):
            return Descent(point, proposed, rule.sensitivities(point))


def _step(search: Search, rule: StepRule, point: Point, proposed: Trial) -> Point | None:
    if not rule.is_relaxed:
        search.count_iteration()
    trial = search.evaluate(proposed.x, proposed.scales)
    moved = rule.judge(point, trial)
    count({"outer_loops": 1, "serious_steps": int(moved is not None)})
    action = "reject" if moved is None else "relax" if rule.is_relaxed else "accept"
    search.record(action, moved or trial, proposed.length, proposed.control, proposed.penalty)
    if moved is not None and not moved.verified and not rule.is_relaxed and moved.meets_constraints:
        search.unswept.append(moved)
    return moved
