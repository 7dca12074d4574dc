"""The options that the algorithms read, as plain data. plugins/config.py documents them."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Settings:
    #: The frozen dataclass of the chosen method's own parameters.
    parameters: Any
    method: str = "trust_region"
    iteration_limit: int = 10_000
    active_ratio: float = 2.0
    starts: int = 1
    seed: int = 0
    confidence: float | None = None
    subsolver_options: dict[str, Any] = field(default_factory=dict)
    rel_gap: float | None = None
    abs_gap: float | None = None

    @property
    def has_gaps(self) -> bool:
        return self.rel_gap is not None or self.abs_gap is not None

    def allows_gap(self, cost: float, bound: float) -> bool:
        """Solvers take a relative gap of the cost or of the bound, and this meets both."""
        allowed = max(self.abs_gap or 0.0, (self.rel_gap or 0.0) * min(abs(cost), abs(bound)))
        return 0 <= cost - bound <= allowed
