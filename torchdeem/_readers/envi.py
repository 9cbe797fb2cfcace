"""ENVI, through Spectral Python: a cube of (y, x, band) or a spectral library, beside its .hdr."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from .._extras import require
from .axes import Axis, numbered
from .folders import has_suffix, starts_with
from .header import Header
from .lazy import Array, LazyArray
from .marks import basic_marks
from .records import MapFormat, ReadOptions, Samples
from .units import in_length

_DATA_SUFFIXES = ("", ".img", ".dat", ".raw", ".bin", ".bil", ".bip", ".bsq", ".sli", ".hyspex")
_PLACE_FIELDS = ("map info", "projection info", "coordinate system string", "geo points")
_INTERLEAVES = {"bsq": "byx", "bil": "ybx", "bip": "yxb"}  # The order of the axes as stored.


def header_of(file: Path) -> Path | None:
    """Return the ENVI header that `file` is or has. Analyze has the same suffixes."""
    if has_suffix(file, (".hdr",)):
        candidates = [file]
    elif file.suffix.lower() in _DATA_SUFFIXES:
        names = (file.stem, file.name)
        candidates = [file.with_name(name + end) for name in names for end in (".hdr", ".HDR")]
    else:
        return None
    return next((header for header in candidates if starts_with(header, b"ENVI")), None)


def is_envi(file: Path) -> bool:
    return header_of(file) is not None


def data_of(file: Path) -> Path | None:
    """Return the file with the values, given that file or its header."""
    if not has_suffix(file, (".hdr",)):
        return file
    ends = [spell(end) for end in _DATA_SUFFIXES for spell in (str.lower, str.upper)]
    return next(filter(Path.is_file, (file.with_name(file.stem + end) for end in ends)), None)


def read_envi(path: Path, options: ReadOptions) -> Samples:
    """Read the bands that are not marked as bad, with the header's scales applied."""
    fields, stored = _open(path)
    is_library = "spectral library" in fields.get("file type", "").lower()
    if is_library:  # Its lines are spectra, and its samples are their bands.
        stored = stored.swapaxes(1, 2)
    elif not options.whole and (options.sample_axis, options.model_shape) == (None, None):
        height, width, count = stored.shape
        raise ValueError(
            f"it is one ENVI image, of {height} x {width} pixels and {count} bands, but fit needs "
            "many samples. Pass a folder of cubes, or cluster its lines with --sample-axis 0."
        )
    good = np.flatnonzero(_per_band(fields, "bbl", 1, stored.shape[2]))
    notes = []
    if bad := stored.shape[2] - len(good):
        notes.append(f"Left out the bands that the header marks as bad, {bad} in all.")
    x, bands = _decoded(stored, fields, good), _bands(fields, good, stored.shape[2])
    if is_library:
        names = fields.get("spectra names", ())
        ids = names if len(names) == len(x) else None
        return Samples(x[:][:, 0], ids, notes, header=Header((Axis("spectra"), bands)))
    maps = _label_maps(fields) if options.is_image else None
    return Samples(x, notes=notes, header=Header((Axis("y"), Axis("x"), bands)), maps=maps)


def _label_maps(fields: dict[str, Any]) -> MapFormat:
    """Return how to write one band at the place on Earth of a cube with these header `fields`."""

    def save_values(values: np.ndarray, samples: Samples, path: Path) -> None:
        values.astype(values.dtype.newbyteorder("<")).tofile(path)

    def save_header(values: np.ndarray, samples: Samples, path: Path) -> None:
        layout = {"lines": values.shape[0], "samples": values.shape[1], "bands": 1}
        storage = {"interleave": "bsq", "byte order": 0, "header offset": 0}
        kind = {"data type": 4 if values.dtype.kind == "f" else 3}
        place = {name: fields[name] for name in _PLACE_FIELDS if name in fields}
        envi = require("spectral.io.envi", "Writing ENVI")
        envi.write_envi_header(str(path), layout | storage | kind | place)

    return MapFormat(".img", save_values, MapFormat(".hdr", save_header))


def _open(path: Path) -> tuple[dict[str, Any], np.ndarray]:
    """Return the header's fields, and the values as a memory map of (y, x, band)."""
    envi = require("spectral.io.envi", "Reading ENVI")
    header, data = header_of(path), data_of(path)
    if data is None:
        raise ValueError(
            f"it is an ENVI header, but {path.stem}.img is not beside it. Copy it there."
        )
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Parameters with non-lowercase names")
            fields = {"byte order": "0", **envi.read_envi_header(str(header))}
        envi.check_compatibility(fields)
    except (UnicodeError, envi.FileNotAnEnviHeader) as error:
        raise ValueError(f"the ENVI header {header} is not in UTF-8. Save it so.") from error
    layout, order = envi.gen_params(fields), _INTERLEAVES[fields["interleave"].lower()]
    sizes = {"y": layout.nrows, "x": layout.ncols, "b": layout.nbands}
    shape, dtype = tuple(sizes[axis] for axis in order), np.dtype(layout.dtype)
    if dtype.kind == "c" or fields.get("file compression", "0") != "0":
        raise ValueError("its ENVI values are complex or compressed. Save them as plain numbers.")
    if data.stat().st_size < layout.offset + math.prod(shape) * dtype.itemsize:
        raise ValueError(f"{data.name} is shorter than its ENVI header says. Copy it again.")
    stored = np.memmap(data, dtype, "r", layout.offset, shape)
    return fields, stored.transpose([order.index(axis) for axis in "yxb"])


def _decoded(stored: np.ndarray, fields: dict[str, Any], good: np.ndarray) -> Array:
    """Return the `good` bands, scaled and with NaN where they are missing, as they are read."""
    count, divisor = stored.shape[2], float(fields.get("reflectance scale factor", 1)) or 1
    gains = _per_band(fields, "data gain values", 1, count) / divisor
    offsets = _per_band(fields, "data offset values", 0, count) / divisor
    ignored = {"_FillValue": fields["data ignore value"]} if "data ignore value" in fields else {}
    marks = basic_marks(ignored, stored.dtype)
    if marks.are_absent and len(good) == count and (gains == 1).all() and not offsets.any():
        return stored
    dtype = np.result_type(stored.dtype, np.float32)

    def take(at: slice, axis: int) -> np.ndarray:
        rows, columns, bands = (at if axis == each else slice(None) for each in range(3))
        chosen = good[bands]
        values = marks.decode(stored[rows, columns][..., chosen])
        return values * gains[chosen].astype(dtype) + offsets[chosen].astype(dtype)

    return LazyArray((*stored.shape[:2], len(good)), dtype, take)


def _bands(fields: dict[str, Any], good: np.ndarray, count: int) -> Axis:
    """Label the bands by their wavelengths, in nanometres where the unit is known, or by name."""
    if "wavelength" in fields:
        lengths = _per_band(fields, "wavelength", 0, count)[good]
        size = in_length(1, fields.get("wavelength units", ""), "nm")
        return Axis("band", (lengths * (size or 1)).tolist(), {"units": "nm"} if size else {})
    names = numbered(fields.get("band names", ()))
    return Axis("band", [names[band] for band in good] if len(names) == count else None)


def _per_band(fields: dict[str, Any], name: str, default: float, count: int) -> np.ndarray:
    listed = np.ravel(fields.get(name, default)).tolist()
    values = np.array([value for value in listed if value != ""], float)  # A comma may end it.
    if len(values) not in (1, count):
        raise ValueError(
            f"its ENVI header lists {len(values)} values for '{name}', but has {count} bands. "
            "Correct or remove that field."
        )
    return np.broadcast_to(values, count)
