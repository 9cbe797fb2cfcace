"""What Pillow can read of a TIFF without loss. A plain picture needs no other library."""

import logging
import re
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..._extras import require

ORIENTATION = 274
NODATA, GDAL_METADATA = 42113, 42112  # GDAL's mark for missing pixels, and its scales and names.
_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_BITS, _DESCRIPTION, _BANDS, _FORMAT = 258, 270, 277, 339
_STACK_TAGS = {32997, 33628}  # SGI's and MetaMorph's depth of a stack that has a single page.
_STACK_DESCRIPTION = re.compile(r'\bimages=|"truncated"')  # ImageJ's and tifffile's.
_MEANING = re.compile(r'<(\w+:)?OME\b|\bcf=0\b|role="(scale|offset|description|unittype)"')
_SIGNED_GREYS = {(16, 2), (32, 3)}  # (bits, format) that float32 holds exactly.


def exceeds_a_picture(file: Path, version: int) -> bool:
    """Tell whether a file is a TIFF of which Pillow would lose a page, a band or some bits.

    Marks for missing pixels, scales and names count too, unless the values are colours by number.
    """
    if not is_tiff(file):
        return False
    try:
        with _open(file) as image:
            tags = image.tag_v2
            is_marked = version > 2 and NODATA in tags
            text = f"{tags.get(_DESCRIPTION)} {tags.get(GDAL_METADATA)}"
            is_described = version > 3 and _MEANING.search(text) is not None
            if (is_marked or is_described) and image.mode not in ("1", "P"):
                return True
            return not _is_one_picture(image)
    except Exception:  # Pillow has many ways to refuse a layout. tifffile has the last word.
        return True


def is_tiff(file: Path) -> bool:
    with file.open("rb") as stream:
        return stream.read(4) in _SIGNATURES


def unpack_with_pillow(series: Any, file: Path) -> np.ndarray:
    """Decompress pages without imagecodecs, which is large, where Pillow loses nothing of them."""
    key, pages = series.keyframe, []
    with suppress(OSError, SyntaxError, TypeError), _open(file) as image:
        for page in series.pages:
            image.seek(page.index)
            if _is_exact(image) and (x := np.asarray(image)).shape == key.shape:
                pages.append(x)
    as_stored = key.photometric in (1, 2, 3) and key.tags.valueof(ORIENTATION, 1) == 1
    if len(pages) < len(series.pages) or not as_stored:
        require("imagecodecs", f"Decompressing {file.name}")
        return series.asarray()
    return np.stack(pages).astype(key.dtype).reshape(series.shape)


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
