"""HDF5 files."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .._extras import require
from .keys import choose_key
from .records import ReadOptions, Samples


def read_hdf5(path: Path, options: ReadOptions) -> Samples:
    """Read one dataset, named by its path in the file."""
    with numeric_datasets(path, "Reading an HDF5 file") as datasets:
        shapes = {name: dataset.shape for name, dataset in datasets.items()}
        return Samples(values_of(datasets[choose_key(shapes, options.key)], path))


@contextmanager
def numeric_datasets(path: Path, purpose: str) -> Iterator[dict[str, Any]]:
    """Open the file and yield its datasets of real numbers, by path."""
    h5py = require("h5py", purpose)
    datasets = {}

    def collect(name: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset) and node.dtype.kind in "biuf" and node.shape is not None:
            datasets[name] = node

    with h5py.File(path, "r") as file:
        file.visititems(collect)
        yield datasets


def values_of(dataset: Any, path: Path) -> np.ndarray:
    """Map a dataset into memory if it is stored in one plain piece; otherwise load it."""
    offset = dataset.id.get_offset() if dataset.id.get_storage_size() else None
    plain = dataset.id.get_type() == require("h5py", "HDF5").h5t.py_create(dataset.dtype)
    if offset is None or not plain or dataset.ndim == 0:
        return np.asarray(dataset[()])
    return np.memmap(path, dataset.dtype, "r", offset, dataset.shape)
