"""Start points spread over the design space."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_sborm.algorithm.core.problem import Problem
from pyomo_sborm.algorithm.core.scaling import first_sizes
from pyomo_sborm.algorithm.masters.master import Master, Status
from pyomo_sborm.algorithm.masters.projection import project
from pyomo_sborm.arrays import Floats, Ints

# An unbounded variable is spread over this multiple of its size on each side.
_SPREAD = 2.0
# Finding a variable's range takes two linear programs.
_MOST_RANGES = 200


def varied_variables(problem: Problem) -> Ints:
    """The others follow from these in the master problem, wherever they start."""
    return np.flatnonzero(problem.in_limit_states | problem.nonlinear)


def latin_hypercube(problem: Problem, around: Floats, count: int, seed: int) -> Floats:
    """`count` designs within the bounds, as rows. Only limit-state and nonlinear variables vary."""
    host = problem.host
    varied = varied_variables(problem)
    reach = _SPREAD * np.where(around != 0, np.abs(around), 1.0)
    lower = np.where(np.isfinite(host.lower), host.lower - 0.5 * host.integer, around - reach)[varied]
    upper = np.where(np.isfinite(host.upper), host.upper + 0.5 * host.integer, around + reach)[varied]
    generator = np.random.default_rng(seed)
    strata = generator.permuted(np.tile(np.arange(count), (len(varied), 1)), axis=1).T
    designs = np.tile(around, (count, 1))
    designs[:, varied] = lower + (upper - lower) * (strata + generator.random(strata.shape)) / count
    return designs


def spread_starts(problem: Problem, master: Master, around: Floats, count: int, seed: int) -> Floats:
    """`count` designs spread over what the bounds and linear rows allow, if they allow any.

    The hypercube fills the ranges that the rows leave. Its points outside the rows are projected,
    which piles them on faces and corners, and so are then drawn toward the middle by varying shares.
    """
    scales = first_sizes(problem, around)
    inside = project(problem, master, scales, around)
    if inside is None:
        return latin_hypercube(problem, around, count, seed)
    narrowed = _narrowed(problem, master, scales)
    scales = first_sizes(narrowed, inside)

    def projected(wishes: Floats) -> Floats:
        designs = (project(problem, master, scales, wish) for wish in wishes)
        return np.array([wish if design is None else design for wish, design in zip(wishes, designs)])

    wishes = latin_hypercube(narrowed, inside, count, seed)
    designs = projected(wishes)
    varied = varied_variables(problem)
    continuous = varied[~problem.host.integer[varied]]
    moved = np.flatnonzero((np.abs(designs - wishes) > 1e-9 * scales)[:, continuous].any(axis=1))
    if len(moved):
        # A uniform point of a convex body in d dimensions lies this share of the way to its boundary.
        generator = np.random.default_rng([seed, 1])
        levels = (generator.permutation(len(moved)) + generator.random(len(moved))) / len(moved)
        shares = levels[:, None] ** (1 / len(continuous))
        middle = np.vstack([designs, inside]).mean(axis=0)
        drawn_in = np.where(problem.host.integer, designs[moved], middle + shares * (designs[moved] - middle))
        designs[moved] = projected(drawn_in)
    return designs


def _narrowed(problem: Problem, master: Master, scales: Floats) -> Problem:
    """The problem with the bounds that its linear rows imply for the varied variables."""
    host = problem.host
    in_rows = np.intersect1d(varied_variables(problem), host.matrix.indices)
    if not 0 < len(in_rows) <= _MOST_RANGES:
        return problem
    lower, upper = host.lower.copy(), host.upper.copy()
    master.reset(scales)
    master.set_bounds(host.lower, host.upper)
    for variable in in_rows:
        for sign, bounds in ((1, lower), (-1, upper)):
            master.set_cost(sign * (np.arange(len(scales)) == variable) / scales)
            solution = master.solve(integer=False)
            if solution.status is Status.OPTIMAL:
                bounds[variable] = solution.values[variable]
    lower = np.where(host.integer, np.ceil(lower - 1e-6), lower)
    upper = np.where(host.integer, np.floor(upper + 1e-6), upper)
    return replace(problem, host=replace(host, lower=lower, upper=np.maximum(lower, upper)))
