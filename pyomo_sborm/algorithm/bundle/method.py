"""Steps 3 to 5 of S-BORM (Byun, de Oliveira and Royset 2023, section 3.3).

docs/paper.md lists what is added to them, and why.
"""

from __future__ import annotations

import numpy as np

from pyomo_sborm.algorithm.bundle.center import BundleStep, Center
from pyomo_sborm.algorithm.core.point import Point
from pyomo_sborm.algorithm.search.outer_loop import StepMethod
from pyomo_sborm.algorithm.search.state import Search
from pyomo_sborm.arrays import Floats

_PENALTY_GROWTH = 1.5
_NULL_STEP_GROWTH = 2.0
# Resetting lambda after a step that achieved less would only repeat the null steps that raised it.
_WELL_PREDICTED = 0.9
# The paper's test on the step's length depends on units. These, as multiples of the cost, do not.
_NEGLIGIBLE_GAIN = 1e-3
_NEGLIGIBLE_PULL = 1e-2
_RIGID = 1e3
# A short step from an infeasible point must remove this share of the violation.
_USEFUL_REPAIR = 1e-3
# A target is out of reach when the violation outweighs the cost by this factor and still stays.
_DECISIVE_WEIGHT = 1e6
# After this many serious steps in a row, lambda is taken to be what keeps them short.
_LONG_RUN = 30
_MOST_NULL_STEPS = 100


class ProximalBundle(StepMethod):
    def __init__(self, search: Search) -> None:
        self._search = search
        self._theta = search.settings.initial_penalty
        self._lambda = self._first_lambda = search.settings.proximal_weight
        self._center: Center | None = None
        #: None for a return to the incumbent.
        self._step: BundleStep | None = None
        self._serious_run = self._null_run = 0

    def propose(self, point: Point) -> Floats | None:
        if self._center is None or self._center.point is not point:
            self._center = Center(self._search, point)
        is_feasible = self._search.is_feasible(point)
        step = None
        if self._null_run < _MOST_NULL_STEPS:
            step = self._improvement(self._center) if is_feasible else self._repair(self._center)
        self._step, self.step_control, self.penalty = step, self._lambda, self._theta
        if step is not None:
            self.step_length = step.squared_length**0.5
            return step.x
        incumbent, self.step_length = self._search.incumbent, np.nan
        # A small penalty can lead from a feasible design to a local minimum of the violation.
        return None if is_feasible or incumbent is None else incumbent.x

    def judge(self, point: Point, trial: Point | None) -> bool:
        settings = self._search.settings
        share = -np.inf if trial is None else self._share_achieved(point, trial)
        is_serious = share >= settings.descent_fraction
        if is_serious:
            self._serious_run, self._null_run = self._serious_run + 1, 0
            if self._serious_run > _LONG_RUN:
                self._first_lambda /= 4  # else an unbounded model would creep on for ever
            if share >= _WELL_PREDICTED or self._serious_run > _LONG_RUN:
                self._lambda = self._first_lambda
        else:
            self._serious_run, self._null_run = 0, self._null_run + 1
            self._lambda *= _NULL_STEP_GROWTH
        self._theta = max(self._theta, min(_PENALTY_GROWTH * self._theta, settings.max_penalty))
        return is_serious

    def is_due_for_sweep(self, point: Point) -> bool:
        return True

    def resumes_after_sweep(self, before: Point, after: Point) -> bool:
        return not before.verified

    def retreat(self) -> None:
        self._serious_run = 0
        self._lambda = _NULL_STEP_GROWTH * self.step_control

    def _share_achieved(self, point: Point, trial: Point) -> float:
        """The decrease in the paper's F, as a share of the predicted one."""
        search, center, step = self._search, self._center, self._step
        if step is None:
            return 1.0
        assert center is not None
        if search.host_violation(trial) > max(1, search.host_violation(point)):
            return -np.inf
        decrease = center.merit(point, self._theta) - center.merit(trial, self._theta)
        return decrease / step.predicted_decrease if step.predicted_decrease > 0 else -np.inf

    def _is_long(self, step: BundleStep) -> bool:
        return step.squared_length > self._search.settings.step_tolerance

    def _improvement(self, center: Center) -> BundleStep | None:
        """A step from a feasible point, or None if the method has converged."""
        enough = _NEGLIGIBLE_GAIN * center.cost_size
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
        return bool(pull > _NEGLIGIBLE_PULL or stiffness @ center.sizes > _RIGID)

    def _repair(self, center: Center) -> BundleStep | None:
        """A step from an infeasible point, or None if no penalty yields one."""
        violation = float(np.maximum(0, center.point.superquantiles).sum())
        if violation == 0:
            return None
        resistance = center.cost_size + self._lambda * center.sizes @ center.sizes
        while True:
            step = center.step(self._theta, self._lambda, _NEGLIGIBLE_GAIN * center.cost_size)
            if self._is_long(step) or step.violation <= (1 - _USEFUL_REPAIR) * violation:
                return step
            if self._theta * max(violation, center.margins.sum()) > _DECISIVE_WEIGHT * resistance:
                return None
            self._theta *= 10
