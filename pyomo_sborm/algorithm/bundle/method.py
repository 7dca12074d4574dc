"""Steps 3 to 5 of S-BORM (Byun, de Oliveira and Royset 2023, section 3.3).

docs/paper.md lists what is added to them, and why.
"""

from __future__ import annotations

import numpy as np

from pyomo_sborm.algorithm.bundle.center import BundleStep, Center
from pyomo_sborm.algorithm.bundle.parameters import BundleParameters
from pyomo_sborm.algorithm.core.point import Point
from pyomo_sborm.algorithm.search.outer_loop import Halt, StepRule, Trial
from pyomo_sborm.algorithm.search.state import Search


class ProximalBundle(StepRule):
    def __init__(self, search: Search) -> None:
        self._search = search
        self._parameters: BundleParameters = search.settings.parameters
        self._theta = self._parameters.initial_penalty
        self._lambda = self._first_lambda = self._last_lambda = self._parameters.proximal_weight
        self._center: Center | None = None
        #: None for a return to the incumbent.
        self._step: BundleStep | None = None
        self._serious_run = self._null_run = 0

    def propose(self, point: Point) -> Trial | Halt:
        if self._parameters.polish and self._search.iterations >= self._parameters.most_loops_before_polish:
            return Halt.STOPPED
        if self._center is None or self._center.point is not point:
            self._center = Center(self._search, point)
        is_feasible = point.meets_constraints
        step = None
        if self._null_run < self._parameters.most_null_steps:
            step = self._improvement(self._center) if is_feasible else self._repair(self._center)
        self._step, self._last_lambda = step, self._lambda
        if step is not None:
            return Trial(step.x, self._center.scales, step.squared_length**0.5, self._lambda, self._theta)
        incumbent = self._search.incumbent
        if is_feasible or incumbent is None or incumbent.x is point.x:
            return Halt.STOPPED
        # A small penalty can lead from a feasible design to a local minimum of the violation.
        return Trial(incumbent.x, incumbent.scales, np.nan, self._lambda, self._theta)

    def judge(self, point: Point, trial: Point | None) -> Point | None:
        share = -np.inf if trial is None else self._share_achieved(point, trial)
        is_serious = share >= self._parameters.descent_fraction
        if is_serious:
            self._serious_run, self._null_run = self._serious_run + 1, 0
            if self._serious_run > self._parameters.long_run:
                self._first_lambda /= 4  # else an unbounded model would creep on for ever
            if share >= self._parameters.well_predicted or self._serious_run > self._parameters.long_run:
                self._lambda = self._first_lambda
        else:
            self._serious_run, self._null_run = 0, self._null_run + 1
            self._lambda *= self._parameters.null_step_growth
        self._theta = max(
            self._theta, min(self._parameters.penalty_growth * self._theta, self._parameters.max_penalty)
        )
        return trial if is_serious else None

    def is_due_for_sweep(self) -> bool:
        return True

    def note_sweep(self, before: Point, after: Point) -> bool:
        return not before.verified

    def retreat(self) -> None:
        self._serious_run = 0
        self._lambda = self._parameters.null_step_growth * self._last_lambda

    def _share_achieved(self, point: Point, trial: Point) -> float:
        """The decrease in the paper's F, as a share of the predicted one."""
        center, step = self._center, self._step
        if step is None:
            return 1.0
        assert center is not None
        if trial.host_violation > max(1, point.host_violation):
            return -np.inf
        decrease = center.merit(point, self._theta) - center.merit(trial, self._theta)
        return decrease / step.predicted_decrease if step.predicted_decrease > 0 else -np.inf

    def _is_long(self, step: BundleStep) -> bool:
        return step.squared_length > self._parameters.step_tolerance

    def _improvement(self, center: Center) -> BundleStep | None:
        """A step from a feasible point, or None if the method has converged."""
        enough = self._parameters.negligible_gain * center.cost_size
        while True:
            step = center.step(self._theta, self._lambda, enough)
            if self._is_long(step) or step.predicted_decrease > enough:
                return step
            if self._null_run or not self._is_held_back(center, step):
                return None
            self._lambda /= 10
            self._first_lambda = min(self._first_lambda, self._lambda)

    def _is_held_back(self, center: Center, step: BundleStep) -> bool:
        """Whether the step may be short only because lambda is too large for the model's units."""
        stiffness = self._lambda * center.sizes / center.cost_size
        pull = stiffness @ np.abs(step.x - center.point.x)
        return bool(
            pull > self._parameters.negligible_pull or stiffness @ center.sizes > self._parameters.rigid
        )

    def _repair(self, center: Center) -> BundleStep | None:
        """A step from an infeasible point, or None if no penalty yields one."""
        violation = float(np.maximum(0, center.point.superquantiles).sum())
        if violation == 0:
            return None
        resistance = center.cost_size + self._lambda * center.sizes @ center.sizes
        while True:
            step = center.step(self._theta, self._lambda, self._parameters.negligible_gain * center.cost_size)
            if self._is_long(step) or step.violation <= (1 - self._parameters.useful_repair) * violation:
                return step
            if (
                self._theta * max(violation, center.margins.sum())
                > self._parameters.decisive_weight * resistance
            ):
                return None
            self._theta *= 10
