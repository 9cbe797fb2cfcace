"""GeoTIFF: the pixels that it marks as missing, and maps at its place on Earth."""

import math
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from ..._data.sliced import fill_values
from ..records import MapFormat, Samples
from .plain import ORIENTATION, is_tiff

_GEO_TAGS = {33550, 33922, 34264, 34735, 34736, 34737}


def geotiff_maps(file: Path) -> MapFormat | None:
    """Return how to write maps at the place on Earth of a file, if it has one."""
    if not is_tiff(file) or find_spec("tifffile") is None:
        return None
    import tifffile

    with tifffile.TiffFile(file) as tiff:
        tags = tiff.pages.first.tags
        place = [(t.code, t.dtype, t.count, t.value, True) for t in tags if t.code in _GEO_TAGS]
        if not place or tags.valueof(ORIENTATION, 1) != 1 or len(tiff.series[0].pages) > 1:
            return None

    def save(maps: np.ndarray, samples: Samples, path: Path) -> None:
        """A GIS shows bands and not pages, so the bands of each map follow one another."""
        stack = maps.reshape(-1, *samples.x.shape[1:3], math.prod(samples.x.shape[3:]))
        bands = np.moveaxis(stack, -1, 1).reshape(-1, *stack.shape[1:3])
        layout = "separate" if len(bands) > 1 else None
        bands = bands[0] if maps.ndim == 2 else bands
        tifffile.imwrite(
            path, bands, photometric="minisblack", planarconfig=layout, extratags=place
        )

    return MapFormat(".tif", save)


def without_nodata(x: np.ndarray, mark: str) -> np.ndarray:
    """Return `x` with NaN where it holds the value that `mark` spells."""
    fills = fill_values({"_FillValue": mark.replace(",", ".")}, x.dtype)
    missing = np.isin(x, fills)
    if x.dtype.kind == "f" and mark.strip().startswith(("-3.40282", "-1.79769")):
        missing |= x == np.finfo(x.dtype).min  # The lowest float, written with too few digits.
    return np.where(missing, np.float32("nan"), x) if missing.any() else x
