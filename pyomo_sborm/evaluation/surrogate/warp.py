"""Rising maps that make a black box's inputs and outputs easier to fit.

An output y is fitted as w = asinh((y - center) / width), as in Snelson, Rasmussen and Ghahramani, "Warped
Gaussian processes" (2004). A large width leaves y as it is. A small one gives the logarithm of y - center, so
that a stress less its limit is as easy as the stress. Unlike a logarithm, it rules out no value of y.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_sborm.arrays import Bools, Floats

# As a share of the distance from the center to the nearest value: a logarithm to within 0.01%.
_LOGARITHMIC = 0.02
_CENTERS_PER_SIDE = 40
# Far from all runs a process may predict anything, and sinh would overflow.
_LARGEST = 60.0
# An input is taken as linear below this share of its largest value, so that one tiny value cannot dominate.
_LEAST_SHARE = 1e-3


@dataclass(frozen=True)
class Warp:
    """Of one output. `mean` and `spread` standardize the runs."""

    center: float
    width: float
    mean: float
    spread: float

    @classmethod
    def on(cls, values: Floats, center: float, width: float) -> Warp:
        warped = np.arcsinh((values - center) / width)
        return cls(center, width, float(warped.mean()), float(warped.std()))

    def __call__(self, values: Floats) -> Floats:
        return (np.arcsinh((values - self.center) / self.width) - self.mean) / self.spread

    def inverse(self, warped: Floats) -> Floats:
        return self.center + self.width * np.sinh(self._unscaled(warped))

    def inverse_slope(self, warped: Floats) -> Floats:
        return self.width * self.spread * np.cosh(self._unscaled(warped))

    def log_jacobian(self, values: Floats) -> float:
        """Added to the log-likelihood of the warped values, it gives that of the values themselves."""
        return float(-np.log(self.spread * np.hypot(values - self.center, self.width)).sum())

    def _unscaled(self, warped: Floats) -> Floats:
        return np.clip(self.mean + self.spread * warped, -_LARGEST, _LARGEST)


def candidate_warps(values: Floats) -> list[Warp]:
    """For values that are not all equal. The first is all but linear."""
    distinct = np.unique(values)
    span, middle = distinct[-1] - distinct[0], float(np.median(distinct))
    shapes = [(middle, 100 * span)]
    shapes += [(middle, factor * np.median(np.abs(distinct - middle))) for factor in (0.3, 1, 3)]
    for side, ordered in ((-1, distinct), (1, distinct[::-1])):
        # The likelihood grows without bound as the center nears the last value, so it keeps a distance.
        nearest = 0.01 * abs(ordered[max(1, len(ordered) // 4)] - ordered[0])
        gaps = list(np.geomspace(nearest, 10 * span, _CENTERS_PER_SIDE))
        gaps += [abs(ordered[0])] * bool(-side * ordered[0] > nearest / 100)  # the plain logarithm
        shapes += [(ordered[0] + side * gap, _LOGARITHMIC * gap) for gap in gaps]
    return [Warp.on(values, center, width) for center, width in shapes]


@dataclass(frozen=True)
class InputMap:
    """Takes the inputs that the runs vary to about -1 to 1. Points have a row for each input."""

    varies: Bools
    #: Of each varied input's asinh, as a column. Zero for one that is left linear.
    widths: Floats
    middles: Floats
    reaches: Floats

    @classmethod
    def on(cls, points: Floats, takes_logs: bool) -> InputMap:
        """With `takes_logs`, a product of powers of positive inputs becomes a sum."""
        varies = np.ptp(points, axis=1) > 0
        least, most = (extreme(points[varies], axis=1, keepdims=True) for extreme in (np.min, np.max))
        widths = takes_logs * (least > 0) * np.maximum(_LOGARITHMIC * least, _LEAST_SHARE * most)
        low, high = _bent(least, widths), _bent(most, widths)
        return cls(varies, widths, (low + high) / 2, np.maximum((high - low) / 2, np.finfo(float).tiny))

    @cached_property
    def key(self) -> bytes:
        """Equal for equal maps."""
        return b"".join(part.tobytes() for part in (self.varies, self.widths, self.middles, self.reaches))

    def __call__(self, points: Floats) -> Floats:
        """A row for each point, as scikit-learn has it."""
        return ((_bent(points[self.varies], self.widths) - self.middles) / self.reaches).T

    def slopes(self, points: Floats) -> Floats:
        bends = np.where(self.widths > 0, np.hypot(points[self.varies], self.widths), 1.0)
        return (1 / (bends * self.reaches)).T


def _bent(points: Floats, widths: Floats) -> Floats:
    bent, rows = points.copy(), widths[:, 0] > 0
    bent[rows] = np.arcsinh(points[rows] / widths[rows])
    return bent
