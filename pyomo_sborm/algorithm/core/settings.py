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
