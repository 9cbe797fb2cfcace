"""The covariance of a long vector: a diagonal plus a few patterns, Σ = diag(s²) + PᵀP.

It takes the place of the one factor, as a thin tensor (..., 1 + r, p): first s, then the rows of P.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ._kronecker import Factors, diagonal, identity_like
from ._linalg import widest_dtype
from ._spectrum import Eigen

_RIDGE = 1e-3  # the least share of an entry's variance that is its own
_CONSTANT = 1e-6  # the variance given to a constant entry, relative to the mean variance


def is_thin(factors: Factors) -> bool:
    return factors[0].shape[-2] < factors[0].shape[-1]


def thin_factor(variances: Tensor, patterns: Tensor, shrinkage: float) -> Tensor:
    """With these `variances` (p,) and `patterns` (r, p), pulled toward a multiple of I."""
    mean = variances.mean()
    own = (variances - patterns.square().sum(0)).maximum(_RIDGE * variances)
    own = own.lerp(mean, shrinkage)
    own = torch.where(own > 0, own, torch.where(mean > 0, mean, 1) * _CONSTANT)
    return torch.cat([own.sqrt()[None], patterns * (1 - shrinkage) ** 0.5])


def variances_of(factor: Tensor) -> Tensor:
    """The diagonal of a factor, thin or square."""
    return factor.square().sum(-2) if is_thin((factor,)) else diagonal(factor)


def formed(factor: Tensor) -> Tensor:
    """(..., p, p)"""
    matrix = factor[..., 1:, :].mT @ factor[..., 1:, :]
    diagonal(matrix).add_(factor[..., 0, :].square())
    return matrix


def times(x: Tensor, factor: Tensor) -> Tensor:
    """Rows (..., b, p) times the covariance."""
    patterns = factor[..., 1:, :]
    return x * factor[..., :1, :].square() + x @ patterns.mT @ patterns


def leading(patterns: Tensor, rank: int) -> Tensor:
    """The `rank` rows whose scatter is nearest to that of `patterns`."""
    return Eigen.of(patterns @ patterns.T).basis[:, -rank:].T @ patterns


@dataclass(frozen=True, eq=False)
class Whitener:
    """W with W Σ Wᵀ = I. For U = P / s and L Lᵀ = I + U Uᵀ, it is (I − Uᵀ (L + I)⁻ᵀ L⁻¹ U) / s."""

    scale: Tensor  # (..., 1, p) s
    patterns: Tensor  # (..., r, p) U
    core: Tensor  # (..., r, r) L⁻ᵀ (L + I)⁻¹
    inverse_root: Tensor  # (..., r, r) L⁻¹

    @classmethod
    def of(cls, factor: Tensor) -> "Whitener":
        scale = factor[..., :1, :]
        patterns = factor[..., 1:, :] / scale
        wide = patterns.to(widest_dtype(factor.device))
        gram = wide @ wide.mT
        eye = identity_like(gram)
        lower = torch.linalg.cholesky_ex(gram + eye).L
        inverse, other = (
            torch.linalg.solve_triangular(matrix, eye, upper=False)
            for matrix in (lower, lower + eye)
        )
        return cls(scale, patterns, (inverse.mT @ other).to(scale.dtype), inverse.to(scale.dtype))

    def __call__(self, x: Tensor) -> Tensor:
        x = x / self.scale
        return x - x @ self.patterns.mT @ self.core @ self.patterns

    def solve(self, x: Tensor) -> Tensor:
        """Rows times the inverse of the covariance."""
        x = self(x)
        return (x - x @ self.patterns.mT @ self.core.mT @ self.patterns) / self.scale

    def log_determinant(self) -> Tensor:
        """Of the covariance."""
        return 2 * (self.scale.log().sum((-2, -1)) - diagonal(self.inverse_root).log().sum(-1))
