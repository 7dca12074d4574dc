"""Finite differences of a black box, with a step that fits its noise.

A central difference with the relative step h errs by about h^2 + e / h if the relative noise is e. That is
least near h = e^(1/3) (Nocedal and Wright, section 8.1), which is 1e-5 for a function of full precision.
Nothing is remembered between designs, so the result does not depend on what was computed before.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pyomo_sborm.arrays import Bools, Floats
from pyomo_sborm.errors import EvaluationError
from pyomo_sborm.evaluation.programs.noise import HARMLESS_NOISE, Noise, estimate_noise

_RELATIVE_STEP, _LONGEST_RELATIVE_STEP = 1e-5, 0.15
_SAMPLES_PROBED = 32
# A step grows, so many times at most, until it changes some output by this multiple of the noise.
_CLEAR_CHANGE, _GROWTH, _MOST_GROWTHS = 30.0, 8.0, 6
_GOLDEN_RATIO = (5**0.5 - 1) / 2


class _Secant(NamedTuple):
    below: Floats
    above: Floats
    low: Floats
    high: Floats


class Differences:
    """Of `function(x, random)`, which gives outputs by samples, at one design and within the bounds."""

    def __init__(
        self,
        function: Callable[[Floats, Floats], Floats],
        x: Floats,
        random: Floats,
        lower: Floats,
        upper: Floats,
        integer: Bools,
    ) -> None:
        self._function, self._x, self._random, self._integer = function, x, random, integer
        self._lower, self._upper = np.minimum(lower, x), np.maximum(upper, x)
        self._widths = self._upper - self._lower
        self._sizes = np.maximum(np.abs(x), np.where(np.isfinite(self._widths), 1e-5 * self._widths, 1e-3))
        # Long steps must not exceed a variable that is small in its own units, unless it is all but zero.
        self._own_sizes = np.minimum(
            np.where(np.abs(x) > 1e-5 * self._sizes, np.abs(x), self._sizes), self._widths
        )
        self._probed = slice(None, None, max(1, -(-random.shape[1] // _SAMPLES_PROBED)))
        self._middle: Floats | None = None
        self._probed_middle: Floats | None = None

    def with_steps(self, positions: list[int], steps: tuple[float, ...]) -> dict[int, Floats]:
        return {
            i: self._slopes(i, self._secant(i, np.ceil(steps[i])))
            if self._integer[i]
            else self._wide_slopes(i, steps[i])
            for i in positions
        }

    def automatic(self, positions: list[int], wanted: Bools) -> dict[int, Floats]:
        """The derivatives in each of these variables. Only the `wanted` outputs are examined for noise."""
        free = [i for i in positions if not self._integer[i] and self._widths[i] > 0]
        slopes, is_smooth, is_rough = {}, np.zeros_like(wanted), np.zeros_like(wanted)
        is_zero = np.ones_like(wanted)
        for i in positions:
            secant = self._secant(i, 1.0 if self._integer[i] else _RELATIVE_STEP * self._sizes[i])
            slopes[i] = self._slopes(i, secant)
            is_zero &= ~secant.low.any(axis=1)
            changes = (secant.high != secant.low)[:, self._probed].any(axis=1)
            if i in free and (is_new := wanted & changes & ~is_smooth & ~is_rough).any():
                bends = self._bends(secant)
                is_smooth, is_rough = is_smooth | (is_new & ~bends), is_rough | (is_new & bends)
        # An output that has not moved at all may be rounded too coarsely to show such steps.
        if not free or not (is_doubtful := wanted & ~is_smooth & ~is_zero).any():
            return slopes
        noise = self.noise(free, is_doubtful)
        if (is_noisy := noise.absolute > 0).any():
            for i in free:
                slopes[i] = np.where(is_noisy[:, None], self._slopes_above_noise(i, noise), slopes[i])
        return slopes

    def noise(self, free: list[int], wanted: Bools) -> Noise:
        """Along lines on which the `free` variables move toward their farther bounds."""
        x, shares = self._x, np.zeros(len(self._x))
        # Unequal shares keep the effects of like variables from cancelling.
        shares[free] = 1 - 0.7 * (_GOLDEN_RATIO * np.arange(len(free)) % 1)
        shares *= np.where(self._upper - x >= x - self._lower, 1, -1)
        near = self._own_sizes
        # The value of a variable near zero says nothing of its size.
        far = np.where(np.isfinite(self._widths), self._widths, np.maximum(near, 1))
        far = np.where(np.abs(x) < 1e-3 * np.minimum(far, 1), far, near)
        directions = [shares * near] + [shares * far] * bool((far > near)[free].any())
        random = self._random[:, self._probed]

        def probe(design: Floats) -> Floats:
            # The solver did not ask for this design, which may break a constraint that the function needs.
            with suppress(EvaluationError):
                return self._function(design, random)
            return np.full((len(wanted), random.shape[1]), np.nan)

        return estimate_noise(probe, x, directions, wanted)

    def _bends(self, secant: _Secant) -> Bools:
        """Whether each output is further from a straight line than a smooth function would be."""
        low, high = secant.low[:, self._probed], secant.high[:, self._probed]
        between, random = (secant.below + secant.above) / 2, self._random[:, self._probed]
        if (np.abs(between - self._x) > 1e-15 * self._sizes).any():  # a bound has cut the step short
            middle = self._function(between, random)
        else:
            if self._probed_middle is None:
                self._probed_middle = self._function(self._x, random)
            middle = self._probed_middle
        with np.errstate(all="ignore"):
            bend, change, size = (
                np.nansum(np.abs(part), axis=1) for part in (high - 2 * middle + low, high - low, middle)
            )
        # The second term allows for the curvature at a stationary point.
        return np.asarray(bend > HARMLESS_NOISE / _RELATIVE_STEP * change + 10 * _RELATIVE_STEP**2 * size)

    def _slopes_above_noise(self, i: int, noise: Noise) -> Floats:
        share = min(noise.relative.max() ** (1 / 3), _LONGEST_RELATIVE_STEP)
        step, is_noisy = share * self._own_sizes[i], noise.absolute > 0
        slopes = self._wide_slopes(i, step)
        for _ in range(_MOST_GROWTHS):
            changes = 2 * step * np.abs(slopes[is_noisy]).max(axis=1)
            longer = min(_GROWTH * step, _LONGEST_RELATIVE_STEP * self._widths[i])
            if (changes >= _CLEAR_CHANGE * noise.absolute[is_noisy]).any() or longer <= step:
                break
            if not np.isfinite(wider := self._wide_slopes(i, longer)).all():
                break
            step, slopes = longer, wider
        return slopes

    def _wide_slopes(self, i: int, step: float) -> Floats:
        """Of second order beside a bound too, where a long secant would give the slope at another place."""
        down, up = self._x[i] - self._lower[i], self._upper[i] - self._x[i]
        if min(down, up) < step and max(down, up) > 0:
            inward = min(step, max(down, up) / 2) * (1 if up > down else -1)
            near, far = (self._function(self._moved(i, k * inward), self._random) for k in (1, 2))
            with np.errstate(all="ignore"):
                slopes = (4 * (near - self._center()) - (far - self._center())) / (2 * inward)
            if np.isfinite(slopes).all():
                return slopes
        return self._slopes(i, self._secant(i, step))

    def _secant(self, i: int, step: float) -> _Secant:
        below, above = self._moved(i, -step), self._moved(i, step)
        return _Secant(below, above, self._function(below, self._random), self._function(above, self._random))

    def _slopes(self, i: int, secant: _Secant) -> Floats:
        below, above, low, high = secant
        with np.errstate(all="ignore"):
            central = (high - low) / ((above[i] - below[i]) or 1.0)
        if np.isfinite(central).all():
            return central
        # The function may be undefined on one side only.
        middle = self._center()
        with np.errstate(all="ignore"):
            forward = (high - middle) / (above[i] - self._x[i])
            backward = (middle - low) / (self._x[i] - below[i])
        return np.select([np.isfinite(central), np.isfinite(forward)], [central, forward], backward)

    def _moved(self, i: int, step: float) -> Floats:
        moved = self._x.copy()
        moved[i] = min(max(moved[i] + step, self._lower[i]), self._upper[i])
        return moved

    def _center(self) -> Floats:
        if self._middle is None:
            self._middle = self._function(self._x, self._random)
        return self._middle
