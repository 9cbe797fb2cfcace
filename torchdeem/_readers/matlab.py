"""MATLAB files, with the axes in MATLAB's order."""

from pathlib import Path
from typing import Any

import numpy as np

from .hdf5 import open_hdf5, values_of, variables_in
from .keys import Variable, choose_key
from .lazy import from_sparse
from .records import ReadOptions, Samples

_NUMERIC = ("double", "single", "logical", "sparse", "int", "uint")  # Prefixes of class names.
_TEXT = ("char", "string")


def read_matlab(path: Path, options: ReadOptions) -> Samples:
    """Read one numeric variable."""
    import scipy.io
    import scipy.sparse

    try:
        major, _ = scipy.io.matlab.matfile_version(str(path))
    except ValueError as error:
        raise ValueError("it is damaged, or not a binary MATLAB file. Use save -v7.") from error
    if major == 2:
        return _read_version_73(path, options)
    variables = {
        name: _variable(shape, kind)
        for name, shape, kind in _contents(path)
        if kind not in _TEXT and not name.startswith("__")
    }
    name, notes = choose_key(variables, options.key)
    x = scipy.io.loadmat(str(path), variable_names=[name])[name]
    return Samples(from_sparse(x) if scipy.sparse.issparse(x) else x, notes=notes)


def _variable(shape: tuple[int, ...], kind: str) -> Variable:
    return Variable(shape) if kind.startswith(_NUMERIC) else Variable(problem=f"a MATLAB {kind}")


def _contents(path: Path) -> list[tuple[str, tuple[int, ...], str]]:
    """Return each variable's name, shape and class."""
    import scipy.io

    try:
        return scipy.io.whosmat(str(path))
    except TypeError:  # It fails on strings, tables and other objects, which have no shape.
        return [
            (name, x.shape, {"O": "cell", "V": "object", "U": "char"}.get(x.dtype.kind, "double"))
            for name, x in scipy.io.loadmat(str(path)).items()
            if hasattr(x, "dtype")
        ]


def _read_version_73(path: Path, options: ReadOptions) -> Samples:
    """Version 7.3 is HDF5 with the axes reversed, and with each class in an attribute."""
    file = open_hdf5(path, "Reading a MATLAB 7.3 file")
    variables = {}
    for name, found in variables_in(file, options.key).items():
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
    name, notes = choose_key(variables, options.key)
    node = file[name]
    if "MATLAB_sparse" in node.attrs:
        from scipy.sparse import csc_array

        matrix = csc_array((node["data"][()], node["ir"][()], node["jc"][()]), _sparse_shape(node))
        matrix.check_format()
        return Samples(from_sparse(matrix), notes=notes)
    return Samples(values_of(node).transpose(range(node.ndim)[::-1]), notes=notes)


def _sparse_shape(group: Any) -> tuple[int, int]:
    return int(np.ravel(group.attrs["MATLAB_sparse"])[0]), len(group["jc"]) - 1
