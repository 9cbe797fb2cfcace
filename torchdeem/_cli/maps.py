"""Write one volume for each cluster as NIfTI."""

from pathlib import Path
from typing import Any

import torch


def save_maps(volumes: torch.Tensor, grid: Any, path: Path) -> None:
    """Save `(K, x, y, z)` values as a 4-D image in the space of the NIfTI image `grid`."""
    import nibabel

    data = volumes.detach().float().cpu().movedim(0, -1).numpy()
    wide = isinstance(grid.header, nibabel.Nifti2Header)
    kind = nibabel.Nifti2Image if wide else nibabel.Nifti1Image
    image = kind(data, grid.affine)  # A new header: the input's scaling and timing are wrong.
    if isinstance(grid, nibabel.Nifti1Pair):  # Analyze names neither its space nor its units.
        if grid.header["sform_code"] or grid.header["qform_code"]:
            image.set_sform(*grid.get_sform(coded=True))
            image.set_qform(*grid.get_qform(coded=True))
        image.header.set_xyzt_units(xyz=grid.header.get_xyzt_units()[0])
    image.to_filename(path)
