"""The default step: minimize the convex model of the subproblem inside a trust region."""

from __future__ import annotations

import numpy as np

from pyomo_sborm.algorithm.core.outcome import Sensitivities
from pyomo_sborm.algorithm.core.point import Point
from pyomo_sborm.algorithm.search.outer_loop import StepMethod
from pyomo_sborm.algorithm.search.state import Search
from pyomo_sborm.algorithm.subproblem.cutting_planes import Proposal
from pyomo_sborm.algorithm.subproblem.subproblem import INITIAL_RADIUS
from pyomo_sborm.algorithm.trust_region.step_finder import Step, StepFinder
from pyomo_sborm.algorithm.trust_region.tangents import add_tangents
from pyomo_sborm.arrays import Floats, Ints
from pyomo_sborm.errors import SubsolverError
from pyomo_sborm.evaluation.statistics.tail import tail_of

_LARGEST_RADIUS = 8.0
_SMALLEST_RADIUS = 1e-10
_ACCEPTABLE_RATIO = 0.1
_GOOD_RATIO = 0.6
# Until the pools hold the tail, precision on them is wasted.
_FIRST_TOLERANCE = 1e-3
# Parallel gates make the sample problem rough, with local optima closer than the usual tolerance.
_ROUGHNESS = 30.0
_MOST_REPAIRS = 8
_MOST_TANGENTS = 12
_MOST_CORRECTIONS = 3
_BLAME_FOR_SAMPLES = 0.2
_MOST_DOUBLINGS = 16
_MOST_SETBACKS = 2
_MOST_CRAWLS = 20
_REMEMBERED = 200
_PRECISION = 1e-5
# A sweep that raises a superquantile by this much of its size leaves the tolerance loose.
_GREAT_SURPRISE = 0.05


class TrustRegion(StepMethod):
    """Integer variables are held unless all functions are linear, when the model can be trusted with them."""

    def __init__(self, search: Search, hold_integers: bool = False) -> None:
        problem = search.problem
        self.search = search
        self.finder = StepFinder(search, problem.host.integer & (hold_integers or problem.nonlinear.any()))
        self.subproblem = self.finder.subproblem
        self.radius = INITIAL_RADIUS
        #: Of the last accepted step, in the cost's own units.
        self.last_gain = np.inf
        self._final_tolerance = search.settings.cost_tolerance * (
            _ROUGHNESS if problem.has_parallel_gates else 1
        )
        self.tolerance = self._final_tolerance
        if not (self.finder.moves_integers or all(pool.is_complete for pool in search.pools)):
            self.tolerance = max(self.tolerance, _FIRST_TOLERANCE)
        self._has_kinks = any(program.has_kinks for program in [*problem.programs, problem.host.functions])
        self._step: Step
        self._center: Point | None = None
        self._settled: Floats | None = None
        self._kept: list[Ints] = [np.empty(0, int) for _ in search.pools]
        #: A rejected point whose errors the next step is to allow for.
        self._missed: Point | None = None
        self._corrections = 0
        self._visited: list[tuple[float, Floats]] = []
        self._largest_radius = _LARGEST_RADIUS
        self._rejections = self._repairs = self._setbacks = self._crawls = 0
        self.step_length = 0.0

    def expect_short_steps(self) -> None:
        """The next point is near the optimum already."""
        self.tolerance = self._final_tolerance
        self.finder.writes_out_at_once = True

    def be_cautious(self) -> None:
        self._largest_radius = self.radius = max(self.radius / 2, 1e-4)
        self.finder.penalties.stop_falling()

    def propose(self, point: Point) -> Floats | None:
        finder = self.finder
        if point.x is self._settled:
            return None
        if self._missed is not None and point is self._center:
            self._corrections += 1
            try:
                return self._taken(finder.corrected(self.radius, self._missed, self._step))
            except SubsolverError:
                # Huge errors can defeat the subsolver, and a shorter step has smaller ones.
                self.radius = min(self.radius, self.step_length) / 4
        if self._corrections:
            self._center = None
        self._missed, self._corrections = None, 0
        is_feasible = self.search.is_feasible(point)
        while True:
            if point is not self._center:
                finder.move_to(point, self._kept, self.radius)
                self._center = point
            step = self._step = finder.find(self.radius, self.tolerance)
            self._is_repair = step.is_negligible or self.radius < _SMALLEST_RADIUS
            if not self._is_repair and not self._is_crawling(step):
                return self._taken(step.proposal)
            if not self._is_repair and not self._is_loose:
                if finder.penalties.escalate(point, step.proposal):
                    self._center = None
                    continue
                self._crawls += 1
                return self._taken(step.proposal) if self._crawls <= _MOST_CRAWLS else None
            if self._is_nonlinear_and_cramped(step):
                self.radius = min(INITIAL_RADIUS, max(16 * self.radius, 1e-6))
                self._center = None
                continue
            if self._is_loose:
                return None
            if self._is_worth_repairing(point, step.proposal, is_feasible):
                return self._taken(step.proposal)
            if step.is_overdamped:
                self._center = None
            elif is_feasible or not finder.penalties.escalate(point, step.proposal):
                return None
            else:
                self._center, self._repairs = None, 0
                self.radius = max(self.radius, 1e-4)

    def judge(self, point: Point, trial: Point | None) -> bool:
        former, self._missed = self._missed, None
        self._repairs = self._repairs + 1 if self._is_repair else 0
        ratio = -np.inf if trial is None else self._ratio(point, trial)
        if ratio >= _ACCEPTABLE_RATIO:
            if ratio >= _GOOD_RATIO:
                self.radius = min(self._largest_radius, max(self.radius, 2 * self.step_length))
            self._kept = [np.empty(0, int) for _ in self._kept]
            self._rejections, self.has_stalled = 0, False
            self.finder.penalties.remember(self._step.weights)
            return True

        self._rejections += 1
        if trial is not None:
            lacked_samples = self._keeps_new_samples(trial)
            if lacked_samples and (not self.finder.is_nonlinear or self._blames_samples(trial)):
                return False
            if self._learns_of_a_kink(trial):
                if self._rejections % 3:
                    return False
            elif self.finder.is_nonlinear and self._plans_correction(trial, former):
                if lacked_samples:
                    self.finder.add_samples(self._kept)
                    self._center = point
                return False
        shrink = 0.5 if ratio > -1 else 0.25
        self.radius = shrink * min(self.radius, self.step_length) if self.finder.is_nonlinear else 0.0
        if not self.finder.is_nonlinear and self._step.predicted > _PRECISION * self.subproblem.cost_size:
            self.has_stalled = not self._is_repair  # a linear model cannot be wrong, so the master is
        if (
            self.finder.is_nonlinear
            and self.radius < 1e-4
            and self.search.scaling.narrow(point.x, self.radius)
        ):
            self.radius, self._center = INITIAL_RADIUS, None
        return False

    def extended(self, point: Point, trial: Point) -> Point:
        """Go further the same way where the model, an upper bound, was too cautious."""
        subproblem, host = self.subproblem, self.search.problem.host
        caution = self._modelled(trial) - subproblem.excess(trial)
        if self._is_optimal(trial, caution):
            self._settled = trial.x
        best, gain = trial, (point.cost - trial.cost) / subproblem.cost_unit
        # A short step may have been stopped by one sample, whose gate has another member to turn to.
        may_be_snagged = (
            self.search.problem.has_parallel_gates
            and self.step_length < 1e-3
            and self._settled is not trial.x
        )
        if (
            gain > 0
            and (self._step.weights @ caution > 0.1 * gain or may_be_snagged)
            and not self.finder.moves_integers
        ):
            for doublings in range(1, _MOST_DOUBLINGS):
                x = np.clip(point.x + 2**doublings * (trial.x - point.x), host.lower, host.upper)
                further = self.search.evaluate(x)
                if further is None or not self._is_a_safe_gain(further, best):
                    break
                best = further
        self.last_gain = (self._merit(point) - self._merit(best)) * subproblem.cost_unit
        self.finder.expect_step(best.x - point.x)
        self._guard_against_cycling(best)
        return best

    def is_due_for_sweep(self, point: Point) -> bool:
        negligible = self.tolerance * self.subproblem.cost_size * self.subproblem.cost_unit
        return self.finder.moves_integers or (self._is_loose and self.last_gain < 3 * negligible)

    def resumes_after_sweep(self, before: Point, after: Point) -> bool:
        units = self.subproblem.units[: self.subproblem.risk_count]
        growth = np.maximum(0, after.superquantiles) - np.maximum(0, before.superquantiles)
        surprise, was_loose = float((growth / units).max(initial=0)), self._is_loose
        self.tolerance = max(self._final_tolerance, self.tolerance / 4 if surprise > _GREAT_SURPRISE else 0)
        if surprise > 0:
            self.radius = max(self.radius, min(INITIAL_RADIUS, 4 * surprise), 1e-6)
            self.finder.leash = max(self.finder.leash, 4 * surprise)
            self._settled, self._repairs, self._crawls, self._visited = None, 0, 0, []
        return surprise > 0 or was_loose

    def retreat(self) -> None:
        self.radius = max(self.radius / 4, 1e-6)
        self._settled = None

    def estimated_cost(self, point: Point) -> float:
        """What the cost would come to once the point's violations were mended and its slack used."""
        subproblem, multipliers = self.subproblem, self._step.proposal.multipliers
        excess = subproblem.excess(point) - subproblem.margins / subproblem.units
        prices = self._step.weights / 2 if multipliers is None else multipliers
        prices = np.where(
            excess > 0, np.maximum(prices, self._step.weights / 8), np.minimum(prices, subproblem.cost_size)
        )
        return point.cost + subproblem.cost_unit * float(prices @ np.maximum(excess, -self.step_length))

    def sensitivities(self, point: Point) -> Sensitivities | None:
        subproblem, proposal, problem = self.subproblem, self._step.proposal, self.search.problem
        if proposal.duals is None or proposal.multipliers is None:
            return None
        unit, risks, duals = subproblem.cost_unit, subproblem.risk_count, proposal.duals
        prices = proposal.multipliers * unit / subproblem.units
        buffers = np.array([on_pool.tail.superquantile - on_pool.tail.quantile for on_pool in point.on_pools])
        return Sensitivities(
            unit * duals.rows[: len(problem.host.row_lower)],
            -prices[risks:] if duals.sides is None else unit * duals.sides,
            -prices[:risks] * buffers / problem.targets,
            prices[:risks],
        )

    @property
    def _is_loose(self) -> bool:
        return self.tolerance > self._final_tolerance

    def _is_optimal(self, trial: Point, caution: Floats) -> bool:
        """Whether a linear problem's model was minimized exactly, and proved exact at its minimum."""
        subproblem, problem = self.subproblem, self.search.problem
        if self.finder.is_nonlinear or (self.finder.moves_integers and not problem.is_convex):
            return False
        is_minimum = self._last.is_exact and not self.finder.is_fenced_in(trial.x)
        is_exact = (np.abs(caution) <= 0.1 * subproblem.relative_margin).all()
        # The margins and tolerances were sized at the center, which may have been far larger.
        sizes = (
            np.array([model.size_at(trial.x) for model in subproblem.models])
            / subproblem.units[: subproblem.risk_count]
        )
        is_in_scale = (sizes > 0.05).all() and trial.cost_size > 0.05 * subproblem.cost_unit
        return bool(is_minimum and is_exact and is_in_scale and self.search.is_feasible(trial))

    def _is_nonlinear_and_cramped(self, step: Step) -> bool:
        """Whether the step is small only because of a radius that no failure at this point has earned."""
        is_small = (
            self.finder.is_nonlinear
            and not self._rejections
            and self.radius < min(INITIAL_RADIUS, self._largest_radius)
        )
        return is_small and self.finder.is_fenced_in(step.proposal.x)

    def _is_crawling(self, step: Step) -> bool:
        """Whether the step trades cost and violations against each other, and mends next to nothing."""
        remaining = step.weights @ step.proposal.violations
        return bool(step.predicted < 0.01 * remaining) and not self.finder.is_fenced_in(step.proposal.x)

    def _is_a_safe_gain(self, further: Point, best: Point) -> bool:
        """Far from the center the merit function misjudges violations, so they may not grow by much."""
        buffers = [on_pool.tail.superquantile - on_pool.tail.quantile for on_pool in further.on_pools]
        return bool(
            self._merit(further) < self._merit(best)
            and (further.superquantiles <= np.maximum(best.superquantiles, 0.1 * np.array(buffers))).all()
            and self.search.host_violation(further) <= max(1e-3, self.search.host_violation(best))
        )

    def _guard_against_cycling(self, point: Point) -> None:
        """The merit function changes from step to step. If that has cost ground, be more careful."""
        violations = np.maximum(0, np.concatenate([point.superquantiles, point.functions[:-1]]))
        if any(
            cost <= point.cost and (old <= violations).all() for cost, old in self._visited[-_REMEMBERED:]
        ):
            self._setbacks += 1
            if self._setbacks > _MOST_SETBACKS:
                self.be_cautious()
        self._visited.append((point.cost, violations))

    def _is_worth_repairing(self, point: Point, proposal: Proposal, is_feasible: bool) -> bool:
        """Whether a step that gains no cost would remove a small violation."""
        violations = self.subproblem.violations
        untidy = (violations[self.subproblem.risk_count :] > 1e-10).any()
        if (is_feasible and not untidy) or self._repairs >= _MOST_REPAIRS:
            return False
        return bool(proposal.violations.sum() <= 0.75 * violations.sum() and (proposal.x != point.x).any())

    def _taken(self, proposal: Proposal) -> Floats:
        subproblem, is_nonlinear = self.subproblem, self.finder.is_nonlinear
        lengths = np.abs(proposal.x - subproblem.center.x) / subproblem.scaling.variables
        self.step_length = float((lengths[subproblem.restrained] if is_nonlinear else lengths).max(initial=0))
        self.step_control = self.radius if is_nonlinear else np.nan
        self.penalty = float(self._step.weights.max(initial=0))
        self._last = proposal
        return proposal.x

    def _merit(self, point: Point) -> float:
        subproblem = self.subproblem
        change = (point.cost - subproblem.center.cost) / subproblem.cost_unit
        return change + float(self._step.weights @ np.maximum(0, subproblem.excess(point)))

    def _ratio(self, point: Point, trial: Point) -> float:
        """The actual decrease in cost plus penalty, as a share of the predicted one."""
        if not self._is_repair:
            return (self._merit(point) - self._merit(trial)) / self._step.predicted
        mended = self.search.is_feasible(trial) and not self.search.is_feasible(point)
        lessened = np.maximum(0, self.subproblem.excess(trial)).sum() < self.subproblem.violations.sum()
        return _ACCEPTABLE_RATIO if mended or lessened else -1.0

    def _keeps_new_samples(self, trial: Point) -> bool:
        """Keep the tail of a rejected point active. True if the model lacked a part of it."""
        for risk, (model, on_pool) in enumerate(zip(self.subproblem.models, trial.on_pools)):
            if not np.isin(on_pool.tail.samples, model.linearization.active, kind="table").all():
                self._kept[risk] = np.union1d(self._kept[risk], on_pool.tail.samples)
                self._center = None
        return self._center is None

    def _blames_samples(self, trial: Point) -> bool:
        """Whether a first rejection owes much to samples that the model lacked, and not just to curvature."""
        subproblem, risks = self.subproblem, self.subproblem.risk_count
        on_active = [
            tail_of(on_pool.values[own.active], own.weights, own.target).superquantile
            for on_pool, own in zip(trial.on_pools, (model.linearization for model in subproblem.models))
        ]
        lacking = (trial.superquantiles - on_active) / subproblem.units[:risks]
        missed = subproblem.excess(trial)[:risks] - self._last.risks
        return self._rejections == 1 and bool(
            self._step.weights[:risks] @ (lacking - _BLAME_FOR_SAMPLES * missed) > 0
        )

    def _learns_of_a_kink(self, trial: Point) -> bool:
        is_due = (
            self._has_kinks
            and self._rejections <= _MOST_TANGENTS
            and not self._corrections
            and self._center is not None
        )
        return is_due and add_tangents(self.search, self.subproblem, trial)

    def _modelled(self, trial: Point) -> Floats:
        """The penalized functions at the last step, according to the subproblem."""
        subproblem, center = self.subproblem, self.subproblem.center
        if not subproblem.inequality_count:
            return self._last.risks
        sides = center.functions + center.jacobian.times(trial.x - center.x, len(center.functions))
        return np.concatenate([self._last.risks, sides[:-1] / subproblem.units[subproblem.risk_count :]])

    def _plans_correction(self, trial: Point, former: Point | None) -> bool:
        """Against Maratos's effect: aim again, allowing for how the functions have nonlinear."""
        weights, violation = self._step.weights, np.maximum(0, self.subproblem.excess(trial))
        blame = weights @ (violation - self._last.violations)
        is_closing_in = former is None or weights @ violation < 0.3 * weights @ np.maximum(
            0, self.subproblem.excess(former)
        )
        is_promising = (
            trial.cost < self.subproblem.center.cost
            or weights @ self.subproblem.violations > 0.5 * self._step.predicted
        )
        if (
            blame > 0.5 * self._step.predicted
            and is_closing_in
            and is_promising
            and self._corrections < _MOST_CORRECTIONS
        ):
            self._missed = trial
        return self._missed is not None
