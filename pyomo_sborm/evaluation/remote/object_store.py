"""The solve's side of placing: pickles work with large objects left out, and supplies those on request."""

from __future__ import annotations

import io
import os
import pickle
import shutil
import tempfile
import time
from collections.abc import Sequence
from typing import Any

import cloudpickle

from pyomo_sborm.errors import ModelingError
from pyomo_sborm.evaluation.black_box import Signature
from pyomo_sborm.evaluation.programs.box_call import Box
from pyomo_sborm.evaluation.remote.messages import MARKER, Description, Missing, Piece, Recipe, Work
from pyomo_sborm.evaluation.remote.placed_samples import read_piece
from pyomo_sborm.evaluation.sampling.distribution_pickle import pickled
from pyomo_sborm.evaluation.sampling.mapped import MappedFile
from pyomo_sborm.evaluation.sampling.samples import Samples
from pyomo_sborm.evaluation.system import SystemFunction

# Samples with more data than this go to other machines in pieces, each to the worker that reads it.
_MOST_BYTES_SENT_WHOLE = 1 << 20
_ALIGNMENT = 64


class ObjectStore:
    """Workers that see the temporary `folder` fetch objects from it, and map data without a copy."""

    def __init__(self) -> None:
        self.folder = tempfile.mkdtemp(prefix="sborm-")
        self._write(MARKER, [])
        self._objects: list[Any] = []
        self._keys: dict[int, int] = {}
        self._samples: dict[int, _PickledSamples] = {}
        self._filed: set[int] = set()

    def key_of(self, item: Any) -> int:
        """From now on, work only refers to the item."""
        if id(item) not in self._keys:
            self._keys[id(item)] = len(self._objects)
            self._objects.append(item)
        return self._keys[id(item)]

    def pack(self, work: Work) -> tuple[bytes, list[int]]:
        """The pickle of the work, and the keys of the objects that it refers to."""
        store, keys, file = self, set(), io.BytesIO()

        class Pickler(cloudpickle.Pickler):
            def persistent_id(self, item: Any) -> int | Description | None:
                if id(item) not in store._keys and not isinstance(item, (Samples, SystemFunction, Box)):
                    return None
                keys.add(key := store.key_of(item))
                return store._pickled_samples(key).description if isinstance(item, Samples) else key

        Pickler(file).dump(work)
        return file.getvalue(), sorted(keys)

    def supply(self, missing: Missing, may_file: bool) -> dict[int | Piece, Any]:
        """Put what is missing in the folder, or else return it, to be enclosed in the call."""
        enclosed: dict[int | Piece, Any] = {}
        for name in missing.wanted:
            if isinstance(name, Piece):
                enclosed[name] = read_piece(self._objects[name.key], name)
            elif not (may_file and missing.sees_folder and self._file(name)):
                enclosed[name] = self._pickle(name)
        return enclosed

    def is_in_memory(self, piece: Piece) -> bool:
        return self._objects[piece.key].in_memory

    def close(self) -> None:
        # Windows keeps a mapped file until the workers, who see the marker go, have let go of it.
        for _ in range(20):
            shutil.rmtree(self.folder, ignore_errors=True)
            if not os.path.exists(self.folder):
                return
            time.sleep(0.05)

    def _pickled_samples(self, key: int) -> _PickledSamples:
        if key not in self._samples:
            self._samples[key] = _PickledSamples(key, self._objects[key])
        return self._samples[key]

    def _pickle(self, key: int) -> bytes:
        if key in self._samples:
            return pickle.dumps((self._samples[key].whole(), False))
        item = self._objects[key]
        if kept := [signature.name for signature in _signatures(item) if signature.ledger is not None]:
            raise ModelingError(
                f"Black box '{kept[0]}' has a record=, which searches on several workers cannot share. Leave "
                "out starts= or executor=, or give the box a budget=."
            )
        try:
            return pickled((item, isinstance(item, SystemFunction) and item.hoisted is not None))
        except (pickle.PicklingError, TypeError, AttributeError, RuntimeError) as error:
            if not (names := " or ".join(f"'{signature.name}'" for signature in _signatures(item))):
                raise
            raise ModelingError(
                f"Black box {names} cannot be sent to the executor's workers: {error}. Create what cannot be "
                "pickled inside the function, or use a ThreadPoolExecutor."
            ) from error

    def _file(self, key: int) -> bool:
        """False if the folder has no room."""
        if key in self._filed:
            return True
        try:
            if key in self._samples:
                samples = self._samples[key]
                spans = self._write(f"{key}.data", samples.arrays)
                self._write(str(key), [pickle.dumps((Recipe(samples.stream, [], spans), False))])
            else:
                self._write(str(key), [self._pickle(key)])
        except OSError:
            return False
        self._filed.add(key)
        return True

    def _write(self, name: str, parts: Sequence[bytes | memoryview]) -> list[tuple[int, int]]:
        """The file appears only when it is complete."""
        path, spans = os.path.join(self.folder, name), []
        with open(f"{path}.part", "wb") as file:
            try:
                for part in parts:
                    file.write(bytes(-file.tell() % _ALIGNMENT))
                    spans.append((file.tell(), len(part)))
                    file.write(part)
            except OSError:
                file.truncate(0)
                raise
        os.replace(file.name, path)
        return spans


def _signatures(item: Any) -> list[Signature]:
    if isinstance(item, SystemFunction):
        return [box.signature for box in item.program.boxes]
    return [item.signature] if isinstance(item, Box) else [item] * isinstance(item, Signature)


class _PickledSamples:
    """A pickle that leaves the arrays where they are."""

    def __init__(self, key: int, samples: Samples) -> None:
        self.arrays: list[memoryview] = []
        file, mapped = io.BytesIO(), []

        class Pickler(cloudpickle.Pickler):
            def persistent_id(self, item: Any) -> None:
                if isinstance(item, MappedFile):
                    mapped.append(item)

        Pickler(file, 5, self._keep_in_stream).dump(samples)
        self.stream = file.getvalue()
        self.description = Description(
            key,
            samples.size,
            samples.width,
            samples.block,
            samples.self_normalized,
            samples.independent,
            samples.in_memory,
            samples.weights(0, 1) is not None,
            bool(mapped),
        )

    def whole(self) -> Recipe | None:
        """None if the samples hold too much data."""
        if sum(map(len, self.arrays)) > _MOST_BYTES_SENT_WHOLE:
            return None
        return Recipe(self.stream, [bytes(array) for array in self.arrays], [])

    def _keep_in_stream(self, buffer: pickle.PickleBuffer) -> bool:
        if is_large := len(buffer.raw()) >= _ALIGNMENT**2:
            self.arrays.append(buffer.raw())
        return not is_large
