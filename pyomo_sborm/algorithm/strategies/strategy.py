"""What every strategy is."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

from pyomo_sborm.algorithm.core.outcome import Outcome
from pyomo_sborm.algorithm.core.problem import Translation
from pyomo_sborm.algorithm.search.job import Job
from pyomo_sborm.arrays import Floats

#: From a job and a start to an outcome: one search, or a strategy around one.
Solve = Callable[[Job, Floats], Outcome]


class Strategy(ABC):
    """Runs `inner` as often as it needs, on jobs and starts of its own choice. `note` writes to the log."""

    def __init__(self, inner: Solve, translation: Translation, note: Callable[[str], None]) -> None:
        self.inner = inner
        self.translation = translation
        self.note = note

    @staticmethod
    @abstractmethod
    def applies(job: Job) -> bool:
        """Whether the job asks for this strategy."""

    def check(self, job: Job) -> None:  # noqa: B027
        """Refuses what it cannot do, before a strategy around it spends a black box's runs."""

    @abstractmethod
    def __call__(self, job: Job, start: Floats) -> Outcome: ...
