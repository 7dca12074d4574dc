"""The space-filling runs that a surrogate begins with."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_sborm.algorithm.explore.starts import spread_starts
from pyomo_sborm.algorithm.search.job import Job
from pyomo_sborm.algorithm.strategies.surrogate.outposts import likely_samples
from pyomo_sborm.algorithm.strategies.surrogate.watched import Watched
from pyomo_sborm.arrays import Floats
from pyomo_sborm.errors import EvaluationError
from pyomo_sborm.evaluation.black_box import Signature
from pyomo_sborm.evaluation.doubt.band import box_points
from pyomo_sborm.evaluation.programs.box_runs import confirm, ledger_of, run_new
from pyomo_sborm.evaluation.progress import duration
from pyomo_sborm.evaluation.runs.ledger import tables_of
from pyomo_sborm.evaluation.runs.record import Run

# For each input, and one more: twice what a linear trend needs. Runs that are chosen teach more.
_RUNS_PER_INPUT = 2
# A solve has taken about so many runs for each input, on the problems of docs/surrogates.md.
_USUAL_RUNS_PER_INPUT = 15


def space_filling(job: Job, watched: Watched, signature: Signature, start: Floats, seed: int) -> Floats:
    """Designs from a Latin hypercube within the linear rows, with outposts and likely samples in turn."""
    problem, ledger = job.problem, ledger_of(signature)
    count = _RUNS_PER_INPUT * (len(ledger.inputs) + 1)
    seed += job.settings.seed << 8
    designs = spread_starts(problem, job.new_highs_master(), start, count, seed)
    designs = np.where(problem.host.integer, designs.round(), designs).clip(
        problem.host.lower, problem.host.upper
    )
    samples, outposts = likely_samples(watched.system, count, seed), watched.outposts.first
    samples[:, 1 : 2 * outposts.shape[1] : 2] = outposts[:, : count // 2]
    for place, row in zip(range(0, count, 2), np.flatnonzero(np.ptp(samples, axis=1) == 0)):
        samples[:, place] = outposts[:, np.argmax(outposts[row] != samples[row, 1])]
    pairs = zip(map(problem.kinks.completed, designs), samples.T)
    return np.hstack([box_points(watched.function, x, sample[:, None])[signature] for x, sample in pairs])


def begin(
    job: Job, watched: Watched, signature: Signature, start: Floats, slots: int, note: Callable[[str], None]
) -> None:
    """Makes sure that the box has good runs which vary all that this solve will."""
    ledger = ledger_of(signature)
    ledger.open_record()
    label = f"  black box '{ledger.name}'"
    if ledger.runs:
        note(f"{label}: resuming from {len(ledger.runs):,} runs")
    points = space_filling(job, watched, signature, start, 0)
    if _covers(ledger.good_runs, points):
        points = points[:, :0]
    # If no run has been good, the fault was more likely in the function than at those points.
    repeats_failed = not ledger.good_runs
    confirm(signature)
    run_new(signature, points[:, :slots], repeats_failed)
    if ledger.runs:
        seconds = float(np.median([run.seconds for run in ledger.runs]))
        usual = min(
            ledger.left, max(_USUAL_RUNS_PER_INPUT * len(ledger.inputs) - ledger.spent, len(ledger.inputs))
        )
        note(
            f"{label}: a run takes {seconds:.2g} s. Expect about {usual:,} more "
            f"({duration(usual * seconds / slots)}), and at most {ledger.left:,} "
            f"({duration(ledger.left * seconds / slots)})"
        )
    run_new(signature, points[:, slots:], repeats_failed)
    for seed in range(1, 4):  # failed runs are made up for
        if not 0 < len(ledger.good_runs) < points.shape[1] / 2:
            break
        run_new(signature, space_filling(job, watched, signature, start, -seed % 256))
    if not ledger.good_runs and ledger.runs:
        raise EvaluationError(
            f"All {len(ledger.runs)} runs of black box '{ledger.name}' have failed, the last at "
            f"{list(ledger.runs[-1].inputs)} with: {ledger.runs[-1].failure}. Mend the function, or narrow "
            "the variables' bounds to where it works."
            + " If it takes one sample at a time, set vectorized=False."
            * signature.vectorized
        )


def _covers(runs: list[Run], points: Floats) -> bool:
    """Whether as many runs have each value that all these points share, and they vary what the points
    vary."""
    if not runs:
        return False
    known, is_held = tables_of(runs)[0], np.ptp(points, axis=1) == 0
    alike = known[:, (known[is_held] == points[is_held, :1]).all(axis=0)]
    return alike.shape[1] >= points.shape[1] and bool((np.ptp(alike, axis=1) > 0)[~is_held].all())
