"""Refuses work that cannot fit in memory, before any of it is done."""

from __future__ import annotations

import sys
from contextlib import suppress
from pathlib import Path

import psutil

from pyomo_sborm.errors import ModelingError

# Less than this is not worth asking the system about.
_ALWAYS_AVAILABLE = 64 << 20
# A container's limit, under control groups of version 2 and of version 1.
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require_memory(needed_bytes: float, subject: str, remedy: str) -> None:
    """Raise "<subject> needs about 8 TB of memory, and 20 GB is available. <remedy>" if that is so."""
    if needed_bytes > _ALWAYS_AVAILABLE and needed_bytes > (available := available_memory()):
        raise ModelingError(
            f"{subject} needs about {_in_units(needed_bytes)} of memory, and {_in_units(available)} is "
            f"available. {remedy}"
        )


def available_memory() -> int:
    """The bytes that this process can still take, within a container's limit and `ulimit -v`."""
    used = psutil.Process().memory_info()
    room = [psutil.virtual_memory().available + psutil.swap_memory().free]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # no such file, or "max"
            room.append(int(Path(path).read_text()) - (used.rss - getattr(used, "shared", 0)))
    if sys.platform == "linux":
        limit, _ = psutil.Process().rlimit(psutil.RLIMIT_AS)
        if limit != psutil.RLIM_INFINITY:
            room.append(limit - used.vms)
    return max(0, min(room))


def _in_units(size: float) -> str:
    for unit in ("MB", "GB", "TB", "PB"):
        if size < 999.5e6 or unit == "PB":
            break
        size /= 1000
    return f"{size / 1e6:.3g} {unit}"
