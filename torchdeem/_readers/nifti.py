"""NIfTI: a 4-D file, or a folder with one volume in each file."""

import zlib
from pathlib import Path
from typing import Any

import numpy as np

from .._extras import require
from .folders import sample_files
from .records import ReadOptions, Samples
from .wording import dimensions, some

SUFFIXES = (".nii", ".nii.gz")


def read_nifti(path: Path, options: ReadOptions) -> Samples:
    """Read volumes with their scaling applied. In a single file the fourth axis counts them."""
    nibabel = require("nibabel", "Reading NIfTI")
    if path.is_dir():
        if options.sample_axis is not None:
            raise ValueError("each file of a folder is one sample, so leave out --sample-axis.")
        return _read_folder(path, nibabel)
    image = nibabel.load(path)
    x = _voxels(image)
    if options.sample_axis is not None:
        return Samples(x, nifti=image if options.sample_axis in (3, -1) else None)
    if x.ndim > 3:
        return Samples(np.moveaxis(x, 3, 0), nifti=image)
    if options.model_shape is None:
        raise ValueError(
            f"it is a single volume of {dimensions(x.shape)}. Pass a 4-D file or a folder of "
            "volumes, or cluster its slices with --sample-axis 2."
        )
    return Samples(x[None], [path.name], nifti=image)


def _read_folder(path: Path, nibabel: Any) -> Samples:
    files, notes = sample_files(path, SUFFIXES)
    first = next(iter(files))
    grid, volume = _volume(first, files[first], None, nibabel)
    x = np.empty((len(files), *volume.shape), np.result_type(volume.dtype, np.float32))
    displaced = []
    for index, (name, file) in enumerate(files.items()):
        image, volume = _volume(name, file, grid, nibabel)
        if volume.shape != x.shape[1:]:
            raise ValueError(
                f"{name} has {dimensions(volume.shape)} voxels, but {first} has "
                f"{dimensions(x.shape[1:])}. Resample all volumes to one grid."
            )
        if not np.allclose(image.affine, grid.affine, atol=1e-3):
            displaced.append(name)
        x[index] = volume
    if displaced:
        notes.append(
            f"The affine of {some(displaced)} differs from that of {first}. Volumes are compared "
            "voxel by voxel, so register them to one space first."
        )
    return Samples(x, list(files), notes, nifti=grid)


def _volume(name: str, file: Path, grid: Any, nibabel: Any) -> tuple[Any, np.ndarray]:
    """Load one volume, with its axes flipped and ordered like those of `grid`."""
    try:
        image = nibabel.squeeze_image(nibabel.load(file))
        if grid is not None and image.ndim == 3:
            axes = nibabel.io_orientation(image.affine), nibabel.io_orientation(grid.affine)
            image = image.as_reoriented(nibabel.orientations.ornt_transform(*axes))
        volume = _voxels(image)
    except (OSError, EOFError, zlib.error, nibabel.filebasedimages.ImageFileError) as error:
        raise ValueError(f"{name} cannot be read. Repair it or move it away. ({error})") from error
    if volume.ndim > 3:
        raise ValueError(
            f"{name} has shape {dimensions(volume.shape)}, but each file of a folder must be one "
            "volume. Move it away, or pass that file alone."
        )
    return image, volume


def _voxels(image: Any) -> np.ndarray:
    """Return the values: mapped into memory if the file is neither compressed nor scaled."""
    stored = image.dataobj
    if stored.dtype.kind not in "biuf":
        raise ValueError(f"it holds voxels of type {stored.dtype}, but real numbers are needed.")
    if (getattr(stored, "slope", 1), getattr(stored, "inter", 0)) == (1, 0):
        return np.asanyarray(stored)
    return np.asarray(stored, dtype=np.result_type(stored.dtype, np.float32))
