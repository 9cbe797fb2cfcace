"""NIfTI and Analyze: a 4-D file, or a folder with one volume in each file or pair of files."""

import re
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from .._extras import require
from .folders import files_in, has_suffix, sample_files
from .records import ReadOptions, Samples
from .wording import dimensions, some

_SINGLE = (".nii", ".nii.gz")
SUFFIXES = (*_SINGLE, ".img", ".img.gz", ".hdr", ".hdr.gz")
_PAIRED = re.compile(r"\.(img|IMG)(\.gz|\.GZ)?$")
_TOLERANCE = 1e-3  # Between the entries of affines that count as equal.


def is_volume(file: Path) -> bool:
    """Tell whether a file holds voxels: it is NIfTI, or an .img beside its .hdr."""
    return has_suffix(file, _SINGLE) or any(map(Path.is_file, _companions(file)[:1]))


def read_nifti(path: Path, options: ReadOptions) -> Samples:
    """Read volumes with their scaling applied. In a single file the fourth axis counts them."""
    nibabel = require("nibabel", "Reading NIfTI")
    if path.is_dir():
        return _read_folder(path, options)
    image = nibabel.load(path)
    if options.sample_axis not in (None, 3, -1) or (options.sample_axis and image.ndim != 4):
        return Samples(_voxels(image))  # Slices or time courses, which lie on no voxel grid.
    if image.ndim <= 3 and options.model_shape is None:
        raise ValueError(
            f"it is a single volume of {dimensions(image.shape)}. Pass a 4-D file or a folder of "
            "volumes, or cluster its slices with --sample-axis 2."
        )
    target = image.affine if options.model_affine is None else options.model_affine
    x, affine = turn(_voxels(image), image.affine, target)
    notes = displacement({path.name: affine}, target, "the model")
    if x.ndim <= 3:
        return Samples(x[None], [path.name], notes, nifti=image, affine=target)
    x = np.moveaxis(x, 3, 0) if options.sample_axis is None else x
    return Samples(x, notes=notes, nifti=image, affine=target)


def read_volume(name: str, file: Path) -> tuple[Any, np.ndarray]:
    """Return the image in a file of one volume, and its values."""
    nibabel = require("nibabel", "Reading NIfTI")
    errors = nibabel.filebasedimages.ImageFileError, nibabel.spatialimages.HeaderDataError
    try:
        image = nibabel.squeeze_image(nibabel.load(file))
        volume = _voxels(image)
    except (OSError, EOFError, zlib.error, *errors) as error:
        raise ValueError(f"{name} cannot be read. Repair it or move it away. ({error})") from error
    if volume.ndim > 3:
        raise ValueError(
            f"{name} has shape {dimensions(volume.shape)}, but must be one volume. Move it away, "
            "or pass that file alone as the data."
        )
    return image, volume


def turn(x: np.ndarray, affine: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Flip and order the first three axes like those of `target`. Return a view and its affine."""
    from nibabel import orientations

    axes = orientations.io_orientation(affine), orientations.io_orientation(target)
    if np.isnan(axes).any() or np.array_equal(*axes):  # NaN is an axis without a direction.
        return x, affine
    change, volume = orientations.ornt_transform(*axes), x.reshape(x.shape + (1,) * (3 - x.ndim))
    turned = orientations.apply_orientation(volume, change)
    turned = turned[..., 0] if x.ndim == 2 and turned.shape[2] == 1 else turned
    return turned, affine @ orientations.inv_ornt_aff(change, volume.shape)


def displacement(affines: dict[str, np.ndarray], target: np.ndarray, owner: str) -> list[str]:
    """Return a note on the volumes whose affine is not `target`, which is that of `owner`."""
    names = [name for name, a in affines.items() if not np.allclose(a, target, atol=_TOLERANCE)]
    return [
        f"The affine of {some(names)} differs from that of {owner}: it is "
        f"{_spell(affines[name])} for {name}, and {_spell(target)} for {owner}. Volumes are "
        "compared voxel by voxel, so register them to one space first."
        for name in names[:1]
    ]


def _read_folder(path: Path, options: ReadOptions) -> Samples:
    listed = files_in(path)
    unpaired = options.version_1 and any(has_suffix(file, _SINGLE) for file in listed)
    skip = [
        *options.skip,
        *(file.with_suffix(".img") for file in options.skip if file.suffix == ".hdr"),
    ]
    skip += [other for file in listed if is_volume(file) for other in _companions(file)]
    skip += [_sidecar(file) for file in listed if has_suffix(file, _SINGLE)]
    files, notes = sample_files(
        path, lambda file: has_suffix(file, _SINGLE) if unpaired else is_volume(file), skip
    )
    first = next(iter(files))
    grid, volume = read_volume(first, files[first])
    target = grid.affine if options.model_affine is None else options.model_affine
    shape = turn(volume, grid.affine, target)[0].shape
    x = np.empty((len(files), *shape), np.result_type(volume.dtype, np.float32))
    affines = {}
    for index, (name, file) in enumerate(files.items()):
        image, volume = read_volume(name, file)
        volume, affines[name] = turn(volume, image.affine, target)
        if volume.shape != shape:
            raise ValueError(
                f"{name} has {dimensions(volume.shape)} voxels, but {first} has "
                f"{dimensions(shape)}. Resample all volumes to one grid."
            )
        x[index] = volume
    notes += displacement(affines, target, first if options.model_affine is None else "the model")
    return Samples(x, list(files), notes, nifti=grid, affine=target)


def _companions(file: Path) -> list[Path]:
    """Return where an .img has its header, and where SPM keeps its affine."""
    if not (found := _PAIRED.search(file.name)):
        return []
    kinds = ("hdr", "mat") if found[1].islower() else ("HDR", "MAT")
    return [file.with_name(_PAIRED.sub(rf".{kind}\2", file.name)) for kind in kinds]


def _sidecar(file: Path) -> Path:
    """Return where BIDS describes a scan."""
    return file.with_name(re.sub(r"(?i)\.nii(\.gz)?$", ".json", file.name))


def _spell(affine: np.ndarray) -> str:
    rows = (" ".join(f"{value:.7g}" for value in row) for row in affine[:3].round(4) + 0.0)
    return f"[{'; '.join(rows)}]"


def _voxels(image: Any) -> np.ndarray:
    """Return the values: mapped into memory if the file is neither compressed nor scaled."""
    stored = image.dataobj
    if stored.dtype.kind not in "biuf":
        raise ValueError(f"it holds voxels of type {stored.dtype}, but real numbers are needed.")
    if (getattr(stored, "slope", 1), getattr(stored, "inter", 0)) == (1, 0):
        return np.asanyarray(stored)
    return np.asarray(stored, dtype=np.result_type(stored.dtype, np.float32))
