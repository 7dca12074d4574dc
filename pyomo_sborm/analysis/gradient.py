"""The gradient of the buffered failure probability.

The buffered probability p solves S(x, p) = 0, where S is the superquantile of the system's limit state
G over the worst p of probability (section 2.2 of the paper, docs/paper.md). With q the quantile there,
dS/dx = E[dG/dx | tail] and dS/dp = (q - S) / p, so by the implicit function theorem

    dp/dx = -p E[dG/dx | tail] / q.
"""

from __future__ import annotations

import numpy as np

from pyomo_sborm.analysis.causes import causes
from pyomo_sborm.analysis.tail_samples import entries_of, tail_samples
from pyomo_sborm.arrays import Floats
from pyomo_sborm.evaluation.sweeps.scan import WorstSamples
from pyomo_sborm.evaluation.system import System


def buffered_gradient(system: System, x: Floats, probability: float, worst: WorstSamples) -> Floats:
    """The derivatives in `x` of the buffered `probability`, whose tail is among the `worst` samples."""
    mean = np.zeros(len(x))
    if probability in (0, 1):  # it is constant nearby
        return mean
    program, tail = system.function.program, tail_samples(worst, probability)
    pattern, tolerance = program.jacobian_pattern, tail.tie_tolerance
    if not len(pattern.outputs):
        return mean
    for batch, entries in entries_of(system, tail.numbers):
        features, turns = program.features(entries), np.arange(batch.start, batch.stop)
        critical = causes(system.function.circuit, program.values(x, features), tolerance, turns).critical
        jacobian = np.where(pattern.outputs[:, None] == critical, program.jacobian(x, features), 0.0)
        mean += np.bincount(pattern.variables, jacobian @ tail.shares[batch], len(x))
    return -probability * mean / tail.quantile
