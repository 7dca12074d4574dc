"""Solves the trust-region subproblem, as exactly as is worthwhile."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_sborm.algorithm.core.point import Point
from pyomo_sborm.algorithm.masters.master import Status
from pyomo_sborm.algorithm.search.state import Search
from pyomo_sborm.algorithm.subproblem.convex_model import ConvexModel
from pyomo_sborm.algorithm.subproblem.cutting_planes import CuttingPlanes, Proposal
from pyomo_sborm.algorithm.subproblem.subproblem import Subproblem
from pyomo_sborm.algorithm.trust_region.penalties import Penalties
from pyomo_sborm.arrays import Bools, Floats, Ints
from pyomo_sborm.errors import SubsolverError

# A step is good enough once the cuts miss less than this share of the decrease that they promise.
_INEXACTNESS = 0.3
# Unbounded linear variables may move by this multiple of their size, which keeps the master bounded.
_REACH = 1e3
_ROUNDS_WITHOUT_LEASH = 5


class Step(NamedTuple):
    proposal: Proposal
    #: Of the violations, in the merit function that judges the step.
    weights: Floats
    #: The decrease of that function according to the model.
    predicted: float
    is_negligible: bool
    #: Whether the curvature came from multipliers that were far too large.
    is_overdamped: bool


class StepFinder:
    """Cuts find their way faster in a small box. So where they are slow, the limit states' variables
    are kept on a `leash` of about the last step's length, which is let out whenever it matters."""

    def __init__(self, search: Search, held: Bools) -> None:
        problem = search.problem
        self.search = search
        self.subproblem = Subproblem(problem, search.master, search.scaling)
        self.penalties = Penalties(self.subproblem)
        self.moves_integers = bool((problem.host.integer & ~held).any())
        self.is_nonlinear = bool((self.subproblem.restrained & ~held).any())
        self.writes_out_at_once = False
        self.leash = np.inf
        self._planes = CuttingPlanes(self.subproblem, search.master)
        self._held = held
        self._unbounded = ~np.isfinite(problem.host.upper - problem.host.lower)
        self._boxed = problem.in_limit_states & self._unbounded
        self._tolerance = 0.0

    def move_to(self, point: Point, kept: list[Ints], radius: float) -> None:
        self.penalties.relax()
        self.subproblem.move_to(point, self._models(point, kept))
        self._complete(radius)

    def add_samples(self, kept: list[Ints]) -> None:
        """Enlarge the models for the next corrected step, and leave the units as they are."""
        self.subproblem.models = self._models(self.subproblem.center, kept)

    def _models(self, point: Point, kept: list[Ints]) -> list[ConvexModel]:
        """A steep limit state can bind on a sample far from the tail, so those that did stay active."""
        bindings = self.subproblem.bindings
        kept = [own if held is None else np.union1d(own, held.samples) for own, held in zip(kept, bindings)]
        return self.search.convex_models(point, kept)

    def _complete(self, radius: float) -> None:
        subproblem = self.subproblem
        self._planes.restart()
        if self.writes_out_at_once and not self.search.master.prefers_whole_model:
            for risk in range(subproblem.risk_count):
                self._planes.write_out_doubtful(risk)
        if self.is_nonlinear:
            subproblem.add_curvature(
                self.penalties.for_curvature(), radius, self.search.settings.cost_tolerance
            )

    def expect_step(self, last: Floats) -> None:
        problem = self.search.problem
        is_slow = self._planes.rounds > _ROUNDS_WITHOUT_LEASH or np.isfinite(self.leash)
        if is_slow and not (
            self.moves_integers or problem.is_convex or self.search.master.prefers_whole_model
        ):
            lengths = np.abs(last / self.search.scaling.variables)[problem.in_limit_states]
            self.leash = max(2 * lengths.max(initial=0), 1e-6)

    def find(self, radius: float, tolerance: float) -> Step:
        subproblem = self.subproblem
        self._tolerance = tolerance
        self._planes.least_gain = 2 * self._threshold()
        while True:
            proposal = self._solve(radius, self._is_good_enough)
            if self.penalties.steer(subproblem.violations, proposal):
                self._planes.set_shifts(np.zeros(subproblem.count))
                continue
            weights = self.penalties.weights(proposal)
            promised, missed = self._promise(proposal, weights)
            length = np.abs((proposal.x - subproblem.center.x) / subproblem.scaling.variables).max(initial=0)
            is_negligible = promised - missed <= self._threshold() or length < 1e-12
            if (is_negligible or proposal.violations.any()) and self._is_on_the_leash(proposal.x):
                self.leash *= 8
                continue
            if proposal.duals is not None:
                subproblem.note_bindings(proposal.duals.rows)
            is_overdamped = self.penalties.learn(proposal) and self.is_nonlinear
            return Step(proposal, weights, promised - missed, is_negligible, is_overdamped)

    def corrected(self, radius: float, trial: Point, missed: Step) -> Proposal:
        """The step with every function shifted by its error at `trial`. The subproblem stays shifted."""
        subproblem, center, risks = self.subproblem, self.subproblem.center, self.subproblem.risk_count
        for model, on_pool, unit in zip(subproblem.models, trial.on_pools, subproblem.units):
            if len(model.linearization.function.program.nonlinear):
                model.allow_for(trial.x, on_pool.leaves, unit, subproblem.scaling.variables)
        linear = center.functions + center.jacobian.times(trial.x - center.x, len(center.functions))
        errors = (trial.functions - linear)[: subproblem.inequality_count] / subproblem.units[risks:]
        subproblem.write()
        self._complete(radius)
        self._planes.set_shifts(np.concatenate([np.zeros(risks), errors]))
        return self._solve(
            radius, lambda found: self._promise(found, missed.weights)[1] <= 0.1 * missed.predicted
        )

    def is_fenced_in(self, x: Floats) -> bool:
        """Whether `x` lies on a bound that is the subproblem's, not the host's."""
        subproblem, host = self.subproblem, self.search.problem.host
        slack = 1e-9 * subproblem.scaling.variables
        low = (x <= subproblem.lower + slack) & (subproblem.lower > host.lower)
        high = (x >= subproblem.upper - slack) & (subproblem.upper < host.upper)
        return bool(((low | high) & ~self._held).any())

    def _is_on_the_leash(self, x: Floats) -> bool:
        lengths = np.abs(x - self.subproblem.center.x) / self.subproblem.scaling.variables
        return bool((lengths[self.search.problem.in_limit_states] >= 0.999 * self.leash).any())

    def _solve(self, radius: float, good_enough: Callable[[Proposal], bool]) -> Proposal:
        subproblem = self.subproblem
        while True:
            room = np.where(subproblem.restrained, radius, np.where(self._boxed, _REACH, np.inf))
            room = np.where(self.search.problem.in_limit_states, np.minimum(room, self.leash), room)
            subproblem.restrain(room * subproblem.scaling.variables, self._held)
            result = self._planes.solve(self.moves_integers, good_enough)
            if isinstance(result, Proposal):
                return result
            if result is not Status.UNBOUNDED or not (self._unbounded & ~self._boxed).any():
                raise SubsolverError(
                    f"{self.search.master.name} called a master problem {result.name.lower()} that has a "
                    "solution. Check the model for extreme coefficients, or choose another subsolver."
                )
            self._boxed = self._unbounded

    def _is_good_enough(self, proposal: Proposal) -> bool:
        promised, missed = self._promise(proposal, self.penalties.weights(proposal))
        threshold = self._threshold()
        # A cut of a steep limit state has a tiny multiplier, which says nothing of the cuts that are missing.
        missed = max(missed, float(self._least_gap_prices() @ proposal.gaps))
        if promised <= threshold:
            return missed <= 0.05 * promised or bool((self.subproblem.center.superquantiles <= 0).all())
        if not self.is_nonlinear and (
            self.search.problem.is_convex or self._planes.rounds <= _ROUNDS_WITHOUT_LEASH
        ):
            return False
        return missed <= _INEXACTNESS * promised and promised - missed > threshold

    def _least_gap_prices(self) -> Floats:
        """What each superquantile's multiplier would be, roughly, if it held all its variables in place."""
        subproblem = self.subproblem
        swings = np.abs(subproblem.center.cost_gradient) * subproblem.scaling.variables / subproblem.cost_unit
        return np.array([max(1.0, swings[model.variables].sum() / 2) for model in subproblem.models])

    def _promise(self, proposal: Proposal, weights: Floats) -> tuple[float, float]:
        """The decrease in cost plus penalty that the master's cuts allow, and how much of it is false."""
        promised = weights @ (self.subproblem.violations - proposal.violations) - proposal.cost_change
        return float(promised), float(weights[: len(proposal.gaps)] @ proposal.gaps)

    def _threshold(self) -> float:
        subproblem = self.subproblem
        cost = abs(subproblem.center.cost) / subproblem.cost_unit
        rounding = 1e-14 * cost + 1e-10 * subproblem.penalties @ subproblem.violations
        return float(self._tolerance * subproblem.cost_size + rounding)
