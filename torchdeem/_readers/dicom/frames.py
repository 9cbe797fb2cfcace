"""Files of many frames, each of which may have a position and a scale of its own.

SimpleITK takes those of the first frame for all, and shows no others, so pydicom reads them.
"""

from copy import deepcopy
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from ..._extras import require
from .geometry import check_parallel, check_steps, through
from .pictures import Picture, decode, library, reader_of

_NO_RESCALING = {"RescaleSlope": 1, "RescaleIntercept": 0}


def with_own_frames(image: Any, picture: Picture) -> Any:
    """Return the `image` of a file with each frame scaled, ordered and placed as it says."""
    dataset = require("pydicom", "Reading DICOM files of many frames").dcmread(picture.file)
    x = image.dataobj
    scales = _per_frame(
        dataset, "PixelValueTransformationSequence", "RescaleSlope", "RescaleIntercept"
    )
    if scales is not None and np.ptp(scales, axis=0).any():
        slopes, intercepts = scales.T.astype(np.float32)
        x = _stored_values(dataset).T * slopes + intercepts

    positions = _positions(dataset, picture)
    if positions is None or not np.ptp(positions, axis=0).any():  # A film of one slice.
        return type(image)(x, image.affine)
    directions = _per_frame(dataset, "PlaneOrientationSequence", "ImageOrientationPatient")
    if directions is not None:
        check_parallel(directions, "frames")
    heights = (positions @ picture.directions[:, 2]).round(3)
    order = np.argsort(heights)
    check_steps(heights[order], "frames")
    return type(image)(x[:, :, order], through(positions[order], image.affine))


def _positions(dataset: Any, picture: Picture) -> np.ndarray | None:
    """Return the `(frames, 3)` positions. A dose gives them as offsets along the normal."""
    offsets = np.array(dataset.get("GridFrameOffsetVector") or (), float, ndmin=1)
    if len(offsets) == picture.frames:
        return picture.position + np.outer(offsets - offsets[0], picture.directions[:, 2])
    return _per_frame(dataset, "PlanePositionSequence", "ImagePositionPatient")


def _per_frame(dataset: Any, group: str, *attributes: str) -> np.ndarray | None:
    """Return a row for each frame with the numbers in `attributes`, if every frame has them."""
    rows = []
    for frame in dataset.get("PerFrameFunctionalGroupsSequence") or ():
        item: Any = next(iter(frame.get(group) or ()), {})
        values = [item.get(attribute) for attribute in attributes]
        if any(value is None for value in values):
            return None
        rows.append(np.array(values, float).ravel())
    return np.array(rows) if len(rows) == dataset.NumberOfFrames else None


def _stored_values(dataset: Any) -> np.ndarray:
    """Return the `(frames, rows, columns)` values before any rescaling.

    SimpleITK decodes them from a copy without slopes, because pydicom needs further libraries for
    most compressions.
    """
    copy = deepcopy(dataset)
    for element in copy.iterall():
        if element.keyword in _NO_RESCALING:
            element.value = _NO_RESCALING[element.keyword]
    with TemporaryDirectory() as folder:
        copy.save_as(Path(folder, "copy.dcm"))
        return library().GetArrayFromImage(decode(reader_of(Path(folder, "copy.dcm"))))
