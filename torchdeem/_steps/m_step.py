"""The sums of the explicit M-step over some rows, and the parameters that they give."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._kronecker import Factors, identity_like
from .._linalg import widest_dtype
from .covariance import root

Squares = Callable[[Tensor], Factors]  # sums of squares of rows (..., count, p)


def weighted_sums(x: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    """Sizes (R, K) and sums (R, K, p) of `x` (b, p) under responsibilities `shares` (R, K, b)."""
    return shares.sum(2), shares @ x


def normalised(sizes: Tensor, sums: Tensor, total: float | Tensor) -> tuple[Tensor, Tensor]:
    """Weights and means. An empty cluster gets a vanishing weight, at the centre."""
    sizes = sizes.clamp_min(total * torch.finfo(sizes.dtype).eps ** 2)
    return sizes / total, sums.div_(sizes[..., None])


def residual_sums(
    x: Tensor, shares: Tensor, weight: Tensor | None, means: Tensor, squares: Squares
) -> Factors:
    """The overlap ξᵀξ, then the `squares` of x − Σ_k ξ_k μ_k. `weight` is (b,) or (R, b)."""
    residuals = torch.baddbmm(x, shares.mT, means, alpha=-1)
    if weight is None:
        return (shares @ shares.mT, *squares(residuals))
    overlap = (shares * weight[..., None, :]) @ shares.mT
    return (overlap, *squares(residuals * weight.sqrt()[..., None]))


def within_sums(sums: Factors, means: Tensor, squares: Squares) -> Factors:
    """Σ_ik ξ_ik squares(x_i − μ_k), from the `residual_sums` of all rows."""
    overlap, *parts = sums
    if means.shape[1] == 1:
        return tuple(parts)
    return tuple(map(torch.add, parts, squares(_overlap_rows(means, overlap))))


def _overlap_rows(means: Tensor, overlap: Tensor) -> Tensor:
    """Rows (R, K - 1, p) whose scatter is Σ_{k<l} overlap_kl (μ_k − μ_l)(μ_k − μ_l)ᵀ.

    With overlap = ξᵀξ, this is what soft labels add to the scatter of x − Σ_k ξ_k μ_k.
    """
    wide = widest_dtype(means.device)
    links = (overlap * (1 - identity_like(overlap))).to(wide)
    degrees = links.sum(2) * (1 + 16 * torch.finfo(wide).eps) + torch.finfo(means.dtype).tiny
    laplacian = (torch.diag_embed(degrees) - links)[:, 1:, 1:]
    return (root(laplacian).mT @ (means[:, 1:].to(wide) - means[:, :1].to(wide))).to(means.dtype)
