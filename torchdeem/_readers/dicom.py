"""DICOM, through SimpleITK: each series is a volume, and each lone picture a sample."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from types import ModuleType
from typing import Any

import numpy as np

from .._extras import require
from . import nifti
from .folders import naming, starts_with
from .itk import as_nibabel
from .records import ReadOptions, Samples
from .stacks import stack
from .volumes import Volumes

SUFFIXES = (".dcm", ".dicom", ".ima")
_SERIES, _POSITION = "0020|000e", "0020|0032"
_UNEVEN = 0.1  # The share of the usual step between slices by which a step may differ.


@dataclass(frozen=True)
class _Header:
    file: Path
    series: str
    height: float  # Across the slices, in mm; 0 if the file has no position.
    frames: int


def is_dicom(file: Path) -> bool:
    """Scanners often write files without a suffix."""
    return file.name.upper() != "DICOMDIR" and starts_with(file, b"DICM", at=128)


def read_dicom(path: Path, options: ReadOptions) -> Samples:
    """Read one picture as (rows, columns), or a file of many frames as a volume."""
    if _header(path).frames > 1:
        return _VOLUMES.read(path, options)
    x = _library().GetArrayFromImage(_decoded(_reader(path)))
    if options.whole:
        return Samples(x[0])
    if options.model_shape is None:
        raise ValueError("it is a single picture. Pass the folder that holds all of them.")
    return Samples(x, [path.name])


def read_series(files: Mapping[str, Path], options: ReadOptions) -> Samples:
    """Group files by folder and series. A series is named by its folder, if it is alone there."""
    groups: dict[tuple[str, str], dict[str, _Header]] = {}
    for name, file in files.items():
        with naming(name):
            header = _header(file)
        groups.setdefault((str(PurePosixPath(name).parent), header.series), {})[name] = header
    headers = [list(group.values()) for group in groups.values()]
    if any(header.frames > 1 for group in headers for header in group):
        return stack(_VOLUMES.read, files, options)
    if all(len({header.height for header in group}) == 1 for group in headers):
        return stack(read_dicom, files, options)
    if (
        len(groups) == 1
        and len(options.model_shape or ()) != 3
        and options.model_header.affine is None
    ):
        slices = stack(read_dicom, files, options)
        return replace(slices, notes=["The folder holds one series, so each slice is a sample."])
    counts, series = Counter(folder for folder, _ in groups), {}
    for (folder, _), group in groups.items():
        name = folder if counts[folder] == 1 and folder != "." else next(iter(group))
        series[name] = sorted(group.values(), key=lambda header: header.height)
    return stack(_VOLUMES.read, series, options)


def _library() -> ModuleType:
    return require("SimpleITK", "Reading DICOM")


def _reader(file: Path) -> Any:
    reader = _library().ImageFileReader()
    reader.SetImageIO("GDCMImageIO")
    reader.SetFileName(str(file))
    return reader


def _header(file: Path) -> _Header:
    reader = _reader(file)
    try:
        reader.ReadImageInformation()
    except RuntimeError as error:
        raise ValueError(
            "it shows no picture: it is a report or a plan, or it is incomplete. Move it away, or "
            "choose the others with --files."
        ) from error
    normal = np.reshape(reader.GetDirection(), (3, 3))[:, 2]
    height = round(float(normal @ reader.GetOrigin()), 3) if reader.HasMetaDataKey(_POSITION) else 0
    series = reader.GetMetaData(_SERIES) if reader.HasMetaDataKey(_SERIES) else ""
    return _Header(file, series, height, reader.GetSize()[2])


def _decoded(reader: Any) -> Any:
    try:
        return reader.Execute()
    except RuntimeError as error:
        raise ValueError(
            "SimpleITK cannot decode its pixels. If they are compressed, save them without "
            f"compression, or convert them to NIfTI. ({str(error).splitlines()[-1]})"
        ) from error


def _load(source: Path | Sequence[_Header]) -> Any:
    if isinstance(source, Path):
        return as_nibabel(_decoded(_reader(source)))
    steps = np.diff([header.height for header in source])
    if not steps.all():
        raise ValueError(
            "several of its slices lie at one position, as in a series of times or echoes. "
            "Choose one volume with --files, or convert the series to NIfTI."
        )
    if steps.size and np.ptp(steps) > _UNEVEN * np.median(steps):
        raise ValueError(
            f"its slices are {steps.min():g} to {steps.max():g} mm apart. Add any missing ones, "
            "or resample the series to NIfTI."
        )
    reader = _library().ImageSeriesReader()
    reader.SetImageIO("GDCMImageIO")
    reader.SetFileNames([str(header.file) for header in source])
    reader.SetOutputPixelType(_library().sitkFloat32)  # Each slice may have a scale of its own.
    return as_nibabel(_decoded(reader))


_VOLUMES = Volumes(_load, ".nii.gz", nifti.save)  # DICOM has no plain form for a map.
