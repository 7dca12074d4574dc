"""Names for the array types in annotations.

NumPy's stubs lose track of element types through most operations, so these only tell the reader.
"""

from typing import Any

from numpy.typing import NDArray

Floats = NDArray[Any]
Ints = NDArray[Any]
Bools = NDArray[Any]
