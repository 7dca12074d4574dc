"""Meets conventional targets, P(G > 0) <= p, by S-BORM steps on the quantile of G.

With S(t) the superquantile at the tail t, the mean of G over the ranks from a to b is

    (b S(b) - a S(a)) / (b - a),

a difference of convex functions of G, which tends to the quantile as a and b close in on p. Linearizing the
second term at a design means setting aside the samples that are then the worst a. What is left is a buffered
constraint on the other samples, with the tail b - a, which one inner solve handles. The stages are:

1. The buffered problem at p, whose designs meet the conventional target too.
2. Bands around p, ever narrower. Each is solved until the samples that it sets aside stay the same.
3. The count: the worst p are set aside, and every other sample must be safe.

No stage is a relaxation, so there is no lower bound, and no proof that a target is out of reach.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from pyomo_sborm.algorithm.core.outcome import Ending, Outcome, Sensitivities, Stop
from pyomo_sborm.algorithm.core.point import NO_SAMPLES, Point
from pyomo_sborm.algorithm.search.job import Job
from pyomo_sborm.algorithm.search.state import Search
from pyomo_sborm.algorithm.strategies.conventional.neighbors import cheaper_neighbors
from pyomo_sborm.algorithm.strategies.conventional.stand_in import StandIn
from pyomo_sborm.algorithm.strategies.conventional.steps import Step, Stepper
from pyomo_sborm.algorithm.strategies.strategy import Solve, Strategy
from pyomo_sborm.arrays import Floats
from pyomo_sborm.errors import ModelingError
from pyomo_sborm.evaluation.system import UndefinedSample
from pyomo_sborm.evaluation.tally import tallying

# How far the bands reach to either side of the target, as shares of it. A wide band moves fast, and a narrow
# one is true to the quantile.
_WIDTHS = (1 / 2, 1 / 8)
# A band has settled when less than this share of it changes sides. The cost that is left goes as its square.
_SETTLED = 0.03
_MOST_STEPS_PER_BAND = 12
# With fewer failing samples, which ones they are is worth a solve for each that binds.
_SHORT_TAIL = 50
# Violations are minimized only roughly.
_LESS_VIOLATION = 0.99


class Conventional(Strategy):
    """It wraps one search, so it may be sent to workers."""

    @staticmethod
    def applies(job: Job) -> bool:
        return bool(job.problem.conventional)

    def __getstate__(self) -> dict[str, Any]:
        return {"inner": self.inner}

    def check(self, job: Job) -> None:
        if job.settings.method != "trust_region":
            name = job.problem.systems[job.problem.conventional[0]].function.name
            raise ModelingError(
                f"method='{job.settings.method}' is for buffered targets, and '{name}' is a "
                "ReliabilityConstraint. Use the default method."
            )

    def __call__(self, job: Job, start: Floats) -> Outcome:
        return _Stages(self.inner, job, start).run() if self.applies(job) else self.inner(job, start)


class _Stages:
    def __init__(self, inner: Solve, job: Job, start: Floats) -> None:
        self._job, self._stepper, self._search = job, Stepper(inner, job), Search(job, start)
        #: The cost that each band ended at, and its derivatives.
        self._band_ends: list[tuple[float, Sensitivities]] = []

    def run(self) -> Outcome:
        stepper = self._stepper
        with tallying() as counts:
            try:
                outcome = self._stages()
            except Stop as stop:
                outcome = Outcome(stop.ending, detail=stop.detail)
                if stop.ending is not Ending.UNBOUNDED:
                    stepper.sweep_last_design()
                    outcome = outcome if stepper.best is None else self._outcome(stop.ending, stepper.best)
        counts["sweeps"] -= stepper.pool_sweeps
        return stepper.solves.recorded(outcome, counts)

    def _stages(self) -> Outcome:
        stepper = self._stepper
        if (x := self._search.first_design()) is None:
            return Outcome(Ending.HOST_INFEASIBLE, is_proven=True)
        x = self._job.problem.kinks.completed(x)
        if self._job.is_warm and (last := self._from_nearby(x)) is not None:
            return self._verdict(last)
        buffered = stepper.buffered(x)
        if buffered.ending is Ending.UNBOUNDED:
            raise Stop(buffered.ending, buffered.detail)
        if buffered.ending is Ending.HOST_INFEASIBLE and buffered.x is None:
            return buffered
        if buffered.is_proven and buffered.is_bound_of_host:  # no looser target could gain
            return buffered
        x = x if buffered.x is None else buffered.x
        stepper.fill_pools(x)
        for width in _WIDTHS:
            x = self._follow_band(x, width)
        return self._verdict(self._finish(x))

    def _from_nearby(self, x: Floats) -> Step | None:
        """Without the buffered stage, and without the wide band if the narrow one settles at once."""
        stepper = self._stepper
        try:
            stepper.fill_pools(x)
        except UndefinedSample:
            return None
        x, has_settled = (x, True) if self._job.stays_near else self._band_step(x, _WIDTHS[-1], False)
        for width in () if has_settled else _WIDTHS:
            x = self._follow_band(x, width)
        return self._finish(x)

    def _finish(self, x: Floats) -> Step | None:
        stepper = self._stepper
        last = self._settle_count(x)
        if (best := stepper.best) is not None and (last is None or self._is_better(best, last)):
            last = self._settle_count(best.x)
        return last

    def _follow_band(self, x: Floats, width: float) -> Floats:
        for number in range(_MOST_STEPS_PER_BAND):
            x, is_done = self._band_step(x, width, number == 0 and self._stepper.best is None)
            if is_done:
                break
        return x

    def _band_step(self, x: Floats, width: float, explores: bool) -> tuple[Floats, bool]:
        """The next design, and whether the band has settled there, or leads nowhere."""
        stepper = self._stepper
        former = [ranking.band(width) for ranking in stepper.rankings(x)]
        if (step := stepper.step(x, former, explores=explores)) is None:
            return x, True
        bands = [ranking.band(width) for ranking in stepper.rankings(step.x)]
        has_settled = all(new.distance(old) <= _SETTLED * new.band for new, old in zip(bands, former))
        if has_settled and (prices := self._sensitivities(step)) is not None:
            self._band_ends.append((step.outcome.cost, prices))
        return step.x, has_settled

    def _settle_count(self, x: Floats) -> Step | None:
        """Go on until no other choice of the samples to set aside, and no neighbor, is better."""
        stepper = self._stepper
        counts = [ranking.count() for ranking in stepper.rankings(x)]
        current = stepper.step(x, counts, explores=stepper.best is None)
        while current is not None:
            cutoff = current.outcome.cost - self._least_gain(current) if current.is_feasible else math.inf
            for start, others in self._moves(current, counts, cutoff):
                step = stepper.step(start, others, cutoff)
                if step is not None and self._is_better(step, current):
                    current, counts = step, others
                    break
            else:
                break
        return current

    def _moves(
        self, current: Step, counts: list[StandIn], cutoff: float
    ) -> Iterator[tuple[Floats, list[StandIn]]]:
        rankings, point = self._stepper.rankings(current.x), self._point(current.x)
        worst = [ranking.count() for ranking in rankings]
        if any(new.distance(old) for new, old in zip(worst, counts)):
            yield current.x, worst
        downhill = -point.cost_gradient * point.scales**2
        for k, ranking in enumerate(rankings):
            tried = [counts[k], worst[k]]
            may_swap = self._job.settings.parameters.explore and ranking.tail_size < _SHORT_TAIL
            for release in ranking.releases(downhill, may_swap):
                if all(release.distance(other) for other in tried):
                    tried.append(release)
                    yield current.x, [*worst[:k], release, *worst[k + 1 :]]
        if current.is_feasible:
            for x in cheaper_neighbors(self._stepper, current.x, cutoff, _WIDTHS[0]):
                yield x, [ranking.count() for ranking in self._stepper.rankings(x)]

    def _is_better(self, step: Step, rival: Step) -> bool:
        if step.is_feasible and rival.is_feasible:
            return step.outcome.cost < rival.outcome.cost - self._least_gain(rival)
        return step.is_feasible or (
            not rival.is_feasible and step.violation < _LESS_VIOLATION * rival.violation
        )

    def _least_gain(self, step: Step) -> float:
        """What two inner solves of one problem can differ by."""
        return 10 * self._job.settings.parameters.cost_tolerance * self._point(step.x).cost_yardstick

    def _point(self, x: Floats) -> Point:
        host = self._job.problem.host
        functions = host.functions.values(x, NO_SAMPLES)[:, 0]
        return Point(host, x, functions[:-1], float(functions[-1]), [], False, self._search.first_scales)

    def _verdict(self, last: Step | None) -> Outcome:
        best = self._stepper.best
        if best is not None and (last is None or self._is_better(best, last)):
            return self._outcome(Ending.STALLED, best)
        if last is None or last.is_feasible != last.outcome.feasible:
            return Outcome(Ending.STALLED)
        outcome = self._outcome(last.outcome.ending, last)
        if outcome.ending is Ending.CONVERGED:
            outcome.sensitivities = self._smoothest_sensitivities(last)
        return outcome

    def _outcome(self, ending: Ending, step: Step) -> Outcome:
        tail_sizes = list(step.outcome.tail_sizes)
        for k, pool in zip(self._job.problem.conventional, self._stepper.pools):
            if pool.system.samples.weights(0, 1) is None:
                tail_sizes[k] = pool.target * pool.system.samples.size
            elif (on_pool := pool.read(step.x)) is not None:
                tail_sizes[k] = float(1 / (on_pool.tail.shares @ on_pool.tail.shares))
        return Outcome(ending, step.x, step.outcome.cost, step.is_feasible, step.violation, tail_sizes)

    def _smoothest_sensitivities(self, last: Step) -> Sensitivities | None:
        """The count's rest on a few samples, so those of the widest band that ended nearby are preferred.

        Nearby means within the cost of a quarter of each target, which the widest band spans four times.
        """
        own = self._sensitivities(last)
        if own is None:
            return None
        conventional = list(self._job.problem.conventional)
        for cost, prices in self._band_ends:
            worth = min(
                -(each.targets * self._job.problem.targets)[conventional].sum() for each in (own, prices)
            )
            if abs(cost - last.outcome.cost) <= worth / 4:
                return prices
        return own

    def _sensitivities(self, step: Step) -> Sensitivities | None:
        if (found := step.outcome.sensitivities) is None:
            return None
        targets = found.targets.copy()
        for k, ranking in zip(self._job.problem.conventional, self._stepper.rankings(step.x)):
            targets[k] = -found.prices[k] * ranking.sparsity
        return found._replace(targets=targets)
