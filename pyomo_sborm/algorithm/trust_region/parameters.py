"""The parameters of the default method. NW is Nocedal and Wright, Numerical Optimization, second edition."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class TrustRegionParameters:
    """The first two are options of the solver. Lengths are relative to the variables' sizes."""

    cost_tolerance: float = 1e-7
    explore: bool = True

    #: A variable such as an area keeps its sign for the first few steps.
    initial_radius: float = 0.25
    #: A size can then grow about tenfold in a step.
    largest_radius: float = 8.0
    #: Shorter steps are lost in the master's tolerance.
    smallest_radius: float = 1e-9
    #: The model is exact in linear variables. Where they need a limit at all, it is this many radii.
    linear_stretch: float = 4e3
    #: Of the actual to the predicted decrease: to accept a step, and to enlarge the radius (as in NW, chapter
    #: 4).
    acceptable_ratio: float = 0.1
    good_ratio: float = 0.6

    #: Until the pools hold the tail, precision on them is wasted.
    first_tolerance: float = 1e-3
    #: Parallel gates make the sample problem rough, with local optima this many tolerances apart.
    roughness: float = 30.0
    #: A step is good enough once the cuts miss less than this share of the decrease that they promise.
    inexactness: float = 0.3
    #: A linear model is minimized exactly if so many rounds of cuts will do.
    exact_rounds: int = 10
    #: At a smooth optimum the slope that is left goes as the root of the tolerance. If steps fail until the
    #: radius is tiny, a gain per radius above this many times that root is a stall.
    critical_slope: float = 10.0

    #: Steering (as in NW, section 18.5) multiplies the penalties by this, at most so many times.
    penalty_growth: float = 100.0
    most_penalty_rises: int = 2

    #: Second-order corrections (as in NW, section 15.6), and tangents, for one center.
    most_corrections: int = 3
    #: In a constraint's units. A larger error is not of second order, and a master may fail on it.
    wildest_to_correct: float = 1e4
    most_tangents: int = 12
    #: A halt rests only on tangents that were taken within this radius.
    tangent_reach: float = 1e-3
    #: Of a step along which the model was too cautious.
    most_doublings: int = 15

    #: A descent that only gives the start of another, on HiGHS or with fractional integers, ends after these.
    most_leading_steps: int = 200
