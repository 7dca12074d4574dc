"""The default step rule: a trust region on an exact penalty function (Nocedal and Wright, section 18.5).

At a center c with radius r, the step minimizes the subproblem subject to |x[i] - c[i]| <= r * size[i] for
each variable that enters nonlinearly. With

    ratio = (merit(c) - merit(x)) / (the decrease that the model predicts),

it is accepted if the ratio is high enough. Otherwise the model is improved if the failure shows how, and the
radius shrinks if not.
"""

from __future__ import annotations

from enum import Enum, auto

import numpy as np

from pyomo_sborm.algorithm.core.outcome import Sensitivities
from pyomo_sborm.algorithm.core.point import Point
from pyomo_sborm.algorithm.masters.master import Master, MasterFailure
from pyomo_sborm.algorithm.search.outer_loop import Halt, StepRule, Trial
from pyomo_sborm.algorithm.search.state import Biases, Search
from pyomo_sborm.algorithm.subproblem.cutting_planes import CuttingPlanes, Proposal
from pyomo_sborm.algorithm.subproblem.local_model import LocalModel
from pyomo_sborm.algorithm.trust_region.acceptance import (
    Watchdog,
    beyond_a_snag,
    blames_samples,
    extended,
    ratio_of,
)
from pyomo_sborm.algorithm.trust_region.builder import SubproblemBuilder
from pyomo_sborm.algorithm.trust_region.evidence import (
    DEAREST_MARGINS,
    estimated_cost,
    has_master_failed,
    lower_bound,
    sensitivities,
)
from pyomo_sborm.algorithm.trust_region.newton_start import suits_newton
from pyomo_sborm.algorithm.trust_region.noise import Noise
from pyomo_sborm.algorithm.trust_region.parameters import TrustRegionParameters
from pyomo_sborm.algorithm.trust_region.step import Aim, NoStep, Step, StepSolver
from pyomo_sborm.arrays import Floats
from pyomo_sborm.errors import SubsolverError


class State(Enum):
    """What the next proposal starts from."""

    #: The center, or what is known at it, has changed.
    BUILD = auto()
    #: The master holds the subproblem at the center.
    SOLVE = auto()
    #: The last trial failed by the curvature of the constraints.
    CORRECT = auto()


class TrustRegion(StepRule):
    """Integers are held at their values, unless `is_relaxed`. `is_near` says that the start is almost
    optimal."""

    def __init__(
        self,
        search: Search,
        parameters: TrustRegionParameters,
        master: Master,
        is_relaxed: bool = False,
        is_near: bool = False,
        biases: Biases | None = None,
    ) -> None:
        problem = search.problem
        self.is_relaxed = is_relaxed
        self._search = search
        self._parameters = parameters
        self._master = master
        # Near the optimum of many variables, few samples are in doubt and cuts would be slow.
        self._writes_out_at_once = is_near and suits_newton(problem)
        self._builder = SubproblemBuilder(
            search, parameters, self._master, problem.host.integer & (not is_relaxed), biases
        )
        self._least_tolerance = parameters.cost_tolerance * (
            parameters.roughness if problem.has_parallel_gates else 1
        )
        #: Whether the pools have yet to show that they hold the tail.
        self.is_loose = not (is_near or all(pool.is_complete for pool in search.pools))
        self.radius = parameters.initial_radius
        self._largest_radius = parameters.largest_radius
        #: Of the last accepted step, in the cost's own units.
        self.last_gain = np.inf
        self.step: Step | None = None
        self._state = State.BUILD
        self._solver: StepSolver
        self._watchdog = Watchdog()
        #: The last solution of a master, which after a correction is not the step's own.
        self._proposal: Proposal
        #: The trials that failed at this center, and those in a row that were corrected.
        self._rejections = 0
        self._corrected: list[Point] = []

    def propose(self, point: Point) -> Trial | Halt:
        if self.step and self._meets_the_bound(point):
            return Halt.STATIONARY
        try:
            if self._state is State.CORRECT:
                return self._correction()
            while (found := self._attempt(point)) is None:
                pass
        except NoStep:
            return Halt.STOPPED if self._master.is_external else Halt.LEAST_VIOLATION
        except SubsolverError as error:
            if self._master.is_external and not isinstance(error, MasterFailure):
                raise
            self._search.record("undefined", None)
            return Halt.STOPPED
        # Another solver's word is only a hint.
        return Halt.STOPPED if isinstance(found, Halt) and self._master.is_external else found

    def judge(self, point: Point, trial: Point | None) -> Point | None:
        step, parameters, length = self._last_step, self._parameters, self._length(self._proposal.x)
        ratio = -np.inf if trial is None else ratio_of(step, trial)
        if trial is not None and ratio >= parameters.acceptable_ratio:
            moved = extended(self._search, step, self._proposal, trial, parameters.most_doublings)
            if ratio >= parameters.good_ratio:
                self.radius = min(self._largest_radius, max(self.radius, 2 * length))
            self.last_gain = (step.merit(step.local.center) - step.merit(moved)) * step.local.cost_unit
            self._builder.leave_center()
            self._state, self._rejections, self._corrected = State.BUILD, 0, []
            if (setback := self._watchdog.setback(step, length, moved)) is not None:
                self._largest_radius /= 2
                self.radius = min(self._largest_radius, max(setback[1] / 2, 1e-6))
                return self._search.evaluate(setback[0], moved.scales)
            return moved

        self._rejections += 1
        if trial is None or not self._learn_from(trial):
            # A correction may have moved only variables that the radius does not restrain.
            length = length or self._length(step.proposal.x)
            self.radius = (0.5 if ratio > -1 else 0.25) * min(self.radius, length)
            self._state, self._corrected = State.BUILD if self._corrected else self._state, []
        return None

    def is_due_for_sweep(self) -> bool:
        local = self._last_step.local
        return self.is_loose and self.last_gain < 3 * self.tolerance * local.cost_size * local.cost_unit

    def note_sweep(self, before: Point, after: Point) -> bool:
        was_loose, self.is_loose = self.is_loose, False
        has_risen = bool((after.superquantiles > np.maximum(0, before.superquantiles)).any())
        self._state, self._rejections, self._corrected = State.BUILD, 0, []
        if has_risen:
            self._watchdog = Watchdog()
        return has_risen or was_loose

    def retreat(self) -> None:
        self.radius = max(self.radius / 4, 1e-6)
        self._state, self._watchdog = State.BUILD, Watchdog()

    def estimated_cost(self, point: Point) -> float:
        return (
            np.inf if self.step is None else estimated_cost(self.step, point, self._length(self._proposal.x))
        )

    def sensitivities(self, point: Point) -> Sensitivities | None:
        return None if self.step is None else sensitivities(self.step, point)

    @property
    def _last_step(self) -> Step:
        assert self.step is not None
        return self.step

    @property
    def tolerance(self) -> float:
        """A smaller share of the cost is no real gain."""
        return max(
            self._least_tolerance, self._builder.noise.worth, self.is_loose * self._parameters.first_tolerance
        )

    def _meets_the_bound(self, point: Point) -> bool:
        if (bound := self._search.bound) is None:
            return False
        excess = (point.cost - bound.value) / point.cost_yardstick
        if self.is_relaxed:  # its end is only a center, so the margins are not worth another subproblem
            return excess <= DEAREST_MARGINS and point.meets_constraints and bound.suits(point)
        return excess <= self._least_tolerance and self._search.is_solved_by(point)

    def _attempt(self, point: Point) -> Trial | Halt | None:
        """Solve the subproblem. None if it has shown that it must be solved again."""
        builder, parameters = self._builder, self._parameters
        if self._state is State.BUILD:
            self._solver = self._solver_for(builder.local_model(point))
            self._state = State.SOLVE
        is_collapsed = self.radius < parameters.smallest_radius
        step = self.step = self._solver.step(max(self.radius, parameters.smallest_radius), self.step is None)
        self._proposal, center = step.proposal, step.local.center
        was_overdamped = step.aim is not Aim.STUCK and builder.learn(step, self._solver.planes)
        if not (builder.held.any() or self._master.is_external):
            self._search.note_bound(lower_bound(step, self._solver, self._least_tolerance))
        if step.aim in (Aim.MERIT, Aim.RESTORATION) and not is_collapsed:
            return self._trial()
        if self.is_loose:
            return Halt.STOPPED
        if builder.noise.worth and (noise := Noise.at(step)).worth < builder.noise.worth / 2:
            builder.noise, self._state = noise, State.BUILD
            return None
        if builder.drop_far_tangents(step.local):
            self.radius, self._state, self._rejections = (
                min(self.radius, parameters.tangent_reach),
                State.BUILD,
                1,
            )
            return None
        is_cramped = step.is_on_the_edge and not self._rejections and self.radius < parameters.initial_radius
        # Noise shortens the radius in any descent, so then the slope that is left decides.
        if was_overdamped or (is_cramped and center.meets_constraints and not builder.noise.worth):
            return Halt.STOPPED  # what earlier centers left holds the step back, so the verdict starts afresh
        if center.meets_constraints:
            return self._halt_at_a_feasible_center(step)
        if step.aim is Aim.STUCK:
            if not builder.margin or step.local.violations.max() > 100 * builder.margin:
                return Halt.LEAST_VIOLATION
            builder.margin, self._state = 0.0, State.BUILD  # the margin may be all that is in the way
            return None
        return Halt.STOPPED if is_collapsed or (step.proposal.x == center.x).all() else self._trial()

    def _halt_at_a_feasible_center(self, step: Step) -> Trial | Halt:
        local, length, noise = step.local, self._length(step.proposal.x), self._builder.noise
        if step.aim is Aim.STUCK or has_master_failed(step, noise.worth) or not noise.allows_a_claim:
            return Halt.STOPPED
        if (
            x := beyond_a_snag(self._search, step, 10 * self._solver.threshold)
        ) is not None and not self._rejections:
            self._proposal = step.proposal._replace(x=x)
            return self._trial()
        if self._builder.is_linear:
            return Halt.STATIONARY if step.predicted < 1e-5 * local.cost_size else Halt.STOPPED
        if length > 1e-3 and not self._rejections:
            # The model is all but flat along this step, as it is at a saddle, or if a size is far too small.
            probe = self._search.evaluate(step.proposal.x, local.scales)
            gain = -np.inf if probe is None else step.merit(local.center) - step.merit(probe)
            if (
                gain > 10 * self._solver.threshold
                or gain > 0.5 * self._solver.worth_of_edge(step.proposal) > 0
            ):
                return self._trial()
        slope = self._parameters.critical_slope * max(self._parameters.cost_tolerance, noise.worth) ** 0.5
        is_steep = step.predicted > slope * local.cost_size * max(length, self.radius)
        # With one nonlinear variable, failed steps have tried the only way down.
        has_other_ways = (self._builder.stretch == 1).sum() > 1
        return Halt.STOPPED if step.is_on_the_edge and is_steep and has_other_ways else Halt.STATIONARY

    def _learn_from(self, trial: Point) -> bool:
        """Improve the model by what a failed trial shows. False if it shows nothing."""
        step, builder, parameters = self._last_step, self._builder, self._parameters
        lacked_samples = builder.keep_tails(step.local, trial)
        if lacked_samples and (
            builder.is_linear or (self._rejections == 1 and blames_samples(step, self._proposal, trial))
        ):
            self._state, self._corrected = State.BUILD, []
            return True
        self._state = State.BUILD if lacked_samples else self._state
        if self._rejections == 2 and (noise := Noise.at(step)).worth > 2 * self.tolerance:
            builder.noise, self._state, self._corrected = noise, State.BUILD, []
            return True
        if (
            self._search.problem.has_hidden_kinks
            and self._rejections <= parameters.most_tangents
            and not self._corrected
            and builder.keep_tangents(self._solver.subproblem, trial)
        ):
            return self._rejections % 3 > 0
        # The Maratos effect: the cost fell as predicted, and the constraints have bent away.
        excess = step.penalty(trial) - step.weights @ self._proposal.violations
        is_closing_in = not self._corrected or step.penalty(trial) < 0.3 * step.penalty(self._corrected[-1])
        if (
            0.5 * step.predicted < excess < parameters.wildest_to_correct * step.weights.sum()
            and is_closing_in
            and len(self._corrected) < parameters.most_corrections
        ):
            self._state = State.CORRECT
            self._corrected.append(trial)
            return True
        return False

    def _correction(self) -> Trial:
        step = self._last_step
        local = self._builder.local_model(step.local.center) if self._builder.has_kept_samples else step.local
        self._solver = self._solver_for(local.corrected(self._corrected[-1]))
        self._state, weights = State.SOLVE, step.weights[: step.local.risk_count]
        self._solver.subproblem.weigh_cost(float(step.aim is not Aim.RESTORATION))
        self._proposal = self._solver.minimum(
            self.radius, lambda found: float(weights @ found.gaps) <= 0.1 * step.predicted
        )
        return self._trial()

    def _solver_for(self, local: LocalModel) -> StepSolver:
        subproblem = self._builder.subproblem(local, self.radius)
        planes = CuttingPlanes(subproblem, self._master, self._search.cuts)
        for risk in range(local.risk_count if self._writes_out_at_once else 0):
            planes.write_out_doubtful(risk)
        return StepSolver(
            planes, self._parameters, self._builder.stretch, self.tolerance, self._watchdog.least_weights
        )

    def _length(self, x: Floats) -> float:
        """In radii."""
        local, stretch = self._last_step.local, self._builder.stretch
        return float((np.abs(x - local.center.x) / (local.scales * np.maximum(stretch, 1))).max(initial=0))

    def _trial(self) -> Trial:
        step, x = self._last_step, self._proposal.x
        length = float((np.abs(x - step.local.center.x) / step.local.scales).max(initial=0))
        radius = np.nan if self._builder.is_linear else self.radius
        return Trial(x, step.local.scales, length, radius, float(step.weights.max(initial=0)))
