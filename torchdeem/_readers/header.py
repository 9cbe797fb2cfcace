"""What a file says about its values. Every reader gives this record, and a model keeps it."""

from dataclasses import dataclass

import numpy as np

from .axes import Axes


@dataclass(frozen=True, eq=False)
class Header:
    """The meaning of an array's positions and numbers. `None` is what the file does not say.

    A reader applies the file's own scale, such as a slope, so the values are in `units`.
    """

    axes: Axes | None = None  # Their names, the order of their entries, and their spacing.
    affine: np.ndarray | None = None  # From the indices of a volume to millimetres.
    quantity: str | None = None  # What was measured, such as a netCDF variable or a stain.
    units: str | None = None
    pixel_types: tuple[str, ...] | None = None  # Those of pictures, which decide their scale.
