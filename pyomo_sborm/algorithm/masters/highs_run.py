"""Runs HiGHS."""

from __future__ import annotations

from typing import Any


def run(highs: Any, is_integer: bool) -> None:
    highs.run()
