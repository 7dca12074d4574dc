"""The gradient of the buffered failure probability, and of the conventional one.

The buffered probability p solves S(x, p) = 0, where S is the superquantile of the system's limit state
G over the worst p of probability (section 2.2 of the paper, docs/paper.md). With q the quantile there,
dS/dx = E[dG/dx | tail] and dS/dp = (q - S) / p, so by the implicit function theorem

    dp/dx = -p E[dG/dx | tail] / q.

The conventional probability has dp/dx = f E[dG/dx | G = 0], with f the density of G at zero. On samples it is
a step function, so both factors are estimated from the band of samples around zero.
"""

from __future__ import annotations

import numpy as np

from pyomo_sborm.analysis.causes import causes
from pyomo_sborm.analysis.tail_samples import TailSamples, entries_of, tail_samples
from pyomo_sborm.arrays import Floats
from pyomo_sborm.evaluation.statistics.density import band_around
from pyomo_sborm.evaluation.sweeps.scan import WorstSamples
from pyomo_sborm.evaluation.system import System


def buffered_gradient(system: System, x: Floats, probability: float, worst: WorstSamples) -> Floats:
    """The derivatives in `x` of the buffered `probability`, whose tail is among the `worst` samples."""
    if probability in (0, 1):  # it is constant nearby
        return np.zeros(len(x))
    tail = tail_samples(worst, probability)
    return -probability * _mean_gradient(system, x, tail) / tail.quantile


def failure_gradient(system: System, x: Floats, probability: float, worst: WorstSamples) -> Floats:
    """The same for the failure `probability`, whose band is among the `worst`. NaN if that has no density."""
    if probability in (0, 1):
        return np.zeros(len(x))
    samples, sparsity = band_around(worst.values, worst.weights, probability)
    band = worst.subset(np.sort(samples))
    shares = np.broadcast_to(band.weights / band.mass, band.values.shape)
    mean = _mean_gradient(system, x, TailSamples(band.numbers, band.values, shares, float(band.values.min())))
    return mean / (sparsity or np.nan)


def _mean_gradient(system: System, x: Floats, tail: TailSamples) -> Floats:
    mean, program = np.zeros(len(x)), system.function.program
    pattern, tolerance = program.jacobian_pattern, tail.tie_tolerance
    if not len(pattern.outputs):
        return mean
    for batch, entries in entries_of(system, tail.numbers):
        features, turns = program.features(entries), np.arange(batch.start, batch.stop)
        critical = causes(system.function.circuit, program.values(x, features), tolerance, turns).critical
        jacobian = np.where(pattern.outputs[:, None] == critical, program.jacobian(x, features), 0.0)
        mean += np.bincount(pattern.variables, jacobian @ tail.shares[batch], len(x))
    return mean
