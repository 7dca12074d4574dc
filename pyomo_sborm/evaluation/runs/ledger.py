"""All that one black box has computed, and how much of its budget is left."""

from __future__ import annotations

import os
import threading
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_sborm.arrays import Floats
from pyomo_sborm.errors import EvaluationError, ModelingError
from pyomo_sborm.evaluation.runs.record import Record, Run

if TYPE_CHECKING:
    from pyomo_sborm.evaluation.surrogate.surrogate import Surrogate

_PICKLE_FORMAT = 1
_lock = threading.Lock()


class Ledger:
    """Clones of a model share it. `inputs` and `outputs` are names, as in the record at `path`."""

    def __init__(
        self, name: str, inputs: list[str], outputs: list[str], budget: int | None, path: str | None
    ) -> None:
        self.name, self.inputs, self.outputs, self.budget, self.path = name, inputs, outputs, budget, path
        self.record = None if path is None else Record(path, name, inputs, outputs)
        #: The runs that were begun, here or by those who wrote the record.
        self.spent = 0
        self.runs: list[Run] = []
        #: The latest run at each point.
        self.latest: dict[tuple[float, ...], Run] = {}
        #: Whether the function has been seen to give what the runs say.
        self.is_confirmed = True
        #: The box's variables where true runs have checked the surrogate as it is, and how many runs did.
        self.check: tuple[Floats, int] | None = None
        self._surrogate: Surrogate | None = None
        self._record_size: int | None = None

    def __getstate__(self) -> dict[str, Any]:
        arguments = self.name, self.inputs, self.outputs, self.budget, self.path
        runs = [tuple(run) for run in self.runs]
        return {"format": _PICKLE_FORMAT, "arguments": arguments, "spent": self.spent, "runs": runs}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] != _PICKLE_FORMAT:
            raise ModelingError(
                f"The runs of this black box were pickled in format {state['format']}, and this pyomo_sborm "
                f"reads format {_PICKLE_FORMAT}. Upgrade pyomo_sborm to load them."
            )
        Ledger.__init__(self, *state["arguments"])
        self.spent = state["spent"]
        self._take_over([Run(*run) for run in state["runs"]])

    @property
    def left(self) -> float:
        return np.inf if self.budget is None else max(0, self.budget - self.spent)

    @property
    def good_runs(self) -> list[Run]:
        return [run for run in self.latest.values() if not run.failure]

    def spend(self) -> bool:
        """Takes one run from the budget, before it begins. False if none is left."""
        with _lock:
            is_allowed = self.left > 0
            self.spent += is_allowed
        return is_allowed

    def add(self, run: Run) -> None:
        with _lock:
            self.runs.append(run)
            self.latest[run.inputs] = run
            if self.record is not None:
                self.record.append([run])
                self._record_size = self._size_on_disk()

    def open_record(self) -> None:
        """Before any run: takes over the file's runs, if another has changed it. One that is gone is
        rewritten."""
        with _lock:
            if self.record is None or self._record_size == self._size_on_disk():
                return
            runs = self.record.read()
            self.record.prepare()
            if runs:
                self._take_over(runs)
            else:
                self.record.append(self.runs)
            self._record_size = self._size_on_disk()

    def fit(self) -> Surrogate:
        """The surrogate of all runs so far."""
        from pyomo_sborm.evaluation.surrogate.surrogate import Surrogate

        if not self.good_runs:
            raise EvaluationError(
                f"Black box '{self.name}' has a budget=, so a surrogate stands in for it, which has no runs "
                "to go by yet. Only a solve runs the box: solve first, with the variables fixed if you "
                "want the reliability of one design."
            )
        runs = list(self.latest.values())
        if self._surrogate is None or self._surrogate.run_count != len(runs):
            self._surrogate, self.check = Surrogate(*tables_of(runs), self._surrogate), None
        return self._surrogate

    @property
    def surrogate(self) -> Surrogate:
        """As it was last fitted, so that all figures agree with the last solve's."""
        if self.record is not None and not self.runs:
            self._take_over(self.record.read())
        return self._surrogate or self.fit()

    def _take_over(self, runs: list[Run]) -> None:
        if [run.inputs for run in runs] != [run.inputs for run in self.runs]:
            self.runs, self.latest = runs, {run.inputs: run for run in runs}
            self.spent = max(self.spent, len(runs))
            self._surrogate, self.check, self.is_confirmed = None, None, False

    def _size_on_disk(self) -> int:
        assert self.path is not None
        return os.path.getsize(self.path) if os.path.isfile(self.path) else -1


def tables_of(runs: Sequence[Run]) -> tuple[Floats, Floats]:
    """The inputs and the outputs, with a column for each run. All outputs of a failed run are NaN."""
    points, values = np.array([run.inputs for run in runs]).T, np.array([run.outputs for run in runs]).T
    return points, np.where([bool(run.failure) for run in runs], np.nan, values)
