"""Read the image in a TIFF file, which may consist of several series and span several files."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..._extras import require
from ..agreement import Agreement
from ..axes import Axis
from ..header import Header
from ..records import Samples
from ..wording import dimensions
from .geo import without_nodata
from .metadata import calibrated, headers_of, letters_of, notes_on
from .plain import NODATA, ORIENTATION, unpack_with_pillow


class MissingPlanes(ValueError):
    """A file is sound, but others that hold planes of its image are not there."""


def read_tiff(file: Path, version: int) -> tuple[Samples, set[Path]]:
    """Return the upright `(..., height, width, bands)` image, and all files that hold a part."""
    tifffile = require("tifffile", f"Reading every page and band of {file.name}")
    with tifffile.TiffFile(file) as tiff:
        if not tiff.series:
            raise ValueError("it holds no image")
        headers = headers_of(tiff) if version > 3 else [Header()] * len(tiff.series)
        found = [*zip(tiff.series, headers, strict=True)]
        sources = {file.resolve()}
        if version > 3 and tiff.is_ome:  # Each file of a plate describes all of its images.
            found = [pair for pair in found if sources & _files_of(pair[0])] or found
        largest = max((series for series, _ in found), key=lambda series: series.size)
        parts = [pair for pair in found if _belongs_with(pair[0], largest, version)]
        notes = notes_on(tiff) if version > 3 else []
        if len(parts) < len(found):
            left = len(found) - len(parts)
            notes.append(f"Only the largest image was read, and {left} series left out.")
        if version > 3 and tiff.is_ome:
            sources = sources.union(*(_complete(series) for series, _ in parts))
        image = _joined([_read_series(*pair, file, version) for pair in parts], version)
    return replace(image, notes=[*notes, *image.notes]), sources


def _files_of(series: Any) -> set[Path]:
    return {Path(page.parent.filehandle.path).resolve() for page in series if page is not None}


def _complete(series: Any) -> set[Path]:
    """Return the files of a series. One that lacks pages is refused: tifffile would give zeros."""
    if lacking := sum(page is None for page in series):
        raise MissingPlanes(
            f"its OME image lacks {lacking} of {len(series)} planes, which lie in files that are "
            "not beside it. Copy those there, under the names that they were saved with."
        )
    return _files_of(series)


def _belongs_with(series: Any, largest: Any, version: int) -> bool:
    """Tell whether a series is like the largest, or is a shorter run of the same frames."""
    if series.shape == largest.shape:
        return True
    is_movie = version > 3 and largest.axes[0] in "TQI"  # Time, or an axis without a meaning.
    is_run = series.shape[1:] == largest.shape[1:] and series.axes[0] in "TQI"
    return is_movie and (is_run or series.shape == largest.shape[1:])


def _read_series(series: Any, header: Header, file: Path, version: int) -> Samples:
    x, tags = _values(series, file, version), series.keyframe.tags
    kind = x.dtype.name
    if version > 2 and NODATA in tags:
        x = without_nodata(x, tags.valueof(NODATA))
    if version > 3 and (scaled := calibrated(x, series.parent)) is not x:
        x, kind = scaled, scaled.dtype.name
    orientation, axes = tags.valueof(ORIENTATION, 1), header.axes
    if axes and 5 <= orientation <= 8:  # The rows become columns.
        axes = (*axes[:-3], replace(axes[-2], name="y"), replace(axes[-3], name="x"), axes[-1])
    return Samples(_upright(x, orientation), header=replace(header, axes=axes, pixel_types=(kind,)))


def _joined(parts: list[Samples], version: int) -> Samples:
    """Stack series of one shape along a new axis, and join runs of frames along their first."""
    if len(parts) == 1:
        return parts[0]
    longest = max(parts, key=lambda part: part.x.ndim)
    are_alike = len({part.x.shape for part in parts}) == 1
    ndim = longest.x.ndim if are_alike else longest.x.ndim - 1
    agreement, runs = Agreement(Header()), []
    for number, part in enumerate(parts, 1):
        header = replace(part.header, axes=part.axes and part.axes[-ndim:])
        run = part.x[:].reshape(-1, *part.x.shape[-ndim:])
        runs.append(agreement.admit(f"series {number}", run, header))
    x, notes = np.concatenate(runs), agreement.notes
    if not are_alike:
        notes.insert(0, f"Joined {len(parts)} series to one of {len(x)} frames.")
    elif ndim > 3 and version > 3:
        pages = dimensions(x.shape[1:-3])
        notes.insert(0, f"Stacked {len(parts)} series of {pages} pages along a new first axis.")
    first = longest.axes[0] if longest.axes and not are_alike else Axis("")
    axes = agreement.header.axes and (first, *agreement.header.axes)
    header = replace(agreement.header, axes=axes, pixel_types=longest.header.pixel_types)
    return Samples(x, notes=notes, header=header)


def _values(series: Any, file: Path, version: int) -> np.ndarray:
    """Return the values as `(..., height, width, bands)`, without other axes of size 1."""
    import tifffile

    page = series.keyframe
    if (
        page.compression in tifffile.TIFF.DECOMPRESSORS
        and page.predictor in tifffile.TIFF.UNPREDICTORS
    ):
        x = series.asarray()
    else:
        x = unpack_with_pillow(series, file)
    if x.dtype.kind not in "biuf":
        raise ValueError(f"it holds values of type {x.dtype}, but real numbers are needed")
    letters = letters_of(series)
    if "S" not in letters:
        x, letters = x[..., None], letters + "S"
    plane = [letters.index(letter) for letter in "YXS"]
    if version <= 3:  # Rows and columns were taken in the order in which they are stored.
        plane[:2] = sorted(plane[:2])
    x = np.moveaxis(x, plane, (-3, -2, -1))
    return x.reshape(*(size for size in x.shape[:-3] if size > 1), *x.shape[-3:])


def _upright(x: np.ndarray, orientation: int) -> np.ndarray:
    """Undo one of the eight orientations that TIFF and EXIF number."""
    x = x.swapaxes(-3, -2) if 5 <= orientation <= 8 else x
    x = x[..., ::-1, :] if orientation in (2, 3, 6, 7) else x
    return x[..., ::-1, :, :] if orientation in (3, 4, 7, 8) else x
