"""Decide which DICOM files form a volume, and which are samples of their own."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from .. import nifti
from ..folders import naming, starts_with
from ..itk import as_nibabel
from ..records import ReadOptions, Samples
from ..stacks import stack, with_sample_axis
from ..volumes import Volumes
from .frames import with_own_frames
from .geometry import check_parallel, check_steps, through
from .pictures import Picture, decode, describe, library, reader_of

SUFFIXES = (".dcm", ".dicom", ".ima")


def is_dicom(file: Path) -> bool:
    """Scanners often write files without a suffix."""
    return file.name.upper() != "DICOMDIR" and starts_with(file, b"DICM", at=128)


def read_dicom(path: Path, options: ReadOptions) -> Samples:
    """Read one picture as (rows, columns), or a file of many frames as a volume."""
    picture = describe(path, options.version)
    if picture.frames > 1:
        return _read_volume([picture], options)
    x = _in_dose_units(library().GetArrayFromImage(decode(reader_of(path))), picture.dose_scale)
    header = picture.header if x.ndim == 3 else replace(picture.header, axes=None)  # In colour.
    if options.whole:
        return Samples(x[0], header=header)
    if options.model_shape is None:
        raise ValueError("it is a single picture. Pass the folder that holds all of them.")
    return Samples(x, [path.name], header=with_sample_axis(header, "files"))


def read_folder(files: Mapping[str, Path], options: ReadOptions) -> Samples:
    """Group files by folder and series. A series is named by its folder, if it is alone there."""
    groups: dict[tuple[str, str], dict[str, Picture]] = {}
    pictures: dict[str, Picture] = {}
    for name, file in files.items():
        with naming(name):
            pictures[name] = picture = describe(file, options.version)
        groups.setdefault((str(PurePosixPath(name).parent), picture.series), {})[name] = picture
    if any(picture.frames > 1 for picture in pictures.values()):
        return stack(_read_volume, {name: [each] for name, each in pictures.items()}, options)
    if all(len({each.height for each in group.values()}) == 1 for group in groups.values()):
        return stack(read_dicom, files, options)
    takes_volumes = len(options.model_shape or ()) == 3 or options.model_header.affine is not None
    if len(groups) == 1 and not takes_volumes:
        slices = stack(read_dicom, files, options)
        note = "The folder holds one series, so each slice is a sample."
        return replace(slices, notes=[note, *slices.notes])
    counts, series = Counter(folder for folder, _ in groups), {}
    for (folder, _), group in groups.items():
        name = folder if counts[folder] == 1 and folder != "." else next(iter(group))
        series[name] = sorted(group.values(), key=lambda picture: picture.height)
    return stack(_read_volume, series, options)


def _read_volume(pictures: Sequence[Picture], options: ReadOptions) -> Samples:
    """Read the slices of a series, or one file of many frames. Maps are written as NIfTI."""
    volumes = Volumes(lambda _: _load(pictures, options.version), ".nii.gz", nifti.save)
    return volumes.read(pictures[0].file, options)


def _load(pictures: Sequence[Picture], version: int) -> Any:
    first = pictures[0]
    if first.frames == 1:
        image = _load_slices(pictures, version)
    else:
        image = as_nibabel(decode(reader_of(first.file)))
        image = with_own_frames(image, first) if version > 3 else image
    x = _in_dose_units(image.dataobj, [picture.dose_scale for picture in pictures])
    described = {"quantity": first.header.quantity, "units": first.header.units}
    return type(image)(x, image.affine, extra=described)


def _load_slices(pictures: Sequence[Picture], version: int) -> Any:
    if version > 3:
        check_parallel(np.array([picture.directions for picture in pictures]), "slices")
    check_steps(np.array([picture.height for picture in pictures]), "slices")
    reader = library().ImageSeriesReader()
    reader.SetImageIO("GDCMImageIO")
    reader.SetFileNames([str(picture.file) for picture in pictures])
    reader.SetOutputPixelType(library().sitkFloat32)  # Each slice may have a scale of its own.
    image = as_nibabel(decode(reader))
    if version <= 3:
        return image
    positions = np.array([picture.position for picture in pictures])
    return type(image)(image.dataobj, through(positions, image.affine))


def _in_dose_units(x: np.ndarray, scales: float | list[float]) -> np.ndarray:
    """Apply one dose scale, or one for each slice along the last axis."""
    return x if np.all(np.equal(scales, 1)) else (x * scales).astype(np.float32)
