"""The parameters of the published method (Byun, de Oliveira and Royset 2023, sections 3.3 and 4)."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class BundleParameters:
    """The first six are options of the solver."""

    #: The paper's lambda, theta, theta max, kappa and tol, with its values.
    proximal_weight: float = 0.01
    initial_penalty: float = 1.0
    max_penalty: float = 1e5
    descent_fraction: float = 0.01
    step_tolerance: float = 0.01
    polish: bool = True

    #: The paper's factors on theta after each iteration, and on lambda after a null step.
    penalty_growth: float = 1.5
    null_step_growth: float = 2.0
    #: Resetting lambda after a step that achieved less would only repeat the null steps that raised it.
    well_predicted: float = 0.9
    #: The paper's test on the step's length depends on units. These, as multiples of the cost, do not.
    negligible_gain: float = 1e-3
    negligible_pull: float = 1e-2
    rigid: float = 1e3
    #: A short step from an infeasible point must remove this share of the violation.
    useful_repair: float = 1e-3
    #: A target is out of reach when the violation outweighs the cost by this factor and still stays.
    decisive_weight: float = 1e6
    #: After this many serious steps in a row, lambda is taken to be what keeps them short.
    long_run: int = 30
    #: By then lambda has grown 1e30-fold.
    most_null_steps: int = 100
    #: With `polish`, the default method takes over after so many outer loops. The paper's examples need
    #: fewer.
    most_loops_before_polish: int = 100
