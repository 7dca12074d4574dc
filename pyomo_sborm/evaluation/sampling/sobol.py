"""Any block of a scrambled Sobol sequence, without generating the points before it."""

from __future__ import annotations

import numpy as np

from pyomo_sborm.arrays import Floats, Ints

_BITS = 32
MOST_POINTS = 1 << _BITS
MOST_DIMENSIONS = 21201


class SobolPoints:
    """Point n is point 0, XORed with one fixed step for each bit set in n."""

    def __init__(self, width: int, size: int, generator: np.random.Generator) -> None:
        from scipy.stats import qmc

        engine = qmc.Sobol(width, bits=_BITS, rng=generator)
        points = [engine.random(1)[0]]
        for bit in range((size - 1).bit_length()):
            if skipped := (1 << bit) - engine.num_generated:
                engine.fast_forward(skipped)
            points.append(engine.random(1)[0])
        digits = (np.array(points) * MOST_POINTS).astype(np.uint32)
        self._first, self._steps = digits[0], digits[1:] ^ digits[0]

    def normal_scores(self, columns: list[int], start: int, order: Ints) -> Floats:
        """The points `start + order`, a row per column. `start` is a multiple of a power of two that
        is at least `len(order)`, and `order` is a permutation."""
        from scipy.special import ndtri

        steps = self._steps[:, columns]
        first = self._first[columns]
        for bit in range(start.bit_length()):
            if start >> bit & 1:
                first ^= steps[bit]
        digits = first[:, None]
        for step in steps[: (len(order) - 1).bit_length()]:
            digits = np.hstack([digits, digits ^ step[:, None]])
        # The middle of each cell is never 0 or 1.
        return ndtri((digits.take(order, axis=1) + 0.5) / MOST_POINTS)
