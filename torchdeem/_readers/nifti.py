"""NIfTI and Analyze, and the affines by which volumes of every format are placed."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._extras import require
from .folders import has_suffix

_SINGLE = (".nii", ".nii.gz")
SUFFIXES = (*_SINGLE, ".img", ".img.gz", ".hdr", ".hdr.gz")
_PAIRED = re.compile(r"\.(img|IMG)(\.gz|\.GZ)?$")


def is_single(file: Path) -> bool:
    return has_suffix(file, _SINGLE)


def is_volume(file: Path) -> bool:
    """Tell whether a file holds voxels: it is NIfTI, or an .img beside its .hdr."""
    return is_single(file) or any(map(Path.is_file, _beside_image(file)[:1]))


def companions(files: Sequence[Path], skipped: Sequence[Path]) -> list[Path]:
    """Return the files that only describe a volume, and the voxels of a skipped header."""
    return [
        *(file.with_suffix(".img") for file in skipped if file.suffix == ".hdr"),
        *(other for file in files if is_volume(file) for other in _beside_image(file)),
        *(_sidecar(file) for file in files if is_single(file)),
    ]


def load(path: Path) -> Any:
    return require("nibabel", "Reading NIfTI").load(path)


def save(values: np.ndarray, grid: Any, path: Path) -> None:
    """Save `(x, y, z, ...)` values in the space of the image `grid`."""
    import nibabel

    wide = isinstance(grid.header, nibabel.Nifti2Header)
    kind = nibabel.Nifti2Image if wide else nibabel.Nifti1Image
    image = kind(values, grid.affine)  # A new header: the input's scaling and timing are wrong.
    if isinstance(grid, nibabel.Nifti1Pair):  # Analyze names neither its space nor its units.
        if grid.header["sform_code"] or grid.header["qform_code"]:
            image.set_sform(*grid.get_sform(coded=True))
            image.set_qform(*grid.get_qform(coded=True))
        image.header.set_xyzt_units(xyz=grid.header.get_xyzt_units()[0])
    image.to_filename(path)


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


def _beside_image(file: Path) -> list[Path]:
    """Return where an .img has its header, and where SPM keeps its affine."""
    if not (found := _PAIRED.search(file.name)):
        return []
    kinds = ("hdr", "mat") if found[1].islower() else ("HDR", "MAT")
    return [file.with_name(_PAIRED.sub(rf".{kind}\2", file.name)) for kind in kinds]


def _sidecar(file: Path) -> Path:
    """Return where BIDS describes a scan."""
    return file.with_name(re.sub(r"(?i)\.nii(\.gz)?$", ".json", file.name))
