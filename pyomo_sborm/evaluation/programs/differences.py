"""Finite differences of a black box, with a step that fits its noise.

A central difference with the relative step h errs by about h^2 + e / h if the relative noise is e. That is
least near h = e^(1/3) (Nocedal and Wright, section 8.1), which is 1e-5 for a function of full precision.
For a variable that the function rounds, e is the length of a tread over the variable's size.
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
from pyomo_sborm.evaluation.programs.treads import Tread, find_tread

_RELATIVE_STEP, _LONGEST_RELATIVE_STEP = 1e-5, 0.15
# Relative to the variable. It covers one that is rounded to a single digit.
_LONGEST_TREAD = 0.6
_SAMPLES_PROBED = 32
# A step grows, so many times at most, until it changes some output by this multiple of the noise.
_CLEAR_CHANGE, _GROWTH, _MOST_GROWTHS = 30.0, 8.0, 6
_GOLDEN_RATIO = (5**0.5 - 1) / 2


class _Secant(NamedTuple):
    below: Floats
    above: Floats
    low: Floats
    high: Floats

    def on(self, samples: slice) -> _Secant:
        return self._replace(low=self.low[:, samples].copy(), high=self.high[:, samples].copy())


def _unequal_shares(count: int) -> Floats:
    """They keep the effects of like variables from cancelling."""
    return 1 - 0.7 * (_GOLDEN_RATIO * np.arange(count) % 1)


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
        # The value of a variable near zero says nothing of its size.
        far = np.where(np.isfinite(self._widths), self._widths, np.maximum(self._own_sizes, 1))
        self._far_sizes = np.where(np.abs(x) < 1e-3 * np.minimum(far, 1), far, self._own_sizes)
        self._probed = slice(None, None, max(1, -(-random.shape[1] // _SAMPLES_PROBED)))
        self._middle: Floats | None = None

    def with_steps(self, positions: list[int], steps: tuple[float, ...]) -> dict[int, Floats]:
        return {
            i: self._slopes(i, self._secant(i, np.ceil(steps[i])))
            if self._integer[i]
            else self._wide_slopes(i, steps[i])
            for i in positions
        }

    def automatic(self, positions: list[int], wanted: Bools) -> dict[int, Floats]:
        """The derivatives in each of these variables. Only the `wanted` outputs are examined for noise."""
        slopes, secants, is_zero = {}, {}, np.ones_like(wanted)
        for i in positions:
            secant = self._secant(i, 1.0 if self._integer[i] else _RELATIVE_STEP * self._sizes[i])
            slopes[i] = self._slopes(i, secant)
            is_zero &= ~secant.low.any(axis=1)
            if not self._integer[i] and self._widths[i] > 0:
                secants[i] = secant.on(self._probed)
        if not secants:
            return slopes
        # An output that has not moved at all may be rounded too coarsely to show such steps.
        is_doubtful = wanted & ~is_zero & ~self._is_smooth(secants, slopes)
        suspects = {i: own for i, own in secants.items() if is_doubtful.any() or (own.low == own.high).all()}
        treads = self._treads(suspects)
        noise = self._noise_along_lines(list(secants), is_doubtful)
        is_noisy = noise.absolute > 0
        for i in secants:
            if i in treads and treads[i].noise.any():
                share = max((treads[i].length / self._own_sizes[i]), noise.relative.max()) ** (1 / 3)
                step = min(share, _LONGEST_RELATIVE_STEP) * self._own_sizes[i]
                slopes[i] = self._wide_slopes(i, max(step, treads[i].length))
            elif is_noisy.any():
                slopes[i] = np.where(is_noisy[:, None], self._slopes_above_noise(i, noise), slopes[i])
        return slopes

    def noise(self, free: list[int], wanted: Bools) -> Floats:
        """The standard deviation of each `wanted` output's noise, when the `free` variables move."""
        along_lines = self._noise_along_lines(free, wanted).absolute
        secants = {}
        for i in free:
            below, above = (self._moved(i, side * _RELATIVE_STEP * self._sizes[i]) for side in (-1, 1))
            secants[i] = _Secant(
                below, above, self._probe(below, len(wanted)), self._probe(above, len(wanted))
            )
        of_treads = sum(tread.noise**2 for tread in self._treads(secants).values()) ** 0.5
        return np.asarray(np.maximum(along_lines, wanted * of_treads))

    def _noise_along_lines(self, free: list[int], wanted: Bools) -> Noise:
        """On which the `free` variables move toward their farther bounds."""
        x, shares = self._x, np.zeros(len(self._x))
        shares[free] = _unequal_shares(len(free))
        shares *= np.where(self._upper - x >= x - self._lower, 1, -1)
        near, far = self._own_sizes, self._far_sizes
        directions = [shares * near] + [shares * far] * bool((far > near)[free].any())
        return estimate_noise(lambda design: self._probe(design, len(wanted)), x, directions, wanted)

    def _probe(self, design: Floats, outputs: int) -> Floats:
        random = self._random[:, self._probed]
        # The solver did not ask for this design, which may break a constraint that the function needs.
        with suppress(EvaluationError):
            return self._function(design, random)
        return np.full((outputs, random.shape[1]), np.nan)

    def _is_smooth(self, secants: dict[int, _Secant], slopes: dict[int, Floats]) -> Bools:
        """Whether each output has moved, and is as the slopes predict at one more design.

        That lies off the middle of each secant, since rounding is often symmetric about the middle.
        """
        first, design = next(iter(secants.values())), self._x.copy()
        for (i, secant), share in zip(secants.items(), _unequal_shares(len(secants))):
            design[i] = secant.below[i] + share * _GOLDEN_RATIO * (secant.above[i] - secant.below[i])
        found, moves = self._probe(design, len(first.low)), design - first.below
        with np.errstate(all="ignore"):
            error = found - first.low - sum(slopes[i][:, self._probed] * moves[i] for i in secants)
            change = sum(np.nansum(np.abs(own.high - own.low), axis=1) for own in secants.values())
            error, size = (np.nansum(np.abs(part), axis=1) for part in (error, found))
        # The second term allows for the curvature at a stationary point.
        allowed = HARMLESS_NOISE / _RELATIVE_STEP * change / 2 + 5 * _RELATIVE_STEP**2 * size
        return np.asarray((change > 0) & (error <= allowed))

    def _treads(self, secants: dict[int, _Secant]) -> dict[int, Tread]:
        """Of those variables that the function rounds more coarsely than these secants are long."""
        if not secants:
            return {}
        here, treads = self._probe(self._x, len(next(iter(secants.values())).low)), {}
        for i, (below, above, low, high) in secants.items():
            sides = (below[i], low), (above[i], high)
            if not any(end != self._x[i] and np.array_equal(own, here, equal_nan=True) for end, own in sides):
                continue
            reach = _LONGEST_TREAD * self._far_sizes[i]
            up, down = (self._moved(i, step)[i] - self._x[i] for step in (reach, -reach))
            tread = find_tread(
                lambda step, i=i: self._probe(self._moved(i, step), len(here)),  # type: ignore[misc]
                here,
                _RELATIVE_STEP * self._sizes[i],
                (up, down) if above[i] + reach <= self._upper[i] or up >= -down else (down, up),
            )
            if tread is not None:
                treads[i] = tread
        return treads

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
