"""The two forms of a covariance, behind one interface.

A tensor's covariance is the Kronecker product of one matrix for each mode. A long vector's is a
diagonal plus a matrix of low rank, as in factor analysis. Both are stored as a tuple of tensors,
the *factors*, and `covariance_of` is the one place that tells them apart. Batch dimensions of the
factors lead the rows (..., n, p) that the methods take.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .linalg import (
    add_diagonal,
    cholesky,
    diagonal,
    identity_like,
    invert_triangle,
    widest_dtype,
)
from .modes import Factors, multiply, outer, transposed


class Kronecker:
    """Σ = Σ_1 ⊗ ... ⊗ Σ_M, with factors (..., pm, pm), decomposed when that is first needed."""

    def __init__(self, factors: Sequence[Tensor], roots: Sequence[Tensor] = ()) -> None:
        self.factors, self._roots = tuple(factors), tuple(roots)
        self._whiteners: Factors = ()
        self._precisions: Factors = ()

    @property
    def roots(self) -> Factors:
        """The lower Cholesky factor of each mode."""
        if not self._roots:
            self._roots = tuple(cholesky(factor) for factor in self.factors)
        return self._roots

    @property
    def whiteners(self) -> Factors:
        """The inverse of each root."""
        if not self._whiteners:
            self._whiteners = tuple(invert_triangle(root) for root in self.roots)
        return self._whiteners

    @property
    def precisions(self) -> Factors:
        """The inverse of each factor."""
        if not self._precisions:
            self._precisions = tuple(each.mT @ each for each in self.whiteners)
        return self._precisions

    def variances(self) -> Tensor:
        """Return the (..., p) diagonal of Σ."""
        return outer([diagonal(factor) for factor in self.factors])

    def conditional_variances(self) -> Tensor:
        """Return the (..., p) variance of each entry, given all the others."""
        return outer([each.square().sum(-2) for each in self.whiteners]).reciprocal()

    def times(self, x: Tensor) -> Tensor:
        """Multiply rows by Σ."""
        return multiply(x, self.factors)

    def whiten(self, x: Tensor) -> Tensor:
        """Map rows to units in which Σ is the identity."""
        return multiply(x, self.whiteners)

    def solve(self, x: Tensor) -> Tensor:
        """Multiply rows by the inverse of Σ."""
        return multiply(self.whiten(x), transposed(self.whiteners))

    def logdet(self) -> Tensor:
        """Return the (...) log-determinant of Σ."""
        p = math.prod([root.shape[-1] for root in self.roots])
        terms = [diagonal(root).log().sum(-1) * (2 * p / root.shape[-1]) for root in self.roots]
        return sum(terms[1:], terms[0])

    def rescaled(self, units: Sequence[Tensor]) -> Factors:
        """Return the factors for data whose slices were multiplied by `units`, each (pm,).

        A variance that would underflow is raised to a value that the dtype can hold.
        """
        pairs = zip(self.factors, units, strict=True)
        first, *rest = (factor * unit * unit[:, None] for factor, unit in pairs)
        least = torch.finfo(first.dtype).tiny * 1e3
        collapsed = diagonal(first) < least
        collapsed &= diagonal(first).amax() > least
        return (add_diagonal(first, collapsed.to(first.dtype) * least), *rest)

    def matrices(self) -> Factors:
        """Return one square matrix for each mode."""
        return self.factors


class LowRank:
    """Σ = diag(s²) + PᵀP, stored as one factor (..., 1 + r, p): first s, then the rows of P.

    With U = P / s and L Lᵀ = I + U Uᵀ, the matrix (I − Uᵀ (L + I)⁻ᵀ L⁻¹ U) / s whitens it.
    """

    def __init__(self, factor: Tensor) -> None:
        self.factors = (factor,)
        self.scale, self.patterns = factor[..., :1, :], factor[..., 1:, :]
        self._relative = self.patterns / self.scale
        wide = self._relative.to(widest_dtype(factor.device))
        gram = wide @ wide.mT
        eye = identity_like(gram)
        lower = cholesky(gram + eye)
        self._core = (invert_triangle(lower).mT @ invert_triangle(lower + eye)).to(factor.dtype)
        self._log_root = diagonal(lower).log().sum(-1).to(factor.dtype)

    def variances(self) -> Tensor:
        """Return the (..., p) diagonal of Σ."""
        return self.factors[0].square().sum(-2)

    def conditional_variances(self) -> Tensor:
        """Return about the (..., p) variance of each entry, given all the others."""
        return self.scale[..., 0, :].square()

    def times(self, x: Tensor) -> Tensor:
        """Multiply rows by Σ."""
        return x * self.scale.square() + x @ self.patterns.mT @ self.patterns

    def whiten(self, x: Tensor) -> Tensor:
        """Map rows to units in which Σ is the identity."""
        x = x / self.scale
        return x - x @ self._relative.mT @ self._core @ self._relative

    def solve(self, x: Tensor) -> Tensor:
        """Multiply rows by the inverse of Σ."""
        x = self.whiten(x)
        return (x - x @ self._relative.mT @ self._core.mT @ self._relative) / self.scale

    def logdet(self) -> Tensor:
        """Return the (...) log-determinant of Σ."""
        return 2 * (self.scale.log().sum((-2, -1)) + self._log_root)

    def rescaled(self, units: Sequence[Tensor]) -> Factors:
        """Return the factors for data whose entries were multiplied by the one (p,) of `units`."""
        return (self.factors[0] * units[0],)

    def matrices(self) -> Factors:
        """Form the one (..., p, p) matrix."""
        matrix = self.patterns.mT @ self.patterns
        diagonal(matrix).add_(self.scale[..., 0, :].square())
        return (matrix,)


Covariance = Kronecker | LowRank


def covariance_of(factors: Sequence[Tensor]) -> Covariance:
    """Wrap stored `factors`. One with fewer rows than columns is of low rank."""
    first = factors[0]
    return LowRank(first) if first.shape[-2] < first.shape[-1] else Kronecker(factors)
