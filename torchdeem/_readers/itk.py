"""NRRD and MetaImage, through SimpleITK. The axes are x, y and z, as in NIfTI."""

from pathlib import Path
from typing import Any

import numpy as np

from .._extras import require
from .volumes import Volumes

# The x and y of ITK and DICOM run left and back, and those of NIfTI right and forward.
LPS_TO_RAS = np.diag([-1.0, -1, 1, 1])


def as_nibabel(image: Any) -> Any:
    """Convert an image of SimpleITK. The components of its voxels become the last axis."""
    import SimpleITK

    nibabel = require("nibabel", "Placing volumes in space")
    order, x = image.GetDimension(), SimpleITK.GetArrayFromImage(image)
    x = x.transpose(*range(order)[::-1], *range(order, x.ndim))
    x = x[:, :, None] if order == 2 < x.ndim else x
    steps = np.reshape(image.GetDirection(), (order, order)) * image.GetSpacing()
    affine, space = np.eye(4), min(order, 3)
    affine[:space, :space], affine[:space, 3] = steps[:space, :space], image.GetOrigin()[:space]
    return nibabel.spatialimages.SpatialImage(x, LPS_TO_RAS @ affine)


def _load(path: Path) -> Any:
    return as_nibabel(require("SimpleITK", "Reading NRRD or MetaImage").ReadImage(str(path)))


def _save(values: np.ndarray, grid: Any, path: Path) -> None:
    import SimpleITK

    values = values[..., None] if values.ndim == 2 else values
    image = SimpleITK.GetImageFromArray(values.swapaxes(0, 2), isVector=values.ndim == 4)
    affine = LPS_TO_RAS @ grid.affine
    spacing = np.linalg.norm(affine[:3, :3], axis=0)
    image.SetSpacing(spacing.tolist())
    image.SetDirection((affine[:3, :3] / spacing).ravel().tolist())
    image.SetOrigin(affine[:3, 3].tolist())
    SimpleITK.WriteImage(image, str(path), useCompression=True)


NRRD = Volumes(_load, ".nrrd", _save)
METAIMAGE = Volumes(_load, ".mha", _save)
