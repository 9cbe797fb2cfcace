"""Decode stored values by their attributes, as netCDF and the CF conventions define them.

The netCDF library would do this, but an HDF5 file must go on opening with h5py alone.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._data.sliced import fill_values

_DEFAULT_FILLS = {  # What netCDF writes where nothing was written. A byte has no spare value.
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}


@dataclass(frozen=True)
class Marks:
    """The default leaves values as they are stored."""

    fills: tuple[Any, ...] = ()  # As stored.
    meant: np.dtype | None = None  # The integer type of the other sign, if that is what is meant.
    limits: tuple[Any, Any] = (-np.inf, np.inf)  # Of the valid values, while they are packed.
    unpacked_limits: tuple[Any, Any] = (-np.inf, np.inf)
    scale: float = 1
    shift: float = 0

    @property
    def are_absent(self) -> bool:
        return not self.fills and self.meant is None and self == Marks()

    def decode(self, stored: np.ndarray) -> np.ndarray:
        if self.are_absent:
            return stored
        packed = stored if self.meant is None else stored.astype(self.meant)
        values = packed.astype(np.result_type(packed.dtype, np.float32))
        values = values * self.scale + self.shift
        for checked, (low, high) in ((packed, self.limits), (values, self.unpacked_limits)):
            values[(checked < low) | (checked > high)] = np.nan
        values[np.isin(stored, self.fills)] = np.nan
        return values


def basic_marks(attributes: Mapping[str, Any], dtype: np.dtype) -> Marks:
    """Return the marks for missing values and the packing."""
    scale = float(np.ravel(attributes.get("scale_factor", 1))[0])
    shift = float(np.ravel(attributes.get("add_offset", 0))[0])
    return Marks(tuple(fill_values(attributes, dtype)), scale=scale, shift=shift)


def all_marks(attributes: Mapping[str, Any], dtype: np.dtype, netcdf: bool) -> Marks:
    """Add `_Unsigned`, the valid range and, in a netCDF file, the default fill value."""
    marks = basic_marks(attributes, dtype)
    unsigned = text_of(attributes.get("_Unsigned", "")).lower()
    if kind := {("i", "true"): "u", ("u", "false"): "i"}.get((dtype.kind, unsigned)):
        meant = np.dtype(f"{kind}{dtype.itemsize}")
        fills = (*marks.fills, *(fill.astype(dtype) for fill in fill_values(attributes, meant)))
        marks = replace(marks, meant=meant, fills=fills)
    elif netcdf and "_FillValue" not in attributes and dtype.str[1:] in _DEFAULT_FILLS:
        marks = replace(marks, fills=(*marks.fills, np.array(_DEFAULT_FILLS[dtype.str[1:]], dtype)))

    given = np.ravel(attributes.get("valid_range", []))
    ends = [np.ravel(attributes.get(name, [])) for name in ("valid_min", "valid_max")]
    ends = [given[:1], given[1:]] if len(given) == 2 else ends
    limits, unpacked = [-np.inf, np.inf], [-np.inf, np.inf]
    for side, end in enumerate(ends):
        if end.size != 1 or end.dtype.kind not in "iuf":
            continue
        if dtype.kind == "f":
            with np.errstate(over="ignore"):
                limits[side] = end.astype(dtype)[0]
        elif end.dtype.kind == "f" and (marks.scale, marks.shift) != (1, 0):
            # Against the conventions, many archives give the range in the unpacked units.
            unpacked[side] = end[0] + (side - 0.5) * abs(marks.scale)
        elif marks.meant is not None and end.dtype.kind != "f" and end.itemsize == dtype.itemsize:
            limits[side] = end.astype(marks.meant)[0]
        else:
            limits[side] = end[0]
    return replace(marks, limits=(limits[0], limits[1]), unpacked_limits=(unpacked[0], unpacked[1]))


def text_of(attribute: Any) -> str:
    return "".join(
        v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in np.ravel(attribute)
    )
