"""Zarr stores, as plain arrays or as xarray, OME-Zarr and AnnData write them."""

import base64
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .._extras import require
from . import annotated, netcdf
from .axes import Axes, Axis, numbered, spaced
from .header import Header
from .keys import Variable, choose_key
from .lazy import LazyArray
from .marks import all_marks
from .records import ReadOptions, Samples
from .units import in_length

SUFFIXES = (".zarr", ".zarr.zip")
_OME_NAMES = {"t": "time", "c": "channel"}


def read_zarr(path: Path, options: ReadOptions) -> Samples:
    """Read one array chunk by chunk, named by its path in the store."""
    zarr = require("zarr", "Reading Zarr")
    store = zarr.storage.ZipStore(path, mode="r") if path.is_file() else path.absolute()
    root = zarr.open(store, mode="r")
    nodes = dict(_nodes_in(root, ""))
    arrays = {name: node for name, node in nodes.items() if hasattr(node, "shape")}
    if any(map(_is_pickled, arrays.values())):
        raise ValueError(
            "it holds pickled Python objects, which are never loaded because they can run code. "
            "Save it with numbers and text alone."
        )
    if root.attrs.get("encoding-type") == "anndata":
        data = require("anndata", "Reading AnnData").read_zarr(store)
        return annotated.samples_of(data, options)

    levels = _ome_levels(nodes)
    helpers = netcdf.helper_names([array.attrs for array in arrays.values()])
    variables = {}
    for name, array in arrays.items():
        is_reduced = name in levels and levels[name][1] > 0
        if array.dtype.kind == "c":
            variables[name] = Variable(problem="complex")
        elif array.dtype.kind in "biuf" and (options.key or not is_reduced):
            is_helper = name in helpers or "labels" in name.split("/")[:-1]
            variables[name] = Variable(array.shape, secondary=is_helper)
    name, notes = choose_key(variables, options.key)
    if name in levels:
        samples = _squeezed(arrays[name], _ome_axes(*levels[name], arrays[name].shape))
    else:
        samples = _read_array(name, arrays)
    return replace(samples, notes=notes)


def _read_array(name: str, arrays: Mapping[str, Any]) -> Samples:
    """Read an array by netCDF's conventions, with the coordinates that lie beside it."""
    array = arrays[name]
    described = _attributes(array)
    marks = all_marks(described, array.dtype, netcdf=False)
    x = LazyArray(
        array.shape,
        marks.decode(np.zeros(1, array.dtype)).dtype,
        lambda at, axis: marks.decode(array[(*[slice(None)] * axis, at)]),
    )
    folder = name[: name.rfind("/") + 1]
    axes = tuple(_coordinate(each, arrays.get(folder + each)) for each in _dimensions(array))
    quantity, units = netcdf.quantity_of(name, described), netcdf.units_of(described)
    header = Header(axes or None, quantity=quantity, units=units)
    return Samples(x, header=header, maps=netcdf.MAPS if axes else None)


def _nodes_in(node: Any, name: str) -> Iterator[tuple[str, Any]]:
    """Yield every group and array with its path."""
    yield name, node
    children = {} if hasattr(node, "shape") else dict([*node.arrays(), *node.groups()])
    for child in sorted(children):
        yield from _nodes_in(children[child], f"{name}/{child}".lstrip("/"))


def _is_pickled(array: Any) -> bool:
    compressors = array.compressors if hasattr(array, "compressors") else array.compressor
    return "pickle" in repr((array.filters, compressors)).lower()


def _dimensions(array: Any) -> list[str]:
    """Return the names of the axes. Version 3 has a field for them, and xarray an attribute."""
    names = getattr(getattr(array, "metadata", None), "dimension_names", None)
    return [name or "" for name in names or array.attrs.get("_ARRAY_DIMENSIONS", ())]


def _attributes(array: Any) -> dict[str, Any]:
    """Return the attributes as netCDF would have them. xarray stores `_FillValue` otherwise."""
    attributes = {key: value for key, value in array.attrs.items() if value is not None}
    if isinstance(attributes.get("_FillValue"), str) and attributes["_FillValue"].endswith("="):
        attributes["_FillValue"] = np.frombuffer(base64.b64decode(attributes["_FillValue"]), "<f8")
    elif "_ARRAY_DIMENSIONS" in attributes and array.fill_value is not None:
        attributes.setdefault("_FillValue", array.fill_value)
    return attributes


def _coordinate(name: str, array: Any) -> Axis:
    if array is None or array.ndim != 1:
        return Axis(name)
    values = array[:] if array.dtype.kind in "iuf" else np.array(array[:].tolist())
    return netcdf.coordinate(name, values, _attributes(array))


def _ome_levels(nodes: Mapping[str, Any]) -> dict[str, tuple[Mapping[str, Any], int]]:
    """Return, by its path, each resolution's OME metadata and its rank. The full one is 0."""
    levels: dict[str, tuple[Mapping[str, Any], int]] = {}
    for name, node in nodes.items():
        attributes = {**node.attrs, **node.attrs.get("ome", {})}
        for image in attributes.get("multiscales", ())[:1]:
            for rank, level in enumerate(image["datasets"]):
                levels[f"{name}/{level['path']}".lstrip("/")] = attributes, rank
    return levels


def _ome_axes(attributes: Mapping[str, Any], level: int, shape: tuple[int, ...]) -> Axes:
    """Return the axes of one resolution of an OME-Zarr image, with its channels' names."""
    image = attributes["multiscales"][0]
    changes = image["datasets"][level].get("coordinateTransformations", ())
    steps = next((each["scale"] for each in changes if "scale" in each), [0] * len(shape))
    channels = [each.get("label") for each in attributes.get("omero", {}).get("channels", ())]
    axes = []
    for axis, step, size in zip(image.get("axes", "tczyx"), steps, shape, strict=True):
        fields = {"name": axis} if isinstance(axis, str) else axis  # Early versions list names.
        name = _OME_NAMES.get(fields["name"], fields["name"])
        found = spaced(name, in_length(step, fields.get("unit", ""), "µm"), "µm")
        if name == "channel" and len(channels) == size and all(channels):
            found = replace(found, labels=numbered(channels))
        axes.append(found)
    return tuple(axes)


def _squeezed(array: Any, axes: Axes) -> Samples:
    """Drop the axes of size 1, with which OME-Zarr pads an image to five."""
    kept = [index for index, size in enumerate(array.shape) if size > 1]

    def take(at: slice, axis: int) -> np.ndarray:
        index: list[slice | int] = [slice(None) if i in kept else 0 for i in range(array.ndim)]
        index[kept[axis]] = at
        return array[tuple(index)]

    x = LazyArray(tuple(array.shape[index] for index in kept), array.dtype, take)
    return Samples(x, header=Header(tuple(axes[index] for index in kept)))
