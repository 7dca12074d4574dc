"""The worker's side: answers calls, and keeps what a solve has placed until that solve ends."""

from __future__ import annotations

import io
import mmap
import os
import pickle
import threading
import time
import traceback
from collections import deque
from contextlib import closing
from typing import Any

import cloudpickle

from pyomo_sborm.errors import SbormError
from pyomo_sborm.evaluation.blas import OneBlasThread
from pyomo_sborm.evaluation.remote.messages import MARKER, Call, Description, Failure, Missing, Recipe
from pyomo_sborm.evaluation.remote.placed_samples import Absent, PieceCache, PlacedSamples
from pyomo_sborm.evaluation.runner import spreading

_SECONDS_BETWEEN_LOOKS = 0.1
# A worker on another machine may never hear that a solve has ended.
_LONGEST_IDLE_SECONDS = 300.0

_lock = threading.Lock()
_stores: dict[str, _Store] = {}
_ended: deque[str] = deque(maxlen=100)


def answer(call: Call) -> Any:
    """The pickled result of the call, or else `Missing` or `Failure`."""
    with _lock:
        if call.folder in _ended:
            return Missing([], False)
        if call.folder not in _stores:
            _stores[call.folder] = _Store(call.folder)
        store = _stores[call.folder]
        store.calls += 1
    try:
        work = store.unpack(call)
        with closing(OneBlasThread()), spreading(None):
            return cloudpickle.dumps(work(store.ended.is_set))
    except Absent as absent:
        return Missing(absent.wanted, store.sees_folder)
    except Exception as error:
        return Failure(cloudpickle.dumps(_portable(error)), traceback.format_exc())
    finally:
        with _lock:
            store.calls -= 1
            store.last_used = time.monotonic()


def release(folder: str) -> None:
    """Drop all that the solve with this folder has placed here, and tell its running work to stop."""
    with _lock:
        if folder not in _ended:
            _ended.append(folder)
        if (store := _stores.pop(folder, None)) is not None:
            store.ended.set()


def _portable(error: Exception) -> Exception:
    try:
        pickle.loads(cloudpickle.dumps(error))
    except Exception:
        return SbormError(f"A worker raised {type(error).__name__}: {error}")
    return error


class _Store:
    def __init__(self, folder: str) -> None:
        self._folder = folder
        self._objects: dict[int, Any] = {}
        self._cache = PieceCache()
        self._loading = threading.Lock()
        self.sees_folder = self._holds(MARKER)
        self.ended = threading.Event()
        self.calls = 0
        self.last_used = time.monotonic()
        threading.Thread(target=self._watch, name="sborm-store", daemon=True).start()

    def unpack(self, call: Call) -> Any:
        with self._loading:
            for key in call.keys:
                if key not in self._objects and (key in call.enclosed or self._holds(str(key))):
                    self._objects[key] = self._load(key, call.enclosed.get(key))
        if absent := [key for key in call.keys if key not in self._objects]:
            raise Absent(absent)
        objects, cache = self._objects, self._cache
        samples: dict[int, PlacedSamples] = {}

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, name: int | Description) -> Any:
                if isinstance(name, int):
                    return objects[name]
                if name.key not in samples:
                    samples[name.key] = PlacedSamples(name, objects[name.key], cache, call)
                return samples[name.key]

        return Unpickler(io.BytesIO(call.work)).load()

    def _load(self, key: int, pickled: bytes | None) -> Any:
        path = os.path.join(self._folder, str(key))
        if pickled is None:
            with open(path, "rb") as file:
                pickled = file.read()
        try:
            item, hoists = pickle.loads(pickled)
            if isinstance(item, Recipe):
                return pickle.loads(item.stream, buffers=item.arrays or _mapped(f"{path}.data", item.spans))
        except Exception as error:
            raise SbormError(
                f"A worker cannot load the model: {type(error).__name__}: {error}. Give the workers the same "
                "Python and packages as this process, and the modules that define any black boxes."
            ) from error
        if hoists:
            item.hoisted = {}
        return item

    def _holds(self, name: str) -> bool:
        return os.path.exists(os.path.join(self._folder, name))

    def _watch(self) -> None:
        while not self.ended.wait(_SECONDS_BETWEEN_LOOKS):
            if self.sees_folder and not self._holds(MARKER):
                release(self._folder)
            with _lock:
                if not self.calls and time.monotonic() - self.last_used > _LONGEST_IDLE_SECONDS:
                    _stores.pop(self._folder, None)
                    return


def _mapped(path: str, spans: list[tuple[int, int]]) -> list[memoryview]:
    if not spans:
        return []
    with open(path, "rb") as file:
        content = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
    return [content[offset : offset + length] for offset, length in spans]
