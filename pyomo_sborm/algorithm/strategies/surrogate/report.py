"""The log and the messages of a solve on surrogates."""

from __future__ import annotations

from pyomo_sborm.algorithm.core.outcome import Ending, Outcome
from pyomo_sborm.algorithm.core.problem import Translation
from pyomo_sborm.algorithm.strategies.surrogate.runs import Runs, Survey
from pyomo_sborm.evaluation.doubt.assessment import Assessment
from pyomo_sborm.evaluation.evaluation import NARROW

_MOST_RANGES, _MOST_VARIABLES = 3, 12


class Report:
    def __init__(self, translation: Translation, runs: Runs) -> None:
        self._translation, self._runs = translation, runs

    def line(self, outcome: Outcome, survey: Survey) -> str:
        cost = (
            f"cost {self._translation.host.sense * outcome.cost:.6g}"
            if outcome.feasible
            else "no safe design"
        )
        runs = " + ".join(f"{ledger.spent:,}" for ledger in self._runs.ledgers)
        return f"  surrogate of {runs} runs: {cost}; {_range(max(survey.assessments, key=_urgency))}"

    def ended(self, plain: str, survey: Survey | None, confidence: float | None) -> str:
        """`plain` is what a solve without surrogates would say."""
        message = f"On {self._subject()}: {plain[0].lower()}{plain[1:]}"
        if survey is None:
            return message
        caveat = "" if confidence is None else " The confidence covers the sampling error only."
        return f"{message} {self._checked(survey)}{caveat}"

    def cautious(self, survey: Survey) -> str:
        return (
            f"{self._cause()} before {self._subject()} was accurate enough. The design has a margin for "
            f"that, so it is not optimal. {self._checked(survey)} Raise budget={self._resuming()}."
        )

    def out_of_runs(self, survey: Survey | None) -> str:
        if survey is None:
            return f"The budget of runs ended before {self._subject()} could be fitted. Raise budget=."
        lack = "was accurate enough" if survey.excess > NARROW else "was confirmed by true runs"
        return (
            f"{self._cause()} before {self._subject()} {lack}, so no design is known to be safe. "
            f"{self._last(survey)} Raise budget={self._resuming()}, narrow the variables' bounds, or look "
            "for a jump, a kink or noise in the function."
        )

    def stopped(self, ending: Ending, survey: Survey | None) -> str:
        return (
            f"The {ending.value} was reached before {self._subject()} was checked by true runs, so no design "
            f"is known to be safe. {self._last(survey)}"
        ).rstrip()

    def _cause(self) -> str:
        return "The budget of runs ended" if self._runs.is_spent() else "The runs that could help ended"

    def _checked(self, survey: Survey) -> str:
        count = sum(ledger.check[1] for ledger in self._runs.ledgers if ledger.check)
        return (
            f"The surrogate's error allows {_ranges(survey)}, as checked by {count} true runs at this design."
        )

    def _subject(self) -> str:
        boxes = []
        for ledger in self._runs.ledgers:
            failed = [run.failure for run in ledger.latest.values() if run.failure]
            failures = (
                f"; {len(failed)} failed and count as unsafe, the last with: {failed[-1]}" if failed else ""
            )
            boxes.append(f"'{ledger.name}' ({ledger.spent:,} of {ledger.budget:,} runs{failures})")
        return f"the surrogate of black box {' and '.join(boxes)}"

    def _resuming(self) -> str:
        return (
            ""
            if all(ledger.path for ledger in self._runs.ledgers)
            else " (with record=, runs are kept for that)"
        )

    def _last(self, survey: Survey | None) -> str:
        if survey is None:
            return ""
        positions = sorted({int(i) for each in self._runs.watched for i in each.variables})
        values = [f"{self._translation.host.variables[i].name} = {survey.x[i]:.5g}" for i in positions]
        design = f" ({', '.join(values)})" if 0 < len(values) <= _MOST_VARIABLES else ""
        return f"At the last design{design}, the surrogate's error allows {_ranges(survey)}."


def _urgency(assessment: Assessment) -> float:
    return assessment.range.high / assessment.target


def _range(assessment: Assessment) -> str:
    low, _, high = assessment.range
    kind = "buffered" if assessment.is_buffered else "failure"
    name = assessment.focus.function.name
    return f"a {kind} probability of {low:.3g} to {high:.3g} for '{name}' (target {assessment.target:.3g})"


def _ranges(survey: Survey) -> str:
    worst = sorted(survey.assessments, key=_urgency, reverse=True)
    rest = len(worst) - _MOST_RANGES
    return ", ".join(map(_range, worst[:_MOST_RANGES])) + f", and less of their targets for {rest} more" * (
        rest > 0
    )
