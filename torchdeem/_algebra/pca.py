"""Principal components, exactly where that is cheap, and otherwise by randomised subspace iteration
(Halko, Martinsson and Tropp, 2011).

The random start is the same for every fit, so the components do not depend on `random_state`.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .linalg import eigh, orthonormal
from .random import normal_like

_OVERSAMPLING, _POWER_STEPS = 10, 2
_EXACT = 4  # The exact way is as fast up to this many rows or entries for each component.


@dataclass(frozen=True, eq=False)
class Components:
    """The leading part of the singular value decomposition x = U S Vᵀ, largest first.

    Components beyond the numerical rank of x are zero.
    """

    vectors: Tensor  # (..., n, r): U, whose columns are orthonormal
    squares: Tensor  # (..., r): the diagonal of S²
    subspace: Tensor | None = None  # (..., p, w): the basis that x was projected on first, if any

    @classmethod
    def of_gram(cls, gram: Tensor) -> "Components":
        """Decompose the inner products x xᵀ of the rows."""
        squares, vectors = eigh(gram)
        real = _is_real(squares)
        return cls(vectors * real[..., None, :], squares * real)

    @property
    def scores(self) -> Tensor:
        """The (..., n, r) coordinates of the rows, U S."""
        return self.vectors * self.squares.sqrt()[..., None, :]

    def axes(self, x: Tensor) -> Tensor:
        """Return the (..., r, p) directions Vᵀ, given the rows `x` that were decomposed."""
        return self.coefficients(self.vectors.mT * self.squares.sqrt()[..., None], x)

    def coefficients(self, fitted: Tensor, x: Tensor) -> Tensor:
        """Return the (..., C, p) coefficients that give the rows `x` the `fitted` values (C, n)."""
        inverse = _inverse_roots(self.squares).square()[..., None, :]
        coef = (fitted @ self.vectors * inverse) @ self.vectors.mT @ x
        return coef if self.subspace is None else coef @ self.subspace @ self.subspace.mT

    def leading(self, rank: int) -> "Components":
        """Keep the first `rank` components."""
        return replace(self, vectors=self.vectors[..., :rank], squares=self.squares[..., :rank])


def principal_components(x: Tensor, rank: int | None = None) -> Components:
    """Find the `rank` leading components of the rows of `x` (..., n, p), or all of them.

    The rows are taken as they are, so the caller centres them.
    """
    n, p = x.shape[-2:]
    rank = min(n, p, rank or n)
    if min(n, p) > _EXACT * (rank + _OVERSAMPLING):
        subspace = _leading_subspace(x, rank + _OVERSAMPLING)
        return replace(principal_components(x @ subspace, rank), subspace=subspace)
    if n <= x.shape[-1]:
        return Components.of_gram(x @ x.mT).leading(rank)
    squares, axes = eigh(x.mT @ x)
    squares = (squares * _is_real(squares))[..., :rank]
    return Components(x @ (axes[..., :rank] * _inverse_roots(squares)[..., None, :]), squares)


def _leading_subspace(x: Tensor, width: int) -> Tensor:
    """Return a (..., p, width) orthonormal basis that nearly holds the leading axes of `x`."""
    scores = normal_like(x, (x.shape[-2], width), torch.Generator().manual_seed(0))
    for _ in range(_POWER_STEPS):
        scores = x @ (scores.mT @ x).mT
        scores = orthonormal(scores / scores.abs().amax().clamp_min(torch.finfo(x.dtype).tiny))
    return orthonormal((scores.mT @ x).mT)


def _is_real(squares: Tensor) -> Tensor:
    """Tell the eigenvalues that are larger than the rounding error of the first."""
    return squares > squares[..., :1] * 10 * torch.finfo(squares.dtype).eps


def _inverse_roots(squares: Tensor) -> Tensor:
    return torch.where(squares > 0, squares.rsqrt(), 0)
