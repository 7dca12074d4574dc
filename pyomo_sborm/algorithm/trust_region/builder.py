"""Builds the trust-region subproblem, for the solver and for `sborm.linearize`, from what steps have
shown."""

from __future__ import annotations

import numpy as np

from pyomo_sborm.algorithm.core.point import Point
from pyomo_sborm.algorithm.masters.master import Writer
from pyomo_sborm.algorithm.search.state import Biases, Search
from pyomo_sborm.algorithm.subproblem.convex_model import Binding
from pyomo_sborm.algorithm.subproblem.cutting_planes import CuttingPlanes
from pyomo_sborm.algorithm.subproblem.local_model import MARGIN, LocalModel
from pyomo_sborm.algorithm.subproblem.subproblem import PENALTY, Subproblem
from pyomo_sborm.algorithm.subproblem.tangents import add_tangents, subgradients
from pyomo_sborm.algorithm.trust_region.noise import Noise
from pyomo_sborm.algorithm.trust_region.parameters import TrustRegionParameters
from pyomo_sborm.algorithm.trust_region.step import Step
from pyomo_sborm.arrays import Bools, Floats, Ints, union


class SubproblemBuilder:
    def __init__(
        self,
        search: Search,
        parameters: TrustRegionParameters,
        writer: Writer,
        held: Bools,
        biases: Biases | None = None,
    ) -> None:
        """The `biases` break ties between gate members, until the center moves."""
        problem = search.problem
        self._search = search
        self._parameters = parameters
        self._writer = writer
        self.held = held
        restrained = problem.nonlinear_in_limit_states if writer.keeps_host_exact else problem.nonlinear
        #: How many radii each variable may move.
        self.stretch = np.select([held, restrained], [0.0, 1.0], np.inf)
        self.is_linear = not (restrained & ~held).any()
        self.margin = MARGIN
        #: Of black boxes, as last measured.
        self.noise = Noise()
        count = len(search.pools) + (0 if writer.keeps_host_exact else problem.host.functions.count - 1)
        #: In the user's units, which outlast a center.
        self._multipliers = self._in_curvature = np.zeros(count)
        self._piece_multipliers = np.zeros(len(problem.kinks.owners))
        self._bindings: list[Binding | None] = [None] * len(search.pools)
        self._kept: list[Ints]
        self._biases: Biases | None
        self._tangents: list[tuple[Point, list[Floats | None]]]
        self.leave_center()
        self._biases = biases

    def local_model(self, point: Point) -> LocalModel:
        # A steep limit state can bind on a sample far from the tail, so those that did stay active.
        kept = [
            own if held is None else union(own, held.samples) for own, held in zip(self._kept, self._bindings)
        ]
        return self._search.local_model(
            point,
            not self._writer.keeps_host_exact,
            kept,
            self._biases,
            self.margin and max(self.margin, self.noise.margin_at(point)),
        )

    def subproblem(self, local: LocalModel, radius: float, penalty: float = PENALTY) -> Subproblem:
        subproblem = Subproblem(local, self._writer, penalty)
        subproblem.restrict(max(radius, self._parameters.smallest_radius) * self.stretch * local.scales)
        for trial, slopes in self._tangents:
            add_tangents(subproblem, trial, slopes)
        self._in_curvature = self._multipliers
        if not self.is_linear:
            subproblem.add_curvature(
                self._multipliers,
                self._piece_multipliers,
                self._bindings,
                self.held,
                radius,
                self._parameters.cost_tolerance,
            )
        return subproblem

    def learn(self, step: Step, planes: CuttingPlanes) -> bool:
        """Note the multipliers. True if those behind the subproblem's curvature were far larger."""
        if self.is_linear or step.proposal.multipliers is None or step.proposal.duals is None:
            return False
        rates = step.local.cost_unit / step.local.units
        self._multipliers, self._bindings = step.proposal.multipliers * rates, planes.bindings(step.proposal)
        self._piece_multipliers = planes.subproblem.piece_multipliers(step.proposal.duals.rows)
        return bool((self._in_curvature > 10 * self._multipliers + rates).any())

    def keep_tails(self, local: LocalModel, trial: Point) -> bool:
        """Keep the tails of a rejected point active. True if the model lacked a part of them."""
        lacked = False
        for risk, (model, values) in enumerate(zip(local.models, trial.on_pools)):
            if not np.isin(values.tail.samples, model.linearization.active, kind="table").all():
                self._kept[risk], lacked = union(self._kept[risk], values.tail.samples), True
        return lacked

    @property
    def has_kept_samples(self) -> bool:
        return any(len(samples) for samples in self._kept)

    def keep_tangents(self, subproblem: Subproblem, trial: Point) -> bool:
        """Add those of a rejected point, also to later subproblems at this center. True if they are news."""
        slopes = subgradients(self._search.pools, trial)
        if is_news := add_tangents(subproblem, trial, slopes):
            self._tangents.append((trial, slopes))
        return is_news

    def drop_far_tangents(self, local: LocalModel) -> bool:
        """True if there were any. Unless a function is convex, they can hide a way down near the center."""
        reach = 2 * self._parameters.tangent_reach * self.stretch * local.scales
        near = [own for own in self._tangents if (np.abs(own[0].x - local.center.x) <= reach).all()]
        has_dropped, self._tangents = len(near) < len(self._tangents), near
        return has_dropped

    def leave_center(self) -> None:
        self._biases, self._tangents = None, []
        self._kept = [np.empty(0, int) for _ in self._bindings]
