"""Tries the neighboring values of the integers, at which other samples may be the ones that fail."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from pyomo_sborm.algorithm.explore.choices import is_discrete
from pyomo_sborm.algorithm.explore.neighbors import integer_neighbors
from pyomo_sborm.algorithm.search.job import Job
from pyomo_sborm.algorithm.search.state import Search
from pyomo_sborm.algorithm.strategies.conventional.steps import Stepper
from pyomo_sborm.arrays import Floats


def cheaper_neighbors(stepper: Stepper, x: Floats, cutoff: float, width: float) -> Iterator[Floats]:
    """Designs with other integers that cost less than `cutoff`, and meet the targets on the pools."""
    job, problem, host = stepper.job, stepper.job.problem, stepper.job.problem.host
    if not host.integer.any():
        return
    others = [k for k in range(len(problem.systems)) if k not in problem.conventional]
    relaxation = replace(
        problem,
        systems=[problem.systems[k] for k in others],
        targets=[problem.targets[k] for k in others],
        conventional=(),
    )
    search = Search(replace(job, problem=relaxation), x)
    for pool in search.pools:
        pool.sweep(x, None)
    point = search.evaluate(x, search.first_scales)
    assert point is not None, "the design was verified"
    is_settled = not (problem.in_limit_states & ~is_discrete(host) & (host.lower < host.upper)).any()
    for start in map(problem.kinks.completed, integer_neighbors(search, point)):
        on_pools = [pool.read(start) for pool in stepper.pools]
        if any(on_pool is None or (is_settled and on_pool.tail.quantile > 0) for on_pool in on_pools):
            continue
        if search.evaluate(start, point.scales) is None:
            continue
        held = _holding_integers(job, start)
        if not is_settled:
            led_to = stepper.on_pools(held, start, [each.band(width) for each in stepper.rankings(start)]).x
            start = start if led_to is None else led_to
        found = stepper.on_pools(held, start, [each.count() for each in stepper.rankings(start)])
        if found.x is not None and found.feasible and found.cost < cutoff:
            yield found.x


def _holding_integers(job: Job, x: Floats) -> Job:
    """On HiGHS, since an external master has the model's own bounds."""
    settings = job.settings if job.external_master is None else replace(job.settings, subsolver_options={})
    problem = job.problem.holding_integers(x)
    return replace(job, problem=problem, settings=settings, external_master=None, leads_with_highs=False)
