"""Holds BLAS to one thread while anyone asks for it: its rounding depends on its thread count.

Ctrl-C may come between any two lines, so each step can be repeated, and what to undo is noted first.
"""

from __future__ import annotations

import threading
import weakref

import numpy as np  # noqa: F401  # loads the BLAS that is to be found
from threadpoolctl import ThreadpoolController

_libraries = ThreadpoolController().select(user_api="blas").lib_controllers
# The garbage collector may release a hold while this thread has the lock.
_lock = threading.RLock()
_holds: set[object] = set()
_usual_threads: list[int] = []


class OneBlasThread:
    """A hold, until it is closed. One that an interrupt leaves open ends when it is collected."""

    def __init__(self) -> None:
        self._token = object()
        self._fallback = weakref.finalize(self, _release, self._token)
        try:
            _hold(self._token)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        try:
            _release(self._token)
        except BaseException:
            _release(self._token)
            raise
        self._fallback.detach()


def _hold(token: object) -> None:
    with _lock:
        _holds.add(token)
        if not _usual_threads:
            _usual_threads[:] = [library.get_num_threads() for library in _libraries]
        for library in _libraries:
            if library.get_num_threads() != 1:
                library.set_num_threads(1)


def _release(token: object) -> None:
    with _lock:
        _holds.discard(token)
        if not _holds:
            for library, threads in zip(_libraries, list(_usual_threads)):
                library.set_num_threads(threads)
            _usual_threads.clear()
