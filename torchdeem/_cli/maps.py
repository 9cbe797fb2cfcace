"""Write volumes as NIfTI."""

from pathlib import Path
from typing import Any

import numpy as np


def save_maps(data: np.ndarray, grid: Any, path: Path) -> None:
    """Save `(x, y, z, ...)` values in the space of the NIfTI image `grid`."""
    import nibabel

    wide = isinstance(grid.header, nibabel.Nifti2Header)
    kind = nibabel.Nifti2Image if wide else nibabel.Nifti1Image
    image = kind(data, grid.affine)  # A new header: the input's scaling and timing are wrong.
    if isinstance(grid, nibabel.Nifti1Pair):  # Analyze names neither its space nor its units.
        if grid.header["sform_code"] or grid.header["qform_code"]:
            image.set_sform(*grid.get_sform(coded=True))
            image.set_qform(*grid.get_qform(coded=True))
        image.header.set_xyzt_units(xyz=grid.header.get_xyzt_units()[0])
    image.to_filename(path)
