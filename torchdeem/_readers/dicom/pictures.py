"""What SimpleITK reads of one DICOM file: its pixels, its place and its attributes."""

from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from ..._extras import require
from ..axes import Axes, spaced
from ..header import Header

_SERIES, _POSITION, _ORIENTATION, _MODALITY = "0020|000e", "0020|0032", "0020|0037", "0008|0060"
_SPACING, _DOSE_SCALE = "0028|0030", "3004|000e"
_UNITS = ("3004|0002", "0054|1001", "0028|1054")  # Of doses, of PET, and of rescaled values.
_DIRECTIONS = (("right", "left"), ("anterior", "posterior"), ("inferior", "superior"))


@dataclass(frozen=True, eq=False)
class Picture:
    """A file whose pixels are not yet decoded. Places are in mm, along DICOM's patient axes."""

    file: Path
    series: str
    frames: int
    position: np.ndarray  # (3,), of the first pixel
    directions: np.ndarray  # (3, 3), whose columns run along a row, down a column, and across
    height: float  # Across the slices; 0 if the file has no position.
    dose_scale: float  # SimpleITK applies a rescale slope, but not this one.
    header: Header


def library() -> ModuleType:
    return require("SimpleITK", "Reading DICOM")


def describe(file: Path, version: int) -> Picture:
    """Read a file's attributes in the way of `version`."""
    reader = reader_of(file)
    try:
        reader.ReadImageInformation()
    except RuntimeError as error:
        raise ValueError(
            "it shows no picture: it is a report or a plan, or it is incomplete. Move it away, or "
            "choose the others with --files."
        ) from error

    def text(tag: str) -> str:
        return reader.GetMetaData(tag).strip() if reader.HasMetaDataKey(tag) else ""

    position, directions = np.array(reader.GetOrigin()), np.reshape(reader.GetDirection(), (3, 3))
    is_placed = reader.HasMetaDataKey(_POSITION) or version > 3  # A frame may state it instead.
    height = round(float(directions[:, 2] @ position), 3) if is_placed else 0
    dose_scale, header = 1.0, Header()
    if version > 3:
        dose_scale = float(text(_DOSE_SCALE) or 1)
        steps = reader.GetSpacing() if text(_SPACING) else (None, None)
        header = Header(
            _axes(directions, steps) if text(_ORIENTATION) else None,
            quantity=text(_MODALITY) or None,
            units=next(filter(None, map(text, _UNITS)), None),
        )
    frames = reader.GetSize()[2]
    return Picture(file, text(_SERIES), frames, position, directions, height, dose_scale, header)


def reader_of(file: Path) -> Any:
    reader = library().ImageFileReader()
    reader.SetImageIO("GDCMImageIO")
    reader.SetFileName(str(file))
    return reader


def decode(reader: Any) -> Any:
    """Return the image that a reader of SimpleITK is set up for."""
    try:
        return reader.Execute()
    except RuntimeError as error:
        raise ValueError(
            "SimpleITK cannot decode its pixels. If they are compressed, save them without "
            f"compression, or convert them to NIfTI. ({str(error).splitlines()[-1]})"
        ) from error


def _axes(directions: np.ndarray, steps: Any) -> Axes:
    """Name a picture's rows and columns by the way that they run through the patient."""
    axes = []
    for index in (1, 0):
        nearest = int(np.abs(directions[:, index]).argmax())
        ends = _DIRECTIONS[nearest]
        start, end = ends if directions[nearest, index] > 0 else ends[::-1]
        axes.append(spaced(f"{start} to {end}", steps[index], "mm"))
    return tuple(axes)
