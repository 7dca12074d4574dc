"""Guards the state that Pyomo keeps for the whole process."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyomo.core.base import Var

#: Held to clone a model or to call a Pyomo solver. Both use stacks that all threads share: of temporary
#: files, captured output, log handlers and pauses of the garbage collector.
pyomo_lock = threading.RLock()


@contextmanager
def keeping_variables_fresh(model: Any) -> Iterator[None]:
    """Loading a solution into any model, even a master problem, makes the variables of all others stale."""
    fresh = [variable for variable in model.component_data_objects(Var) if not variable.stale]
    try:
        yield
    finally:
        for variable in fresh:
            variable.stale = False
