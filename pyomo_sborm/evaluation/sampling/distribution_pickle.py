"""Pickles SciPy's distributions, some of which plain pickling alters or refuses."""

from __future__ import annotations

import io
import pickle
from typing import Any

import cloudpickle


class HoldsDistribution:
    """Pickles its `_distribution` with `pickled`."""

    _distribution: Any

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_distribution": pickled(self._distribution)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _distribution=pickle.loads(state["_distribution"]))


def pickled(holder: Any) -> bytes:
    """Bytes for `pickle.loads`, of a distribution or of something that holds distributions."""
    from scipy import stats

    class Pickler(cloudpickle.Pickler):  # some distributions hold local functions and classes
        def reducer_override(self, item: Any) -> Any:
            # Normal.__new__ without arguments, which pickle would call, makes a StandardNormal.
            if type(item) is stats.Normal:
                return _blank, (stats.Normal,), vars(item)
            return super().reducer_override(item)

    file = io.BytesIO()
    Pickler(file).dump(holder)
    return file.getvalue()


def _blank(kind: type) -> Any:
    return object.__new__(kind)
