"""TIFF files that are more than a picture: stacks, further bands, and wide or signed values."""

import logging
import re
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from .._extras import require

_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_BITS, _DESCRIPTION, _ORIENTATION, _BANDS, _FORMAT = 258, 270, 274, 277, 339
_STACK_TAGS = {32997, 33628}  # SGI's and MetaMorph's depth of a stack that has a single page.
_STACK_DESCRIPTION = re.compile(r'\bimages=|"truncated"')  # ImageJ's and tifffile's.
_SIGNED_GREYS = {(16, 2), (32, 3)}  # (bits, format) that float32 holds exactly.


def exceeds_a_picture(file: Path) -> bool:
    """Tell whether a file is a TIFF of which Pillow would lose a page, a band or some bits."""
    with file.open("rb") as stream:
        if stream.read(4) not in _SIGNATURES:
            return False
    try:
        with _open(file) as image:
            return not _is_one_picture(image)
    except Exception:  # Pillow has many ways to refuse a layout. tifffile has the last word.
        return True


def read_tiff(file: Path) -> tuple[np.ndarray, bool]:
    """Return `(..., height, width, bands)` upright values, and whether smaller images were left.

    The values are the stored ones, but for unsigned 16 bits, which share the pictures' 0..255.
    """
    tifffile = require("tifffile", f"Reading every page and band of {file.name}")
    with tifffile.TiffFile(file) as tiff:
        if not tiff.series:
            raise ValueError("it holds no image")
        largest = max(tiff.series, key=lambda series: series.size)
        parts = [_values(s, file, tifffile) for s in tiff.series if s.shape == largest.shape]
        orientation = largest.keyframe.tags.valueof(_ORIENTATION, 1)
        x = parts[0] if len(parts) == 1 else np.stack(parts)
        return _upright(x, orientation), len(parts) < len(tiff.series)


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
        return bands <= len(image.getbands()) and bits <= (16 if bands == 1 else 8)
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
    x = x.reshape(*pages, page.imagelength, page.imagewidth, x.shape[-1])
    return x / np.float32(257) if x.dtype == np.uint16 else x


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
