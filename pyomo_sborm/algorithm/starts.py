"""Start points spread over the design space."""

from __future__ import annotations

import numpy as np

from pyomo_sborm.algorithm.problem import Problem
from pyomo_sborm.arrays import Floats

# An unbounded variable is spread over this multiple of its size on each side.
_SPREAD = 2.0


def latin_hypercube(problem: Problem, around: Floats, count: int, seed: int) -> Floats:
    """`count` designs within the bounds, as rows. Only limit-state and nonlinear variables vary."""
    host = problem.host
    varied = np.flatnonzero(problem.in_limit_states | problem.curved)
    reach = _SPREAD * np.where(around != 0, np.abs(around), 1.0)
    lower = np.where(np.isfinite(host.lower), host.lower - 0.5 * host.integer, around - reach)[varied]
    upper = np.where(np.isfinite(host.upper), host.upper + 0.5 * host.integer, around + reach)[varied]
    generator = np.random.default_rng(seed)
    strata = generator.permuted(np.tile(np.arange(count), (len(varied), 1)), axis=1).T
    designs = np.tile(around, (count, 1))
    designs[:, varied] = lower + (upper - lower) * (strata + generator.random(strata.shape)) / count
    return designs
