"""Names for the array types in annotations, and the union of positions.

NumPy's stubs lose track of element types through most operations, so these only tell the reader.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[Any]
Ints = NDArray[Any]
Bools = NDArray[Any]


def union(first: Ints, second: Ints) -> Ints:
    """Of positions in one array, in order. `np.union1d` hashes them, which is far slower on a long tail."""
    is_member = np.zeros(max(first.max(initial=-1), second.max(initial=-1)) + 1, bool)
    is_member[first] = is_member[second] = True
    return np.flatnonzero(is_member)
