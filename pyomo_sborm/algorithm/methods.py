"""The methods, by name. Each checks its own scope, prepares its own start, and finds its best design."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

from pyomo_sborm.algorithm.bundle.parameters import BundleParameters
from pyomo_sborm.algorithm.core.point import Point
from pyomo_sborm.algorithm.core.problem import Translation
from pyomo_sborm.algorithm.explore.explorer import Explorer
from pyomo_sborm.algorithm.explore.idle_constraints import idle_relaxation, may_solve_host_alone
from pyomo_sborm.algorithm.explore.integer_start import start_with_integers
from pyomo_sborm.algorithm.explore.outer_approximation import integer_subproblem
from pyomo_sborm.algorithm.masters.master import Master, Writer
from pyomo_sborm.algorithm.search.outer_loop import Descent, descend
from pyomo_sborm.algorithm.search.relaxed_start import relaxed_start
from pyomo_sborm.algorithm.search.state import Search
from pyomo_sborm.algorithm.subproblem.subproblem import Subproblem
from pyomo_sborm.algorithm.trust_region.builder import SubproblemBuilder
from pyomo_sborm.algorithm.trust_region.method import TrustRegion
from pyomo_sborm.algorithm.trust_region.newton_start import newton_start, suits_newton
from pyomo_sborm.algorithm.trust_region.parameters import TrustRegionParameters


class Method(ABC):
    #: The frozen dataclass of its parameters. Those that the solver declares as options can be set.
    parameters: Any
    #: The solver's other options that only this method takes.
    own_options: tuple[str, ...] = ()
    #: What limits its steps, for the log.
    control: str
    #: Whether its subproblem takes a variable for each kink.
    models_kinks = True
    #: Whether an ending may be reported as holding for all designs, where there is proof.
    reports_proofs = True

    def check_scope(self, translation: Translation) -> None:  # noqa: B027
        """Raise a `ModelingError` for a model that the method cannot solve."""

    def may_resume(self, search: Search) -> bool:
        """Whether the verdict's check may go on from the design, if it finds a gain."""
        return True

    def begin(self, search: Search) -> Point | None:
        """The first point, or None if the host allows none."""
        return search.begin()

    @abstractmethod
    def optimize(self, search: Search, start: Point) -> Explorer:
        """The explorer that holds the best end."""


class TrustRegionMethod(Method):
    parameters = TrustRegionParameters
    own_options = ("subsolver", "subsolver_options", "rel_gap", "abs_gap")
    control = "radius"

    def begin(self, search: Search) -> Point | None:
        if not (search.problem.is_convex or search.job.is_warm) and may_solve_host_alone(search):
            return idle_relaxation(search) or search.begin()
        return relaxed_start(search) or search.begin()

    def optimize(self, search: Search, start: Point) -> Explorer:
        explorer = Explorer(search, search.settings.parameters)
        if search.problem.host.integer.any():
            start_with_integers(explorer, start)
        elif search.job.leads_with_highs:
            _with_handover(explorer, start)
        elif suits_newton(search.problem):
            explorer.offer(_descent(explorer, newton_start(search, start), explorer.master, is_near=True))
        else:
            explorer.offer(_descent(explorer, start, explorer.master))
        if not search.job.leads_with_highs:
            explorer.run()
        return explorer


def first_subproblem(search: Search, start: Point, writer: Writer, penalty: float) -> Subproblem:
    """The subproblem that the default method's first iteration solves, if no prelude moves the start."""
    problem, parameters = search.problem, search.settings.parameters
    if problem.host.integer.any() and not problem.nonlinear.any():
        return integer_subproblem(search.local_model(start), writer, penalty)
    builder = SubproblemBuilder(search, parameters, writer, problem.host.integer)
    return builder.subproblem(builder.local_model(start), parameters.initial_radius, penalty)


def _descent(explorer: Explorer, start: Point, master: Master, is_near: bool = False) -> Descent | None:
    return descend(
        explorer.search, TrustRegion(explorer.search, explorer.parameters, master, is_near=is_near), start
    )


def _with_handover(explorer: Explorer, start: Point) -> None:
    """HiGHS searches first, since each call of an external solver costs far more. The better end is kept."""
    search = explorer.search
    last = search.iterations + explorer.parameters.most_leading_steps
    rule = TrustRegion(search, explorer.parameters, explorer.master)
    explorer.offer(descend(search, rule, start, lambda point, pauses: search.iterations <= last))
    explorer.run()
    led_to = None if explorer.best is None else explorer.best.point
    near = led_to or start
    x = near.x if near.host_violation <= 1 else search.projected(near.x, near.scales, search.master)
    if x is not None and (point := search.evaluate(x, near.scales)) is not None:
        search.record("handover", point)
        explorer.offer(_descent(explorer, point, search.master, is_near=led_to is not None))
    if explorer.best is None:
        explorer.offer(_descent(explorer, search.refreshed(start), explorer.master))


class ProximalBundleMethod(Method):
    parameters = BundleParameters
    control = "proximal"
    models_kinks = False
    reports_proofs = False  # programs expect the published method to end locallyOptimal

    def check_scope(self, translation: Translation) -> None:
        from pyomo_sborm.algorithm.bundle.scope import check_scope

        check_scope(translation)

    def may_resume(self, search: Search) -> bool:
        return bool(search.settings.parameters.polish)

    def optimize(self, search: Search, start: Point) -> Explorer:
        from pyomo_sborm.algorithm.bundle.method import ProximalBundle

        explorer = Explorer(search, TrustRegionParameters(explore=False))
        explorer.offer(descend(search, ProximalBundle(search), start))
        return explorer


METHODS: dict[str, Method] = {"trust_region": TrustRegionMethod(), "proximal_bundle": ProximalBundleMethod()}
