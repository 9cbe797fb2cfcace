"""MATLAB files, with the axes in MATLAB's order."""

from pathlib import Path

from .hdf5 import numeric_datasets, values_of
from .keys import choose_key
from .records import ReadOptions, Samples

_NUMERIC = ("double", "single", "logical", "sparse", "int", "uint")  # Prefixes of class names.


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
    variables = scipy.io.whosmat(str(path))
    shapes = {name: shape for name, shape, kind in variables if kind.startswith(_NUMERIC)}
    if not shapes and variables:
        raise ValueError("it holds no numeric variable. Save the array outside a struct or cell.")
    name = choose_key(shapes, options.key)
    x = scipy.io.loadmat(str(path), variable_names=[name])[name]
    return Samples(x.toarray() if scipy.sparse.issparse(x) else x)


def _read_version_73(path: Path, options: ReadOptions) -> Samples:
    """Version 7.3 is HDF5 with the axes reversed."""
    with numeric_datasets(path, "Reading a MATLAB 7.3 file") as datasets:
        shapes = {
            name: dataset.shape[::-1]
            for name, dataset in datasets.items()
            if not name.startswith("#") and dataset.attrs.get("MATLAB_class") != b"char"
        }
        return Samples(values_of(datasets[choose_key(shapes, options.key)], path).T)
