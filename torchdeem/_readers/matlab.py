"""MATLAB files, with the axes in MATLAB's order."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .hdf5 import open_hdf5, values_of, variables_in
from .keys import Variable, choose_key
from .lazy import from_sparse
from .marks import Marks
from .records import ReadOptions, Samples

_NUMERIC = ("double", "single", "logical", "sparse", "int", "uint")  # Prefixes of class names.
_TEXT = ("char", "string")
_STRUCT = "a MATLAB struct (--key NAME/FIELD reads a field)"
_CONTAINERS = (_STRUCT, "a MATLAB cell")


def read_matlab(path: Path, options: ReadOptions) -> Samples:
    """Read one numeric variable, or what `--key` names in a struct or cell, such as `EEG/data`."""
    import scipy.io
    import scipy.sparse

    try:
        major, _ = scipy.io.matlab.matfile_version(str(path))
    except ValueError as error:
        raise ValueError("it is damaged, or not a binary MATLAB file. Use save -v7.") from error
    if major == 2:
        return _read_version_73(path, options.key and options.key.replace(".", "/"))
    variables = {
        name: _variable(shape, kind)
        for name, shape, kind in _contents(path)
        if kind not in _TEXT and not name.startswith("__")
    }
    nested = [name for name, variable in variables.items() if variable.problem in _CONTAINERS]
    if options.key is not None:
        nested = [name for name in nested if name == re.split("[/.]", options.key.lstrip("/"))[0]]
    elif any(variable.problem is None for variable in variables.values()):
        nested = []  # Whatever lies inside the others never stands in for a plain array.
    loaded = scipy.io.loadmat(str(path), variable_names=nested) if nested else {}
    arrays = {name: x for top in nested for name, x in _arrays_in(loaded[top], top)}
    if arrays and (options.key in arrays or options.key not in nested):
        variables, key = {n: Variable(x.shape) for n, x in arrays.items()}, options.key
        name, notes = choose_key(variables, key and key.replace(".", "/"))
        x = arrays[name]
    else:
        name, notes = choose_key(variables, options.key)
        x = scipy.io.loadmat(str(path), variable_names=[name])[name]
    return Samples(from_sparse(x) if scipy.sparse.issparse(x) else x, notes=notes)


def _arrays_in(value: Any, name: str) -> Iterator[tuple[str, Any]]:
    """Yield each numeric array with its path. Equal arrays in cells are stacked, one a sample."""
    if value.dtype.names:
        for field in value.dtype.names:
            yield from _arrays_in(value[field], f"{name}/{field}")
    elif value.dtype.kind == "O":
        items = list(value.ravel(order="F"))
        if len(items) == 1 and hasattr(items[0], "dtype"):
            yield from _arrays_in(items[0], name)
        elif all(map(_is_numeric, items)) and len({item.shape for item in items}) == 1:
            yield name, np.stack([item.squeeze() for item in items])
    elif value.dtype.kind in "biuf":
        yield name, value


def _is_numeric(item: object) -> bool:
    return isinstance(item, np.ndarray) and item.dtype.kind in "biuf"


def _variable(shape: tuple[int, ...], kind: str) -> Variable:
    if kind.startswith(_NUMERIC):
        return Variable(shape)
    return Variable(problem=_STRUCT if kind == "struct" else f"a MATLAB {kind}")


def _contents(path: Path) -> list[tuple[str, tuple[int, ...], str]]:
    """Return each variable's name, shape and class."""
    import scipy.io

    try:
        return scipy.io.whosmat(str(path))
    except TypeError:  # It fails on strings, tables and other objects, which have no shape.
        return [
            (name, x.shape, _class_of(x))
            for name, x in scipy.io.loadmat(str(path)).items()
            if hasattr(x, "dtype")
        ]


def _class_of(x: Any) -> str:
    if x.dtype.names:
        return "struct" if type(x) is np.ndarray else "object"
    return {"O": "cell", "U": "char"}.get(x.dtype.kind, "double")


def _read_version_73(path: Path, key: str | None) -> Samples:
    """Version 7.3 is HDF5 with the axes reversed, and with each class in an attribute."""
    file = open_hdf5(path, "Reading a MATLAB 7.3 file")
    variables = {}
    for name, found in variables_in(file, key).items():
        if name.startswith("#"):
            continue
        node = file[name]
        kind = np.asarray(node.attrs.get("MATLAB_class", "double")).astype(str).item()
        if "MATLAB_sparse" in node.parent.attrs:
            if name.endswith("/data"):
                shape = _sparse_shape(node.parent)
                variables[name.removesuffix("/data")] = Variable(shape, found.problem, True)
            elif "data" not in node.parent:
                variables[name.rpartition("/")[0]] = Variable(problem="a sparse matrix of zeros")
        elif kind not in _TEXT and not node.attrs.get("MATLAB_empty"):
            is_complex = found.problem and kind.startswith(_NUMERIC)
            variables[name] = _variable(found.shape[::-1], "complex array" if is_complex else kind)
    name, notes = choose_key(variables, key)
    node = file[name]
    if "MATLAB_sparse" in node.attrs:
        from scipy.sparse import csc_array

        matrix = csc_array((node["data"][()], node["ir"][()], node["jc"][()]), _sparse_shape(node))
        matrix.check_format()
        return Samples(from_sparse(matrix), notes=notes)
    return Samples(values_of(node, Marks()).transpose(range(node.ndim)[::-1]), notes=notes)


def _sparse_shape(group: Any) -> tuple[int, int]:
    return int(np.ravel(group.attrs["MATLAB_sparse"])[0]), len(group["jc"]) - 1
