"""Write one volume for each cluster as NIfTI."""

from pathlib import Path
from typing import Any

import torch


def save_maps(volumes: torch.Tensor, grid: Any, path: Path) -> None:
    """Save `(K, x, y, z)` values as a 4-D image in the space of the NIfTI image `grid`."""
    data = volumes.detach().float().cpu().movedim(0, -1).numpy()
    image = type(grid)(data, grid.affine)  # A new header: the input's scaling and timing are wrong.
    if grid.header["sform_code"] or grid.header["qform_code"]:
        image.set_sform(*grid.get_sform(coded=True))
        image.set_qform(*grid.get_qform(coded=True))
    image.header.set_xyzt_units(xyz=grid.header.get_xyzt_units()[0])
    image.to_filename(path)
