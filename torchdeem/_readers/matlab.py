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
_CONTAINERS = {
    "struct": "a MATLAB struct (--key {}/FIELD reads a field)",
    "cell": "a MATLAB cell (--key {} reads it, if it holds arrays of one shape)",
}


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
    contents = [each for each in _contents(path) if not each[0].startswith("__")]
    variables = {
        name: _variable(name, shape, kind) for name, shape, kind in contents if kind not in _TEXT
    }
    nested = [name for name, _, kind in contents if kind in _CONTAINERS]
    if options.key is not None:
        nested = [name for name in nested if name == re.split("[/.]", options.key.lstrip("/"))[0]]
    elif any(variable.is_tensor for variable in variables.values()):
        nested = []  # Whatever lies inside the others never stands in for a plain array.
    loaded = scipy.io.loadmat(str(path), variable_names=nested) if nested else {}
    arrays = {name: x for top in nested for name, x in _arrays_in(loaded[top], top)}
    inner = {name: Variable(x.shape) for name, x in arrays.items()}
    if options.key is None and any(variable.problem is None for variable in variables.values()):
        opened = {name.partition("/")[0] for name in inner if inner[name].is_tensor}
        variables = {name: v for name, v in variables.items() if name not in opened} | inner
    elif inner and (options.key in inner or options.key not in nested):
        variables = inner
    name, notes = choose_key(variables, options.key and options.key.replace(".", "/"))
    x = arrays[name] if name in arrays else scipy.io.loadmat(str(path), variable_names=[name])[name]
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


def _variable(name: str, shape: tuple[int, ...], kind: str) -> Variable:
    if kind.startswith(_NUMERIC):
        return Variable(shape)
    return Variable(problem=_CONTAINERS.get(kind, f"a MATLAB {kind}").format(name))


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
        kind = _class_of_node(node)
        if "MATLAB_sparse" in node.parent.attrs:
            if name.endswith("/data"):
                shape = _sparse_shape(node.parent)
                variables[name.removesuffix("/data")] = Variable(shape, found.problem, True)
            elif "data" not in node.parent:
                variables[name.rpartition("/")[0]] = Variable(problem="a sparse matrix of zeros")
        elif kind == "cell" and (items := _equal_items(node)):
            shape = tuple(size for size in items[0].shape[::-1] if size > 1)
            variables[name] = Variable((len(items), *shape), secondary=True)
        elif kind not in _TEXT and not node.attrs.get("MATLAB_empty"):
            kind = "complex array" if found.problem and kind.startswith(_NUMERIC) else kind
            variables[name] = _variable(name, found.shape[::-1], kind)
    name, notes = choose_key(variables, key)
    node = file[name]
    if _class_of_node(node) == "cell":
        x = np.stack([item[()].T.squeeze() for item in _equal_items(node)])
        return Samples(x, notes=notes)
    if "MATLAB_sparse" in node.attrs:
        from scipy.sparse import csc_array

        matrix = csc_array((node["data"][()], node["ir"][()], node["jc"][()]), _sparse_shape(node))
        matrix.check_format()
        return Samples(from_sparse(matrix), notes=notes)
    return Samples(values_of(node, Marks()).transpose(range(node.ndim)[::-1]), notes=notes)


def _class_of_node(node: Any) -> str:
    return np.asarray(node.attrs.get("MATLAB_class", "double")).astype(str).item()


def _equal_items(cell: Any) -> list[Any]:
    """Return the datasets that a cell refers to, if all are numeric and of one shape."""
    if cell.dtype.kind != "O":
        return []
    items = [cell.file[reference] for reference in np.ravel(cell[()])]
    for item in items:
        is_real = hasattr(item, "dtype") and item.dtype.kind in "biuf"
        is_numeric = _class_of_node(item).startswith(_NUMERIC) and "MATLAB_empty" not in item.attrs
        if not (is_real and is_numeric and item.shape == items[0].shape):
            return []
    return items


def _sparse_shape(group: Any) -> tuple[int, int]:
    return int(np.ravel(group.attrs["MATLAB_sparse"])[0]), len(group["jc"]) - 1
