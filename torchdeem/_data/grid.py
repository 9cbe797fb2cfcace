"""Where the entries of a sample lie on the grid that the model describes."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._algebra.modes import Dims
from .arrays import MAX_MODE_SIZE, as_array, to_tensor


@dataclass(frozen=True, eq=False)
class Grid:
    """The grid is the sample's own shape, unless a long vector is folded into three modes.

    Cells outside the mask, and the few that a folded vector leaves over, hold zero.
    """

    dims: Dims  # of a sample
    modes: Dims  # of the grid
    mask: Tensor | None = None  # (p,) bool

    @classmethod
    def of(cls, dims: Dims, mask: Tensor | None, fold: bool) -> "Grid":
        """If it may `fold`, no mode is too long for a square covariance."""
        long = fold and len(dims) == 1 and dims[0] > MAX_MODE_SIZE
        return cls(
            dims, _folded(dims[0]) if long else dims, None if mask is None else mask.flatten()
        )

    @property
    def folded(self) -> bool:
        return self.modes != self.dims

    def place(self, x: Tensor) -> Tensor:
        """From the entries (..., p) to the cells of the grid, flattened."""
        return self.padded(inside(x, self.mask))

    def padded(self, x: Tensor) -> Tensor:
        spare = math.prod(self.modes) - math.prod(self.dims)
        return pad(x, (0, spare)) if spare else x

    def entries(self, cells: Tensor) -> Tensor:
        """From the cells back to (..., p1, ..., pM)."""
        return inside(cells[..., : math.prod(self.dims)], self.mask).unflatten(-1, self.dims)


def inside(x: Tensor, mask: Tensor | None) -> Tensor:
    """(..., p) with zero, whatever was there, outside the `mask`."""
    return x if mask is None else torch.where(mask.flatten().to(x.device), x, 0)


def read_mask(mask: Any, dims: Dims) -> Tensor | None:
    """A host tensor of bools for samples of shape `dims`, which is empty if there are none."""
    if mask is None:
        return None
    array = as_array(mask, "mask")
    values = to_tensor(array.cpu() if isinstance(array, Tensor) else array, torch.float64)
    if dims and values.shape != dims:
        raise ValueError(
            f"mask has shape {tuple(values.shape)}, but the samples have {dims}. Pass one mask for "
            "all samples, on their grid, with True for the entries to use."
        )
    if not ((values == 0) | (values == values.max())).all() or values.max() < 0:
        raise ValueError(
            "mask holds other values than False and True (or 0 and 1). Threshold it first, as in "
            "mask > 0.5."
        )
    if not values.any():
        raise ValueError("mask is False everywhere. It must be True for the entries to use.")
    return values > 0


def _folded(p: int) -> Dims:
    """Three sizes near the cube root of `p`, with as few cells to spare as can be."""
    side = round(p ** (1 / 3))
    near = range(side * 3 // 4, side * 5 // 4)
    shapes = ((a, b, math.ceil(p / (a * b))) for a in near for b in near)
    return min(shapes, key=lambda shape: (math.prod(shape), sum(shape)))
