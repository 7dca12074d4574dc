"""The options that the algorithms read, as plain data. plugins/config.py documents them."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Settings:
    method: str = "trust_region"
    iteration_limit: int = 10_000
    active_ratio: float = 2.0
    starts: int = 1
    seed: int = 0
    confidence: float | None = None
    subsolver_options: dict[str, Any] = field(default_factory=dict)

    cost_tolerance: float = 1e-7
    explore: bool = True

    proximal_weight: float = 0.01
    initial_penalty: float = 1.0
    max_penalty: float = 1e5
    descent_fraction: float = 0.01
    step_tolerance: float = 0.01
