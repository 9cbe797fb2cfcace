"""TIFF files that are more than a picture: stacks, further bands, and wide or signed values."""

import logging
import math
import re
import warnings
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from .._data.sliced import fill_values
from .._extras import require
from .records import MapFormat, Samples

_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_BITS, _DESCRIPTION, _ORIENTATION, _BANDS, _FORMAT = 258, 270, 274, 277, 339
_NODATA = 42113  # GDAL's mark for missing pixels.
_GEO_TAGS = {33550, 33922, 34264, 34735, 34736, 34737}
_STACK_TAGS = {32997, 33628}  # SGI's and MetaMorph's depth of a stack that has a single page.
_STACK_DESCRIPTION = re.compile(r'\bimages=|"truncated"')  # ImageJ's and tifffile's.
_SIGNED_GREYS = {(16, 2), (32, 3)}  # (bits, format) that float32 holds exactly.


def exceeds_a_picture(file: Path, nodata: bool) -> bool:
    """Tell whether a file is a TIFF of which Pillow would lose a page, a band or some bits.

    With `nodata`, a mark for missing pixels counts too, unless the values are colours by number.
    """
    if not _is_tiff(file):
        return False
    try:
        with _open(file) as image:
            marked = nodata and _NODATA in image.tag_v2 and image.mode not in ("1", "P")
            return marked or not _is_one_picture(image)
    except Exception:  # Pillow has many ways to refuse a layout. tifffile has the last word.
        return True


def read_tiff(file: Path, nodata: bool = True) -> tuple[np.ndarray, bool, str]:
    """Return `(..., height, width, bands)` upright values, whether smaller images were left, and
    the stored type. With `nodata`, the pixels that a GeoTIFF marks as missing are NaN.
    """
    tifffile = require("tifffile", f"Reading every page and band of {file.name}")
    with tifffile.TiffFile(file) as tiff:
        if not tiff.series:
            raise ValueError("it holds no image")
        largest = max(tiff.series, key=lambda series: series.size)
        parts = [_values(s, file, tifffile) for s in tiff.series if s.shape == largest.shape]
        orientation = largest.keyframe.tags.valueof(_ORIENTATION, 1)
        x = parts[0] if len(parts) == 1 else np.stack(parts)
        stored, mark = x.dtype.name, largest.keyframe.tags.valueof(_NODATA)
        x = _without(x, mark) if nodata and mark is not None else x
        return _upright(x, orientation), len(parts) < len(tiff.series), stored


def geotiff_maps(file: Path) -> MapFormat | None:
    """Return how to write maps at the place on Earth of a file, if it has one."""
    if not _is_tiff(file) or find_spec("tifffile") is None:
        return None
    import tifffile

    with tifffile.TiffFile(file) as tiff:
        tags = tiff.pages.first.tags
        place = [(t.code, t.dtype, t.count, t.value, True) for t in tags if t.code in _GEO_TAGS]
        if not place or tags.valueof(_ORIENTATION, 1) != 1 or len(tiff.series[0].pages) > 1:
            return None

    def save(maps: np.ndarray, samples: Samples, path: Path) -> None:
        """A GIS shows bands and not pages, so the bands of each map follow one another."""
        stack = maps.reshape(-1, *samples.x.shape[1:3], math.prod(samples.x.shape[3:]))
        bands = np.moveaxis(stack, -1, 1).reshape(-1, *stack.shape[1:3])
        layout = "separate" if len(bands) > 1 else None
        tifffile.imwrite(
            path, bands, photometric="minisblack", planarconfig=layout, extratags=place
        )

    return MapFormat(".tif", save)


def _is_tiff(file: Path) -> bool:
    with file.open("rb") as stream:
        return stream.read(4) in _SIGNATURES


def _without(x: np.ndarray, mark: str) -> np.ndarray:
    fills = fill_values({"_FillValue": mark.replace(",", ".")}, x.dtype)
    missing = np.isin(x, fills)
    if x.dtype.kind == "f" and mark.strip().startswith(("-3.40282", "-1.79769")):
        missing |= x == np.finfo(x.dtype).min  # The lowest float, written with too few digits.
    return np.where(missing, np.float32("nan"), x) if missing.any() else x


def _open(file: Path) -> Any:
    """Try Pillow, without the line that it logs for each file of many bands."""
    from PIL import Image

    log = logging.getLogger("PIL.TiffImagePlugin")
    before, log.disabled = log.disabled, True
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Corrupt EXIF")  # So it calls a big-endian BigTIFF.
            return Image.open(file, formats=["TIFF"])
    finally:
        log.disabled = before


def _is_exact(image: Any) -> bool:
    """Tell whether Pillow gives every band and bit of the current page."""
    tags = image.tag_v2
    bits, kind, bands = tags.get(_BITS, (1,))[0], tags.get(_FORMAT, (1,))[0], tags.get(_BANDS, 1)
    if kind == 1:  # Unsigned
        padded = image.mode == "RGBX"  # Older Pillow keeps a fourth band that it drops later.
        return bands <= len(image.getbands()) - padded and bits <= (16 if bands == 1 else 8)
    swapped = tags.prefix == b"MM" and image.info["compression"] != "raw"  # It swaps those twice.
    return bands == 1 and (bits, kind) in _SIGNED_GREYS and not swapped


def _is_one_picture(image: Any) -> bool:
    tags, area = image.tag_v2, image.width * image.height
    stacked = _STACK_TAGS & {*tags} or _STACK_DESCRIPTION.search(str(tags.get(_DESCRIPTION)))
    if stacked or not _is_exact(image):
        return False
    for page in range(1, image.n_frames):  # Smaller pages are previews.
        image.seek(page)
        if image.width * image.height >= area:
            return False
    return True


def _values(series: Any, file: Path, tifffile: Any) -> np.ndarray:
    page = series.keyframe
    if (
        page.compression in tifffile.TIFF.DECOMPRESSORS
        and page.predictor in tifffile.TIFF.UNPREDICTORS
    ):
        x = series.asarray()
    else:
        x = _unpack_with_pillow(series, file)
    if x.dtype.kind not in "biuf":
        raise ValueError(f"it holds values of type {x.dtype}, but real numbers are needed")
    axes = series.axes
    x = np.moveaxis(x, axes.index("S"), -1) if "S" in axes else x[..., None]
    sizes = zip(axes, series.shape, strict=True)
    pages = [size for axis, size in sizes if axis not in "YXS" and size > 1]
    return x.reshape(*pages, page.imagelength, page.imagewidth, x.shape[-1])


def _unpack_with_pillow(series: Any, file: Path) -> np.ndarray:
    """Decompress pages without imagecodecs, which is large, where Pillow loses nothing of them."""
    key, pages = series.keyframe, []
    with suppress(OSError, SyntaxError, TypeError), _open(file) as image:
        for page in series.pages:
            image.seek(page.index)
            if _is_exact(image) and (x := np.asarray(image)).shape == key.shape:
                pages.append(x)
    as_stored = key.photometric in (1, 2, 3) and key.tags.valueof(_ORIENTATION, 1) == 1
    if len(pages) < len(series.pages) or not as_stored:
        require("imagecodecs", f"Decompressing {file.name}")
        return series.asarray()
    return np.stack(pages).astype(key.dtype).reshape(series.shape)


def _upright(x: np.ndarray, orientation: int) -> np.ndarray:
    """Undo one of the eight orientations that TIFF and EXIF number."""
    x = x.swapaxes(-3, -2) if 5 <= orientation <= 8 else x
    x = x[..., ::-1, :] if orientation in (2, 3, 6, 7) else x
    return x[..., ::-1, :, :] if orientation in (3, 4, 7, 8) else x
