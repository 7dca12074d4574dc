"""Guards the state that Pyomo keeps for the whole process."""

from __future__ import annotations

import gc
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyomo.core.base import Var

_lock = threading.RLock()


@contextmanager
def calling_pyomo() -> Iterator[None]:
    """For clones and calls of Pyomo solvers, one thread at a time.

    Both use stacks that all threads share: of temporary files, captured output, log handlers and pauses of
    the garbage collector.
    """
    with _keeping_ctrl_c(), _lock:
        yield


@contextmanager
def pausing_collection() -> Iterator[None]:
    """While many lasting objects are made, the garbage collector would walk the whole model again and
    again."""
    if not gc.isenabled():  # whoever paused it will resume it
        yield
        return
    try:
        gc.disable()
        yield
    finally:
        gc.enable()


@contextmanager
def _keeping_ctrl_c() -> Iterator[None]:
    """In places Pyomo swallows a KeyboardInterrupt, or turns it into another error."""
    handler = signal.getsignal(signal.SIGINT)
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return
    raised: list[BaseException] = []

    def noting(number: int, frame: Any) -> None:
        try:
            handler(number, frame)
        except BaseException as interrupt:
            raised.append(interrupt)
            raise

    try:
        signal.signal(signal.SIGINT, noting)
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if raised:
            raise raised[0] from None


@contextmanager
def keeping_variables_fresh(model: Any) -> Iterator[None]:
    """Loading a solution into any model, even a master problem, makes the variables of all others stale."""
    fresh = [variable for variable in model.component_data_objects(Var) if not variable.stale]
    try:
        yield
    finally:
        for variable in fresh:
            variable.stale = False
