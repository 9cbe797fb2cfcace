"""Classic netCDF, and maps for netCDF of any version. Version 4 is HDF5, and is read as that."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._extras import require
from .axes import Axis
from .folders import starts_with
from .header import Header
from .keys import Variable, choose_key
from .lazy import Array, LazyArray, chunks
from .marks import all_marks, text_of
from .records import MapFormat, ReadOptions, Samples

SUFFIXES = (".nc", ".nc4", ".nc3", ".cdf", ".netcdf")
_DESCRIPTIONS = ("units", "standard_name", "long_name", "axis", "positive", "calendar")


def is_classic(path: Path) -> bool:
    return starts_with(path, b"CDF")


def read_classic(path: Path, options: ReadOptions) -> Samples:
    """Read one variable on demand, decoded exactly as it would be in a netCDF-4 file."""
    file = require("netCDF4", "Reading classic netCDF").Dataset(path)
    file.set_auto_maskandscale(False)
    numeric = {name: v for name, v in file.variables.items() if v.dtype.kind in "iuf"}
    helpers = helper_names([v.__dict__ for v in numeric.values()])
    variables = {name: Variable(v.shape, secondary=name in helpers) for name, v in numeric.items()}
    name, notes = choose_key(variables, options.key)
    chosen = numeric[name]
    marks = all_marks(chosen.__dict__, chosen.dtype, netcdf=True)
    x = LazyArray(
        chosen.shape,
        marks.decode(np.zeros(1, chosen.dtype)).dtype,
        lambda at, axis: marks.decode(file[name][(*[slice(None)] * axis, at)]),
    )
    axes = tuple(
        coordinate(d, file[d][:], file[d].__dict__) if d in file.variables else Axis(d)
        for d in chosen.dimensions
    )
    notes += doubtful_bytes(x)
    header = Header(
        axes, quantity=quantity_of(name, chosen.__dict__), units=units_of(chosen.__dict__)
    )
    return Samples(x, notes=notes, header=header, maps=MAPS)


def quantity_of(name: str, attributes: Mapping[str, Any]) -> str | None:
    """Return what a variable measures. Only one with units is named after that for certain."""
    return name.rpartition("/")[2] if units_of(attributes) else None


def units_of(attributes: Mapping[str, Any]) -> str | None:
    return text_of(attributes.get("units", attributes.get("unit", ""))).strip() or None


def doubtful_bytes(x: Array) -> list[str]:
    """Return a note if bytes hold the value that netCDF also writes for a missing one."""
    fill = {"i1": -127, "u1": 255}.get(x.dtype.str[1:])
    if fill is None or x.ndim < 2 or 0 in x.shape or not (next(chunks(x))[1] == fill).any():
        return []
    return [f"Took {fill} as a value. If it marks missing ones, set the attribute _FillValue."]


def helper_names(attributes: list[Mapping[str, Any]]) -> set[str]:
    """Return the variables that only place others, such as `lat_bnds`."""
    roles = ("bounds", "climatology", "coordinates")
    return {name for each in attributes for r in roles for name in text_of(each.get(r, "")).split()}


def coordinate(name: str, stored: np.ndarray, attributes: Mapping[str, Any]) -> Axis:
    if stored.dtype.kind not in "iuf":  # The classic format spells a text as a row of letters.
        return Axis(name, [text_of(label) for label in stored])
    if stored.ndim != 1:
        return Axis(name)
    values = all_marks(attributes, stored.dtype, netcdf=False).decode(stored)
    described = {key: text_of(attributes[key]) for key in _DESCRIPTIONS if key in attributes}
    # Times are counted from an origin, and differ between files by design.
    is_time = " since " in described.get("units", "")
    return Axis(name, None if is_time or np.isnan(values).any() else values.tolist(), described)


def _save(maps: np.ndarray, samples: Samples, path: Path) -> None:
    """Write the classic format, which every netCDF tool opens and which needs no extra."""
    from scipy.io import netcdf_file

    axes = samples.axes or ()
    axes = axes if maps.ndim == len(axes) else (Axis("map"), *axes)
    with netcdf_file(path, "w", version=2) as file:
        names: list[str] = []
        for axis, size in zip(axes, maps.shape, strict=True):
            name = axis.name.encode().decode("latin1")  # SciPy writes Latin-1, netCDF reads UTF-8.
            names.append(f"{name or 'dim'}_{len(names)}" if name in ("", *names) else name)
            file.createDimension(names[-1], size)
            if axis.labels is not None and not isinstance(axis.labels[0], str):
                variable = file.createVariable(names[-1], "d", names[-1:])
                variable[:] = axis.labels
                for key, text in axis.attributes.items():
                    setattr(variable, key, text.encode())
        file.createVariable("values", maps.dtype, names)[:] = maps


MAPS = MapFormat(".nc", _save)
