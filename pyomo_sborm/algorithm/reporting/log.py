"""The log that `tee=True` shows, and the history as a table."""

from __future__ import annotations

import math
from collections.abc import Callable

import pandas as pd

from pyomo_sborm.algorithm.core.outcome import Iteration, Outcome
from pyomo_sborm.algorithm.core.problem import Translation
from pyomo_sborm.algorithm.core.settings import Settings

_MOST_CONSTRAINTS_LISTED = 10


def history_table(history: list[Iteration], sense: int) -> pd.DataFrame:
    """Without the bounds, which under a strategy are those of other problems."""
    rows = [row._replace(cost=sense * row.cost)[:-1] for row in history]
    return pd.DataFrame(rows, columns=list(Iteration._fields[:-1]))


class Log:
    def __init__(
        self, write: Callable[[str], None] | None, translation: Translation, settings: Settings, control: str
    ) -> None:
        self._write = write
        self._translation = translation
        self._settings = settings
        self._control = control
        #: Whether there are integers, and each search's bound holds for the user's problem.
        self.shows_bound = False

    def note(self, text: str) -> None:
        if self._write is not None:
            self._write(text + "\n")

    def begin(self, subsolver: str, keeps_host_exact: bool) -> None:
        if self._write is None:
            return
        problem, components = self._translation.problem, self._translation.host
        nonlinear = len({id(row) for row, _ in components.inequalities})
        treatment = "" if not nonlinear else " (kept exact)" if keeps_host_exact else " (linearized)"
        integers = problem.host.integer.sum() - problem.host.window_count
        self.note(f"sborm: method {self._settings.method}, subsolver {subsolver}")
        self.note(
            f"  {_counted(problem.variable_count, 'variable')} ({integers:,} integer), "
            f"{_counted(len(components.linear_rows), 'linear row')}, "
            f"{_counted(nonlinear, 'nonlinear row')}{treatment}"
        )
        for k, (system, target) in enumerate(
            zip(problem.systems[:_MOST_CONSTRAINTS_LISTED], problem.targets)
        ):
            model, kind = system.function, "conventional " * (k in problem.conventional)
            level = "is a variable" if k in problem.variable_targets else f"{target:g}"
            samples = "adaptive samples" if k in problem.adaptive else _counted(system.samples.size, "sample")
            self.note(
                f"  {model.name}: {kind}target {level}, "
                f"{_counted(len(model.limit_states), 'limit state')}, "
                f"{samples}"
            )
        if (others := len(problem.systems) - _MOST_CONSTRAINTS_LISTED) > 0:
            self.note(f"  and {_counted(others, 'more reliability constraint')}")
        if self._settings.starts > 1:  # the starts have a table of their own
            return
        host = f"{'host viol.':>12}" if nonlinear else ""
        bound = f"{'bound':>15}" if self.shows_bound else ""
        self.note(
            f"\n{'iter':>5}  {'action':<9}{'cost':>15}{bound}{'superquantile':>15}{host}{'step':>10}"
            f"{self._control:>10}{'penalty':>10}{'pool':>9}{'seconds':>9}"
        )

    def iteration(self, row: Iteration) -> None:
        def cell(value: float, width: int, style: str) -> str:
            return f"{'-':>{width}}" if math.isnan(value) else f"{value:>{width}{style}}"

        components = self._translation.host
        host = cell(row.host_violation, 12, ".1e") if components.inequalities else ""
        bound = cell(components.sense * row.bound, 15, ".8g") if self.shows_bound else ""
        self.note(
            f"{row.iteration:>5}  {row.action:<9}{cell(components.sense * row.cost, 15, '.8g')}{bound}"
            f"{cell(row.superquantile, 15, '.3e')}{host}{cell(row.step, 10, '.1e')}"
            f"{cell(row.step_control, 10, '.1e')}{cell(row.penalty, 10, '.1e')}"
            f"{row.samples:>9,}{row.seconds:>9.3f}"
        )

    def end(self, outcome: Outcome, message: str, seconds: float) -> None:
        cost = f"Cost {self._translation.host.sense * outcome.cost:.8g}. " if outcome.feasible else ""
        if math.isfinite(outcome.lower_bound) and self._translation.problem.host.integer.any():
            cost += f"Bound {self._translation.host.sense * outcome.lower_bound:.8g}. "
        counts = outcome.counts
        work = f"{_counted(counts['outer_loops'], 'iteration')}, {_counted(counts['sweeps'], 'sweep')}"
        self.note(f"\n{message}\n{cost}{work}, {seconds:.3f} s.")


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
