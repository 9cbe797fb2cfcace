"""HDF5 files, among them netCDF-4."""

from collections import deque
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .._extras import require
from . import netcdf
from .axes import Axes, Axis
from .folders import has_suffix, starts_with
from .header import Header
from .keys import Variable, choose_key
from .lazy import Array, LazyArray
from .marks import Marks, all_marks, basic_marks, text_of
from .records import ReadOptions, Samples

_HDF4 = b"\x0e\x03\x13\x01"
_CACHE_BYTES = 2**26  # A compressed chunk that the cache cannot hold is unpacked for every slice.


def read_hdf5(path: Path, options: ReadOptions) -> Samples:
    """Read one dataset, named by its path in the file."""
    if netcdf.is_classic(path):
        return netcdf.read_classic(path, options)
    if starts_with(path, _HDF4):
        raise ValueError("it is HDF4, which is not read. Convert it with h4toh5 first.")
    file = open_hdf5(path, "Reading HDF5 or netCDF-4")
    variables = variables_in(file, options.key)
    is_netcdf = has_suffix(path, netcdf.SUFFIXES) or "_NCProperties" in file.attrs
    if is_netcdf:
        helpers = netcdf.helper_names([file[n].attrs for n, v in variables.items() if v.shape])
        variables |= {n: replace(variables[n], secondary=True) for n in helpers & {*variables}}
    name, notes = choose_key(variables, options.key)
    dataset = file[name]
    if options.version > 2:
        marks = all_marks(dataset.attrs, dataset.dtype, is_netcdf)
    else:
        marks = Marks() if options.version == 1 else basic_marks(dataset.attrs, dataset.dtype)
    x, axes = values_of(dataset, marks), _axes(dataset)
    if axes is None and options.version > 3:
        axes = _labelled_axes(dataset)
    notes += netcdf.doubtful_bytes(x) if is_netcdf else []
    maps = netcdf.MAPS if is_netcdf and axes else None
    quantity = netcdf.quantity_of(name, dataset.attrs) if is_netcdf else None
    header = Header(axes, quantity=quantity, units=netcdf.units_of(dataset.attrs))
    return Samples(x, notes=notes, header=header, maps=maps)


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


def values_of(dataset: Any, marks: Marks) -> Array:
    """Map a dataset into memory if it is stored in one plain piece; otherwise read it on demand."""
    import h5py

    if dataset.ndim == 0:
        return np.asarray(dataset[()])
    _check_sources(dataset)
    offset = dataset.id.get_offset() if dataset.id.get_storage_size() else None
    plain = dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype)
    if offset is not None and plain and marks.are_absent:
        return np.memmap(Path(dataset.file.filename), dataset.dtype, "r", offset, dataset.shape)

    def take(at: slice, axis: int) -> np.ndarray:
        try:
            stored = dataset[(*[slice(None)] * axis, at)]
        except OSError as error:
            raise ValueError(
                f"{dataset.name} in {dataset.file.filename} is damaged, or is compressed by a "
                f"filter that needs pip install hdf5plugin. ({error})"
            ) from error
        return marks.decode(stored)

    return LazyArray(dataset.shape, marks.decode(np.zeros(1, dataset.dtype)).dtype, take)


def _axes(dataset: Any) -> Axes | None:
    """Return the dimension scales, which are netCDF's coordinates."""
    axes = []
    try:
        for dimension, size in zip(dataset.dims, dataset.shape, strict=True):
            scale = dimension[0]
            name = scale.name.rpartition("/")[2]
            bare = "not a netCDF variable" in text_of(scale.attrs.get("NAME", ""))
            known = not bare and scale.shape == (size,)
            axes.append(netcdf.coordinate(name, scale[()], scale.attrs) if known else Axis(name))
    except (RuntimeError, IndexError, KeyError, OSError):  # An axis has no scale, or has lost it.
        return None
    return tuple(axes) or None


def _labelled_axes(dataset: Any) -> Axes | None:
    """Return the axes of a dataset that names all of them, but has no scales."""
    names = [text_of(name) for name in dataset.attrs.get("DIMENSION_LABELS", ())]
    return tuple(map(Axis, names)) if len(names) == dataset.ndim > 0 and all(names) else None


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
