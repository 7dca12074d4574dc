"""The default step: minimize the convex model of the subproblem inside a trust region."""

from __future__ import annotations

import numpy as np

from pyomo_sborm.algorithm.cutting_planes import CuttingPlanes, Proposal
from pyomo_sborm.algorithm.master import Status
from pyomo_sborm.algorithm.outcome import Sensitivities
from pyomo_sborm.algorithm.outer_loop import StepMethod
from pyomo_sborm.algorithm.penalties import Penalties
from pyomo_sborm.algorithm.point import Point
from pyomo_sborm.algorithm.search import Search
from pyomo_sborm.algorithm.subproblem import INITIAL_RADIUS, Subproblem
from pyomo_sborm.algorithm.tangents import add_tangents
from pyomo_sborm.arrays import Bools, Floats, Ints
from pyomo_sborm.errors import SubsolverError

_LARGEST_RADIUS = 8.0
_SMALLEST_RADIUS = 1e-10
_ACCEPTABLE_RATIO = 0.1
_GOOD_RATIO = 0.6
# A step is good enough once the cuts miss less than this share of the decrease that they promise.
_INEXACTNESS = 0.25
# Unbounded linear variables may move by this multiple of their size, which keeps the master bounded.
_REACH = 1e3
_FIRST_TOLERANCE = 1e-3
_MOST_REPAIRS = 8
_MOST_TANGENTS = 12


class TrustRegion(StepMethod):
    """Integer variables are held unless every function is linear, when the model can be trusted with them."""

    def __init__(self, search: Search, hold_integers: bool = False) -> None:
        self.search = search
        problem = search.problem
        self.subproblem = Subproblem(problem, search.master, search.scaling)
        self.planes = CuttingPlanes(self.subproblem, search.master)
        self.penalties = Penalties(self.subproblem)
        self.held: Bools = problem.host.integer & (hold_integers or problem.curved.any())
        self._is_integer = bool((problem.host.integer & ~self.held).any())
        self._is_curved = bool((self.subproblem.restrained & ~self.held).any())
        self._has_kinks = any(program.has_kinks for program in [*problem.programs, problem.host.functions])
        self._boxed = problem.in_limit_states & ~np.isfinite(problem.host.upper - problem.host.lower)
        self.radius = INITIAL_RADIUS
        exact = search.settings.cost_tolerance
        self.tolerance = (
            exact if all(pool.is_complete for pool in search.pools) else max(exact, _FIRST_TOLERANCE)
        )
        self._center: Point | None = None
        self._kept: list[Ints] = [np.empty(0, int) for _ in search.pools]
        self._correction: Floats | None = None
        self._steps_since_sweep = 0
        self._rejections = self._repairs = 0

    def propose(self, point: Point) -> Floats | None:
        subproblem, penalties = self.subproblem, self.penalties
        if self._correction is not None and point is self._center:
            self.planes.set_shifts(self._correction)
            corrected = self._solve()
            self.planes.set_shifts(0 * self._correction)
            return self._taken(corrected)
        self._correction = None
        is_feasible = self.search.is_feasible(point)
        while True:
            if point is not self._center:
                self._move_to(point)
            proposal = self._proposal = self._solve()
            excess = subproblem.excess(point)
            if penalties.steer(excess, proposal):
                self.planes.set_shifts(0 * excess)
                continue
            self._weights = penalties.weights(proposal)
            self._predicted = self._promised(proposal) - self._weights[: len(proposal.gaps)] @ proposal.gaps
            overweighted = penalties.learn(proposal)
            self._is_repair = self._predicted <= self._threshold() or self.radius < _SMALLEST_RADIUS
            self._is_repair |= (
                np.abs((proposal.x - point.x) / subproblem.scaling.variables).max(initial=0) < 1e-12
            )
            if not self._is_repair or self._is_worth_repairing(point, proposal, is_feasible):
                return self._taken(proposal)
            if overweighted and self._is_curved:
                self._center = None  # the curvature came from multipliers that were far too large
            elif is_feasible or not penalties.escalate(point, proposal):
                return None
            else:
                self._center, self._repairs = None, 0
                self.radius = max(self.radius, 1e-4)

    def judge(self, point: Point, trial: Point | None) -> bool:
        was_corrected, self._correction = self._correction is not None, None
        self._repairs = self._repairs + 1 if self._is_repair else 0
        ratio = -np.inf if trial is None else self._ratio(point, trial)
        if ratio >= _ACCEPTABLE_RATIO:
            assert trial is not None
            if ratio >= _GOOD_RATIO:
                self.radius = min(_LARGEST_RADIUS, max(self.radius, 2 * self.step_length))
            self._kept = [np.empty(0, int) for _ in self._kept]
            self._rejections = 0
            self._steps_since_sweep += 1
            self.penalties.remember(self._weights)
            return True

        self._rejections += 1
        if trial is not None:
            if self._keeps_new_samples(trial) and self._rejections == 1:
                return False
            if (
                self._has_kinks
                and self._rejections <= _MOST_TANGENTS
                and add_tangents(self.search, self.subproblem, trial)
            ):
                if self._rejections % 3:
                    return False
            elif not was_corrected and self._center is not None and self._plans_correction(trial):
                return False
        shrink = 0.5 if ratio > -1 else 0.25
        self.radius = shrink * min(self.radius, self.step_length) if self._is_curved else 0.0
        return False

    def is_due_for_sweep(self, point: Point) -> bool:
        return False

    def resumes_after_sweep(self, before: Point, after: Point) -> bool:
        self._steps_since_sweep = 0
        risks, units = self.subproblem.risk_count, self.subproblem.units
        surprise = np.maximum(0, after.superquantiles) - np.maximum(0, before.superquantiles)
        surprise = float((surprise / units[:risks]).max(initial=0))
        was_loose, exact = (
            self.tolerance > self.search.settings.cost_tolerance,
            self.search.settings.cost_tolerance,
        )
        self.tolerance = exact if surprise < 1e-2 else max(exact, self.tolerance / 4)
        if surprise > 0:
            self.radius = max(self.radius, min(INITIAL_RADIUS, 4 * surprise), 1e-6)
            self._repairs = 0
        return surprise > 0 or (was_loose and self._promised(self._proposal) > self._threshold())

    def retreat(self) -> None:
        self.radius = max(self.radius / 4, 1e-6)

    def sensitivities(self, point: Point) -> Sensitivities | None:
        subproblem, proposal, host = self.subproblem, self._proposal, self.search.problem.host
        if proposal.duals is None or proposal.multipliers is None:
            return None
        unit, risks, duals = subproblem.cost_unit, subproblem.risk_count, proposal.duals
        prices = proposal.multipliers * unit / subproblem.units
        tails = [reading.tail for reading in point.readings]
        per_target = (
            np.array([tail.quantile - tail.superquantile for tail in tails]) / self.search.problem.targets
        )
        return Sensitivities(
            unit * duals.rows[: len(host.row_lower)],
            -prices[risks:] if duals.sides is None else unit * duals.sides,
            prices[:risks] * per_target,
        )

    def _move_to(self, point: Point) -> None:
        subproblem = self.subproblem
        subproblem.move_to(point, self.search.convex_models(point, self._kept))
        self.planes.restart()
        if self._is_curved:
            subproblem.add_curvature(
                self.penalties.for_curvature(), self.radius, self.search.settings.cost_tolerance
            )
        self._center = point

    def _solve(self) -> Proposal:
        subproblem, host = self.subproblem, self.search.problem.host
        while True:
            reach = np.where(self._boxed, _REACH * subproblem.scaling.variables, np.inf)
            subproblem.restrict(self.radius, reach, self.held)
            result = self.planes.solve(self._is_integer, self._is_good_enough)
            if isinstance(result, Proposal):
                return result
            unbounded = ~np.isfinite(host.upper - host.lower)
            if result is Status.UNBOUNDED and (unbounded & ~self._boxed).any():
                self._boxed = unbounded
            else:
                raise SubsolverError(
                    f"{self.search.master.name} called a master problem {result.name.lower()} that has a "
                    "solution. Check the model for extreme coefficients, or choose another subsolver."
                )

    def _is_good_enough(self, proposal: Proposal) -> bool:
        weights = self.penalties.weights(proposal)
        promised, missed = self._promised(proposal), weights[: len(proposal.gaps)] @ proposal.gaps
        if promised <= self._threshold():
            return (self.subproblem.center.superquantiles <= 0).all() or missed <= 0.01 * promised
        return self._is_curved and missed <= _INEXACTNESS * promised and promised - missed > self._threshold()

    def _promised(self, proposal: Proposal) -> float:
        """The decrease in cost plus penalty that the master's cuts allow."""
        violations = np.maximum(0, self.subproblem.excess(self.subproblem.center))
        return float(
            self.penalties.weights(proposal) @ (violations - proposal.violations) - proposal.cost_change
        )

    def _threshold(self) -> float:
        subproblem = self.subproblem
        penalty = subproblem.penalties @ np.maximum(0, subproblem.excess(subproblem.center))
        rounding = 1e-14 * (abs(subproblem.center.cost) / subproblem.cost_unit + penalty)
        return self.tolerance * subproblem.cost_size + rounding

    def _is_worth_repairing(self, point: Point, proposal: Proposal, is_feasible: bool) -> bool:
        """Whether a step that gains no cost would remove a small violation."""
        excess = self.subproblem.excess(point)
        untidy = (excess[self.subproblem.risk_count :] > 1e-10).any()
        if (is_feasible and not untidy) or self._repairs >= _MOST_REPAIRS:
            return False
        return (
            proposal.violations.sum() <= 0.75 * np.maximum(0, excess).sum() and (proposal.x != point.x).any()
        )

    def _taken(self, proposal: Proposal) -> Floats:
        subproblem = self.subproblem
        lengths = np.abs(proposal.x - subproblem.center.x) / subproblem.scaling.variables
        self.step_length = float(
            (lengths[subproblem.restrained] if self._is_curved else lengths).max(initial=0)
        )
        self.step_control = self.radius if self._is_curved else np.nan
        self.penalty = float(self._weights.max(initial=0))
        self._last = proposal
        return proposal.x

    def _ratio(self, point: Point, trial: Point) -> float:
        """The actual decrease in cost plus penalty, as a share of the predicted one."""
        subproblem = self.subproblem
        before, after = (np.maximum(0, subproblem.excess(p)) for p in (point, trial))
        if self._is_repair:
            mended = self.search.is_feasible(trial) and not self.search.is_feasible(point)
            return _ACCEPTABLE_RATIO if mended or after.sum() < before.sum() else -1.0
        decrease = (point.cost - trial.cost) / subproblem.cost_unit + self._weights @ (before - after)
        return float(decrease / self._predicted)

    def _keeps_new_samples(self, trial: Point) -> bool:
        """Keep the tail of a rejected point active. True if the model lacked a real part of it."""
        missing = 0.0
        for risk, (model, reading) in enumerate(zip(self.subproblem.models, trial.readings)):
            is_new = ~np.isin(reading.tail.samples, model.linearization.active, kind="table")
            if is_new.any():
                self._kept[risk] = np.union1d(self._kept[risk], reading.tail.samples)
                self._center = None
                missing = max(missing, reading.tail.shares[is_new].sum())
        return missing > 0

    def _plans_correction(self, trial: Point) -> bool:
        """Against Maratos's effect: aim again, allowing for how the functions have curved."""
        subproblem, center = self.subproblem, self.subproblem.center
        sides = center.functions + center.jacobian.times(trial.x - center.x, len(center.functions))
        modelled = np.concatenate(
            [self._last.risks, sides[: subproblem.side_count] / subproblem.units[subproblem.risk_count :]]
        )
        actual = subproblem.excess(trial)
        blame = self._weights @ (np.maximum(0, actual) - np.maximum(0, modelled))
        gain = (center.cost - trial.cost) / subproblem.cost_unit
        if blame > 0.5 * self._predicted and gain > 0 and np.abs(actual - modelled).max() < self.step_length:
            self._correction = actual - modelled
        return self._correction is not None
