"""The outer loop of S-BORM, which both methods share: propose a step, judge it, verify."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from pyomo_sborm.algorithm.core.outcome import Ending, Sensitivities, Stop
from pyomo_sborm.algorithm.core.point import Point
from pyomo_sborm.algorithm.search.state import Search
from pyomo_sborm.arrays import Floats
from pyomo_sborm.evaluation.system import UndefinedSample
from pyomo_sborm.evaluation.tally import count

_DIVERGENCE, _INTEGER_DIVERGENCE = 1e13, 1e8


class StepMethod(ABC):
    """Builds and solves the subproblem at a point, and judges the step that it gives."""

    #: For the history: the last step's length, what limits steps, and the largest penalty.
    step_length = step_control = penalty = np.nan
    #: Whether the method has stopped for want of precision, at a point that is not stationary.
    has_stalled = False

    @abstractmethod
    def propose(self, point: Point) -> Floats | None:
        """The next design to try, or None if `point` is stationary."""

    @abstractmethod
    def judge(self, point: Point, trial: Point | None) -> bool:
        """Whether to move to `trial`, which is None if a function is undefined there."""

    def extended(self, point: Point, trial: Point) -> Point:
        """Where to move after `trial` was accepted."""
        return trial

    @abstractmethod
    def is_due_for_sweep(self, point: Point) -> bool:
        """Whether to verify a point that was just accepted before going on."""

    @abstractmethod
    def resumes_after_sweep(self, before: Point, after: Point) -> bool:
        """Learn what the sweep changed. False means that a stationary point is still stationary."""

    @abstractmethod
    def retreat(self) -> None:
        """Take shorter steps: the last ones led to a design that is undefined on some sample."""

    def sensitivities(self, point: Point) -> Sensitivities | None:
        """At a point that `propose` has just found stationary."""
        return None


def descend(
    search: Search,
    method: StepMethod,
    point: Point,
    is_promising: Callable[[Point, bool], bool] | None = None,
) -> Point | None:
    """Iterate from `point` to a stationary point that is verified on all samples.

    `is_promising` is asked of each point, with whether it is about to be verified. If it says no, the
    result is None.
    """
    anchor = point if point.verified else None
    far = np.where(search.problem.host.integer, _INTEGER_DIVERGENCE, _DIVERGENCE)
    far *= np.maximum(search.scaling.variables, np.abs(point.x))
    while True:
        x = method.propose(point)
        if x is not None:
            search.count_iteration()
            trial = search.evaluate(x)
            accepted = method.judge(point, trial)
            if trial is not None and accepted:
                trial = method.extended(point, trial)
            count({"outer_loops": 1, "serious_steps": int(accepted)})
            action = "accept" if accepted else "reject"
            search.record(action, trial, method.step_length, method.step_control, method.penalty)
            if trial is None or not accepted:
                continue
            point = trial
        diverged = bool((np.abs(point.x) > far).any())
        pauses = x is None or diverged or method.is_due_for_sweep(point)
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
                method.retreat()
                continue
            search.record("verify", point)
        anchor = point
        resumes = method.resumes_after_sweep(before, point)
        if diverged and search.is_feasible(point):
            raise Stop(Ending.UNBOUNDED, str(int((np.abs(point.x) / far).argmax())))
        if (diverged and not search.is_feasible(before)) or (x is None and not resumes):
            return point
