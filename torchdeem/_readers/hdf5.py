"""HDF5 files."""

from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from .._data.sliced import fill_values
from .._extras import require
from .keys import Variable, choose_key
from .lazy import Array, LazyArray
from .records import ReadOptions, Samples

_CACHE_BYTES = 2**26  # A compressed chunk that the cache cannot hold is unpacked for every slice.


def read_hdf5(path: Path, options: ReadOptions) -> Samples:
    """Read one dataset, named by its path in the file."""
    file = open_hdf5(path, "Reading an HDF5 file")
    name, notes = choose_key(variables_in(file, options.key), options.key)
    return Samples(values_of(file[name], decode=not options.version_1), notes=notes)


def open_hdf5(path: Path, purpose: str) -> Any:
    """Open a file, which closes when the last of its datasets is dropped."""
    h5py = require("h5py", purpose)
    with suppress(ImportError):
        import hdf5plugin  # noqa: F401  Importing it registers Blosc, Zstandard and other filters.
    return h5py.File(path, "r", rdcc_nbytes=_CACHE_BYTES)


def variables_in(file: Any, key: str | None) -> dict[str, Variable]:
    """List each dataset once, under its own path if it has one, and also under `key`."""
    import h5py

    variables, seen = {}, set()
    waiting = deque([("/", False)])  # Paths, and whether a link leads there. Links wait longest.
    while waiting:
        name, linked = waiting.popleft()
        if (node := _follow(file, name)) is None:
            link = file.get(name, getlink=True)
            target = getattr(link, "filename", link.path)
            variables[name] = Variable(problem=f"a link to {target}, which is not there")
        elif node not in seen:
            seen.add(node)
            variables |= _describe(name, node, linked)
            for child in node if isinstance(node, h5py.Group) else ():
                below = f"{name}/{child}".lstrip("/")
                if isinstance(node.get(child, getlink=True), h5py.HardLink):
                    waiting.appendleft((below, linked))
                else:
                    waiting.append((below, True))
    if key:
        variables |= _describe(key.lstrip("/"), _follow(file, key), False)
    return dict(sorted(variables.items()))


def values_of(dataset: Any, decode: bool = False) -> Array:
    """Map a dataset into memory if it is stored in one plain piece; otherwise read it on demand.

    With `decode`, the attributes of the CF conventions mark missing values and unpack the rest.
    """
    import h5py

    if dataset.ndim == 0:
        return np.asarray(dataset[()])
    _check_sources(dataset)
    attributes = dataset.attrs if decode else {}
    fills = fill_values(attributes, dataset.dtype)
    scale = float(np.ravel(attributes.get("scale_factor", 1))[0])
    shift = float(np.ravel(attributes.get("add_offset", 0))[0])
    coded = bool(fills) or (scale, shift) != (1, 0)
    offset = dataset.id.get_offset() if dataset.id.get_storage_size() else None
    plain = dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype)
    if offset is not None and plain and not coded:
        return np.memmap(Path(dataset.file.filename), dataset.dtype, "r", offset, dataset.shape)
    dtype = np.result_type(dataset.dtype, np.float32) if coded else dataset.dtype

    def take(at: slice, axis: int) -> np.ndarray:
        try:
            stored = dataset[(*[slice(None)] * axis, at)]
        except OSError as error:
            raise ValueError(
                f"{dataset.name} in {dataset.file.filename} is damaged, or is compressed by a "
                f"filter that needs pip install hdf5plugin. ({error})"
            ) from error
        if not coded:
            return stored
        values = stored.astype(dtype)
        values[np.isin(stored, fills)] = np.nan
        return values * scale + shift

    return LazyArray(dataset.shape, dtype, take)


def _follow(file: Any, name: str) -> Any:
    try:
        return file[name]
    except (KeyError, RuntimeError):  # The second is for links that lead in a circle.
        return None


def _describe(name: str, node: Any, linked: bool) -> dict[str, Variable]:
    import h5py

    if isinstance(node, h5py.Group) and {"data", "indices", "indptr"} <= {*node}:
        return {name: Variable(problem="a sparse matrix in parts")}
    if not isinstance(node, h5py.Dataset) or not node.size or h5py.check_string_dtype(node.dtype):
        return {}
    if node.dtype.kind in "biuf":
        return {name: Variable(node.shape, secondary=linked)}
    kind = {"c": "complex", "V": "a table of records"}.get(node.dtype.kind)
    return {name: Variable(problem=kind or "ragged, or made of references")}


def _check_sources(dataset: Any) -> None:
    """Refuse a virtual dataset that lacks a file, whose part HDF5 would fill in without a word."""
    folder = Path(dataset.file.filename).parent
    for source in dataset.virtual_sources() if dataset.is_virtual else ():
        file = Path(source.file_name)  # A "%" makes it a pattern.
        places = (file, folder / file, folder / file.name)
        if "%" not in file.name and not any(place.exists() for place in places):
            raise ValueError(f"part of {dataset.name} lies in {file}. Copy that file to {folder}.")
