"""The standardised rows as they are, half whitened and whitened by their Kronecker covariance.

Whitening lifts a difference that has an edge, or no place in the usual correlations, into the
leading components. All that the search needs of a view is its n x n Gram matrix.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._kronecker import outer
from ..._linalg import eigh
from .rows import Rows, along_modes

POWERS = (0.0, -0.5, -1.0)  # of the covariance in each view's inner product


@dataclass(frozen=True, eq=False)
class Spectra:
    """Of V Gram matrices, largest first."""

    values: Tensor  # (V, n)
    vectors: Tensor  # (V, n, n)
    design: Tensor  # (c, n) what the rows were freed of

    @classmethod
    def of(cls, grams: Tensor, design: Tensor) -> "Spectra":
        grams = grams - design.T @ (design @ grams)
        grams = grams - grams @ design.T @ design
        values, vectors = eigh(grams)
        real = values > values[:, -1:] * 1e-6
        return cls((values * real).flip(1), (vectors * real[:, None]).flip(2), design)

    def ridges(self) -> Tensor:
        """(V, 3, 1) strong to weak: the eigenvalues of three ranks, or a tenth of the last."""
        n, values = self.values.shape[1], self.values
        least = values.where(values > 0, torch.inf).amin(1, keepdim=True).nan_to_num(1, 1)
        ridges = torch.stack([values[:, min(rank, n // 3)] for rank in (5, 20, n)], 1)
        return ridges.maximum(least / 10)[..., None]

    def predictions(self, targets: Tensor) -> Tensor:
        """`targets` (K, n) times `left_out`, without forming it."""
        kept = self.values[:, None] / (self.values[:, None] + self.ridges())
        fitted = ((targets @ self.vectors)[:, None] * kept[:, :, None]) @ self.vectors.mT[:, None]
        fitted += targets @ self.design.T @ self.design
        leverage = (kept @ self.vectors.square().mT + self.design.square().sum(0))[:, :, None]
        return ((fitted - leverage * targets) / (1 - leverage).clamp_min(1e-3)).flatten(0, 1)

    def left_out(self) -> Tensor:
        """(V * 3, n, n): targets times these are their leave-one-out ridge predictions."""
        kept = self.values[:, None] / (self.values[:, None] + self.ridges())
        vectors = self.vectors[:, None]
        hats = ((vectors * kept[:, :, None]) @ vectors.mT).flatten(0, 1)
        hats += self.design.T @ self.design
        free = (1 - hats.diagonal(dim1=1, dim2=2)).clamp_min(1e-3)
        hats.diagonal(dim1=1, dim2=2).zero_()
        return hats.div_(free[:, None])


def gram_matrices(rows: Rows) -> Tensor:
    """(V, n, n). Rows with no mode to whiten have one view."""
    turned = along_modes(
        rows.x * rows.scale, rows.dims, [e.basis.T if e else None for e in rows.modes]
    )
    if not any(rows.modes):
        return (turned @ turned.T)[None]
    sizes = zip(rows.modes, rows.dims, strict=True)
    step = outer([e.values if e else turned.new_ones(size) for e, size in sizes]) ** -0.25
    grams = [turned @ turned.T]
    for _ in POWERS[1:]:
        grams.append(turned.mul_(step) @ turned.T)
    return torch.stack(grams)


def of_directions(grams: Tensor, entries: int) -> Tensor:
    """With each row at unit length, which tames heavy tails.

    In few dimensions, rows near the centre keep a shorter length, or they would form a ring.
    """
    squares = grams.diagonal(dim1=1, dim2=2)
    effective = (squares.sum(1) ** 2 / grams.square().sum((1, 2))).clamp_max(entries)
    core = (squares.mean(1) * 4 / effective)[:, None]
    scale = (squares + core).rsqrt().nan_to_num(0, 0)
    return grams * scale[:, None] * scale[..., None]
