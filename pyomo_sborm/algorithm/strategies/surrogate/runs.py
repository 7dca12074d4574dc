"""Spends the budgets of a solve: on first runs, on doubts, on outposts and on checks."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pyomo_sborm.algorithm.explore.starts import spread_starts
from pyomo_sborm.algorithm.search.job import Job
from pyomo_sborm.algorithm.strategies.surrogate import first_runs
from pyomo_sborm.algorithm.strategies.surrogate.choice import Doubt, best_points
from pyomo_sborm.algorithm.strategies.surrogate.slopes import slope_doubts
from pyomo_sborm.algorithm.strategies.surrogate.watched import Watched
from pyomo_sborm.arrays import Floats
from pyomo_sborm.evaluation.black_box import Signature
from pyomo_sborm.evaluation.doubt.assessment import Assessment
from pyomo_sborm.evaluation.doubt.band import box_points
from pyomo_sborm.evaluation.evaluation import NARROW
from pyomo_sborm.evaluation.programs.box_runs import ledger_of, run_new
from pyomo_sborm.evaluation.runs.ledger import tables_of

# An error of this share in the slopes costs about half its square, and the true error is mostly far less.
_SLOPE_ERROR = 0.15
# Rough rounds aim at this share of what is allowed, so that the final solve and its check seldom fall short.
_AIM = 0.5
# A batch adds this share to the runs: more would waste runs, and fewer would take more fits and solves.
_BATCH_SHARE = 0.15
# A batch grows to occupy the workers, but a budget must last for as many rounds as a solve may take.
_FEWEST_BATCHES = 20
# A design that misses its target by this factor will move, so more runs there would be wasted.
_FAR_OFF = 2
# Of the runs that are left, outposts take up to this share. The rest may be needed for what they find.
_OUTPOST_SHARE = 1 / 3
# Checks for a constraint that binds, and for all such together. One that does not bind gets one.
_MOST_CHECKS, _CHECKS_IN_ALL = 6, 12


@dataclass(frozen=True)
class Survey:
    """What the surrogates leave in doubt at one design."""

    x: Floats
    is_feasible: bool
    assessments: list[Assessment]
    #: The largest `Range.excess`.
    excess: float
    knows_slopes: bool
    #: Of the ranges and slopes that need more runs.
    doubts: list[Doubt]
    is_checked: bool = False


class Runs:
    def __init__(self, job: Job, watched: list[Watched], slots: int, note: Callable[[str], None]) -> None:
        self._job, self.watched, self._slots, self._note = job, watched, slots, note
        #: For each box, the constraint whose tail lies farthest out.
        self._leads: dict[Signature, Watched] = {}
        for each in sorted(watched, key=lambda each: each.target_at(job.problem.host.lower)):
            self._leads = dict.fromkeys(each.signatures, each) | self._leads
        self.ledgers = [ledger_of(signature) for signature in self._leads]
        #: For each box, the random entries of the outposts that its surrogate has foreseen.
        self._foreseen: dict[Signature, set[tuple[float, ...]]] = {each: set() for each in self._leads}
        #: For each box, the design at which its surrogate has foreseen new outposts.
        self._foreseen_at: dict[Signature, Floats] = {}

    @property
    def has_news(self) -> bool:
        """Whether there are runs that the surrogates have not been fitted to."""
        return any(ledger.surrogate.run_count < len(ledger.latest) for ledger in self.ledgers)

    def is_spent(self) -> bool:
        """Whether some box has no runs left but those that the outposts and a check may take."""
        return any(self._room(s) <= 0 for s in self._leads)

    def can_check(self) -> bool:
        return all(ledger_of(signature).left >= self._check_size(signature) for signature in self._leads)

    def begin(self, x: Floats) -> None:
        for signature, lead in self._leads.items():
            first_runs.begin(self._job, lead, signature, x, self._slots, self._note)

    def can_begin(self, x: Floats) -> bool:
        """Whether the budgets have reached to runs that vary all inputs."""
        return all(
            ledger_of(signature).good_runs
            and not ledger_of(signature)
            .fit()
            .untried_inputs(first_runs.space_filling(self._job, lead, signature, x, 0))
            for signature, lead in self._leads.items()
        )

    def refill(self, x: Floats, seed: int) -> bool:
        """More space-filling runs. False if there is no room for any."""
        for signature, lead in self._leads.items():
            points = first_runs.space_filling(self._job, lead, signature, x, seed)
            run_new(signature, points[:, : max(0, self._room(signature))])
        return self.has_news

    def other_starts(self, x: Floats, count: int) -> Floats:
        return spread_starts(self._job.problem, self._job.new_highs_master(), x, count, self.ledgers[0].spent)

    def fit(self) -> None:
        for ledger in self.ledgers:
            ledger.fit()

    def survey(self, x: Floats, is_feasible: bool, is_final: bool) -> Survey:
        assessments = [
            each.assess_finely(x, self._job.runner) if is_final else each.assess(x) for each in self.watched
        ]
        share, doubts, knows_slopes = 1 if is_final else _AIM, [], True
        excesses = [self._excess(assessment, is_feasible) for assessment in assessments]
        for each, assessment, excess in zip(self.watched, assessments, excesses):
            each.renew_margins(assessment)
            if excess > share * NARROW:
                weight = min(excess / NARROW, 4)
                points = assessment.band.points
                doubts += [
                    Doubt(s, points[s.signature], weight * own) for s, own in assessment.doubts().items()
                ]
            error, found = slope_doubts(each, assessment) if is_feasible else (0.0, [])
            if error > share * _SLOPE_ERROR:
                weight = min(error / _SLOPE_ERROR, 4) / sum(doubt.stakes.sum() for doubt in found)
                doubts += [doubt._replace(stakes=weight * doubt.stakes) for doubt in found]
            knows_slopes &= error <= _SLOPE_ERROR
        return Survey(x, is_feasible, assessments, max(excesses), knows_slopes, doubts)

    def learn(self, survey: Survey) -> bool:
        """Runs a batch where there is doubt. False if nothing was run."""
        for signature, ledger in zip(self._leads, self.ledgers):
            workers = min(self._slots, int(ledger.spent + ledger.left) // _FEWEST_BATCHES)
            size = max(2, workers, len(ledger.inputs) // 3, int(_BATCH_SHARE * ledger.spent))
            run_new(signature, best_points(signature, survey.doubts, min(size, self._room(signature))))
        return self.has_news

    def visit_outposts(self, x: Floats) -> bool:
        """Tries new ones on each surrogate that has not foreseen any near this design. False if none has to
        be fitted again."""
        for signature in self._untried(x):
            self._foreseen_at.pop(signature, None)
            spared = min(int(_OUTPOST_SHARE * ledger_of(signature).left), self._spare(signature))
            points = self._leads[signature].new_outposts(signature, x, self._foreseen[signature], spared)
            run_new(signature, points[:, : self._spare(signature)])
            if (tables := _tables_at(signature, points)) is None:
                continue
            misses = ledger_of(signature).surrogate.misses(*tables)
            is_foreseen = np.all(
                [each.can_bear(signature, misses, x) for each in self._users(signature)], axis=0
            )
            self._foreseen[signature].update(
                map(tuple, points[signature.variable_count :, is_foreseen].T.tolist())
            )
            if is_foreseen.all():
                self._foreseen_at[signature] = x
            else:
                self._note(f"  the surrogate of '{signature.name}' did not foresee the runs far out")
        return self.has_news

    def settle(self, survey: Survey) -> Floats:
        """Learns all that this design calls for, as a final solve is too slow to follow each batch."""
        x = survey.x
        while True:
            self.fit()
            survey = self.survey(x, survey.is_feasible, False)
            is_off = any(a.range.low > _FAR_OFF * a.target for a in survey.assessments)
            if is_off or not (self.learn(survey) or (not survey.doubts and self.visit_outposts(x))):
                return x

    def checked(self, survey: Survey) -> Survey:
        """After true runs near the limit, with the band widened to hold them."""
        if survey.excess > NARROW or self._untried(survey.x):
            return survey
        binds = [assessment.range.high > NARROW * assessment.target for assessment in survey.assessments]
        parts: dict[Signature, list[Floats]] = {signature: [] for signature in self._leads}
        for each, assessment, is_binding in zip(self.watched, survey.assessments, binds):
            samples = each.checks(assessment, _check_count(each, sum(binds)) if is_binding else 1)
            for signature, points in box_points(each.function, survey.x, samples).items():
                parts[signature].append(points)
        checks, holds = (
            {signature: np.unique(np.hstack(own), axis=1) for signature, own in parts.items()},
            True,
        )
        for signature, points in checks.items():
            run_new(signature, points)
            tables = _tables_at(signature, points)
            holds &= tables is not None and ledger_of(signature).surrogate.widen_to_hold(*tables)
        assessments = [
            Assessment(old.focus, survey.x, old.target, each.is_buffered, old.range.estimate)
            for each, old in zip(self.watched, survey.assessments)
        ]
        excess = max(self._excess(assessment, survey.is_feasible) for assessment in assessments)
        if is_checked := holds and excess <= NARROW:
            for signature, points in checks.items():
                ledger_of(signature).check = points[: signature.variable_count, 0], points.shape[1]
        return replace(survey, assessments=assessments, excess=excess, is_checked=is_checked)

    def _excess(self, assessment: Assessment, is_feasible: bool) -> float:
        if not is_feasible and assessment.range.low > (1 + NARROW) * assessment.target:
            return 0.0  # it is missed for certain, by however much
        return assessment.excess

    def _users(self, signature: Signature) -> list[Watched]:
        return [each for each in self.watched if signature in each.signatures]

    def _untried(self, x: Floats) -> list[Signature]:
        """The boxes whose surrogates have not foreseen outposts near this design."""
        at = self._foreseen_at
        return [s for s, lead in self._leads.items() if s not in at or not lead.is_near(x, at[s])]

    def _room(self, signature: Signature) -> int:
        """The runs to learn from: those not kept for the last outposts, and for a second check if it is
        cheap."""
        check = self._check_size(signature)
        second = check if check <= _BATCH_SHARE * ledger_of(signature).spent else 0
        return self._spare(signature) - second - self._leads[signature].outposts.first.shape[1]

    def _spare(self, signature: Signature) -> int:
        """The runs that are left, but for those of one check."""
        return max(0, int(ledger_of(signature).left) - self._check_size(signature))

    def _check_size(self, signature: Signature) -> int:
        """At most, whichever of its constraints bind."""
        users = self._users(signature)
        widest = max(users, key=lambda each: len(each.function.columns))
        return max(n * _check_count(widest, n) + len(users) - n for n in range(1, len(users) + 1))


def _tables_at(signature: Signature, points: Floats) -> tuple[Floats, Floats] | None:
    """The inputs and outputs of the runs at these points. None if the budget has not reached to all."""
    runs = [ledger_of(signature).latest.get(inputs) for inputs in map(tuple, points.T.tolist())]
    return tables_of([run for run in runs if run]) if all(runs) else None


def _check_count(watched: Watched, binding: int) -> int:
    return max(2, min(_MOST_CHECKS, _CHECKS_IN_ALL // binding, 2 * len(watched.function.columns) + 1))
