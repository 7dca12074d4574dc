"""The variables of a MATLAB file as arrays, with a struct's fields named `struct.field`."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_sborm.io.formats.file_kind import damage_reported, import_reader

#: An array, or the description of something that is not one.
Variable = np.ndarray | str

_NUMERIC_CLASSES = {"double", "single", "logical"} | {
    f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)
}
_OBJECT = "a MATLAB object such as a table or string (convert it with table2struct, double or cellstr)"
_CELLS = "a cell array that is not all text or all scalars (convert it with cell2mat)"
_SPARSE = "a sparse matrix (convert it with full)"


def read_matlab(path: Path) -> dict[str, Variable]:
    with path.open("rb") as file:
        is_hdf5 = file.read(8) == b"MATLAB 7"
    with damage_reported("MATLAB file"):
        stored = _load_hdf5(path) if is_hdf5 else _load_classic(path)
    variables: dict[str, Variable] = {}
    pending = list(reversed(stored.items()))
    while pending:
        name, value = pending.pop()
        if isinstance(value, dict):
            pending += [(f"{name}.{field}", item) for field, item in reversed(value.items())]
        else:
            # MATLAB has no vectors, only matrices of one row or column.
            is_vector = isinstance(value, np.ndarray) and value.ndim > 1 and value.size in value.shape
            variables[name] = value.ravel() if is_vector else value
    return variables


def _joined(items: list[Any]) -> Variable:
    """One vector from the cells of a cell array, or from one field of a struct array."""
    if not all(isinstance(item, np.ndarray) and item.size == 1 for item in items):
        return _CELLS
    if len({item.dtype.kind == "U" for item in items}) > 1:
        return _CELLS
    return np.array([item.item() for item in items])


def _load_classic(path: Path) -> dict[str, Any]:
    from scipy.io import loadmat

    with path.open("rb") as file, warnings.catch_warnings():
        # SciPy names every object "None", and warns when there are two.
        warnings.filterwarnings("ignore", "Duplicate variable name")
        stored = loadmat(file)
    return {name: _from_classic(value) for name, value in stored.items() if not name.startswith("__")}


def _from_classic(value: Any) -> Any:
    from scipy.io.matlab import MatlabFunction, MatlabObject, MatlabOpaque

    if isinstance(value, (MatlabFunction, MatlabObject, MatlabOpaque)):
        return _OBJECT
    if not isinstance(value, np.ndarray):
        return _SPARSE
    if value.dtype.names and value.size == 1:
        return {field: _from_classic(value[field].item()) for field in value.dtype.names}
    if value.dtype.names:
        return {field: _from_classic(value[field]) for field in value.dtype.names}
    if value.dtype == object:
        return _shaped(_joined([_from_classic(item) for item in value.flat]), value.shape)
    if value.dtype.kind == "U":
        return np.char.rstrip(value)
    # MATLAB stores doubles that are whole in the smallest integer type that holds them.
    return value.astype(float) if value.dtype.kind in "iu" and value.itemsize < 8 else value


def _shaped(value: Variable, shape: tuple[int, ...]) -> Variable:
    return value if isinstance(value, str) else value.reshape(shape)


def _load_hdf5(path: Path) -> dict[str, Any]:
    h5py = import_reader("h5py", "MATLAB v7.3 files")
    with h5py.File(path, "r") as file:
        return {name: _from_hdf5(file[name]) for name in file if not name.startswith("#")}


def _from_hdf5(node: Any) -> Any:
    matlab_class = np.asarray(node.attrs.get("MATLAB_class", "")).astype(str).item()
    if "MATLAB_sparse" in node.attrs:
        return _SPARSE
    if node.attrs.get("MATLAB_empty"):
        return np.empty(0)
    if matlab_class == "struct":
        fields = [b"".join(letters).decode() for letters in node.attrs.get("MATLAB_fields", [])]
        return {field: _from_hdf5(node[field]) for field in fields or node}
    if matlab_class not in {*_NUMERIC_CLASSES, "char", "cell", ""} or not hasattr(node, "dtype"):
        return _OBJECT
    # MATLAB writes column by column, so HDF5 sees the axes reversed.
    value = node[()].T
    if value.dtype == object:
        return _shaped(_joined([_from_hdf5(node.file[reference]) for reference in value.flat]), value.shape)
    if matlab_class == "char":
        return np.array([row.astype("<u2").tobytes().decode("utf-16-le").rstrip() for row in value])
    return value["real"] + 1j * value["imag"] if value.dtype.names else value
