"""Functions of a Kronecker product, through the eigenvectors of its factors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ._kronecker import outer
from ._linalg import eigh


@dataclass(frozen=True, eq=False)
class Eigen:
    """One factor. If `basis` has fewer columns than rows, all other directions have `rest`."""

    values: Tensor  # (..., r)
    basis: Tensor  # (..., pm, r)
    rest: Tensor  # (..., 1)

    @classmethod
    def of(cls, factor: Tensor) -> "Eigen":
        """Decompose a positive semi-definite matrix."""
        values, basis = eigh(factor)
        return cls(values.relu(), basis, torch.zeros_like(values[..., :1]))

    @classmethod
    def of_columns(cls, columns: Tensor, scale: Tensor | None = None) -> "Eigen":
        """Decompose C Cᵀ without forming it, for C = `columns` * `scale` with more rows."""
        scale = torch.ones_like(columns[0]) if scale is None else scale
        small = cls.of(columns.T @ columns * scale * scale[:, None])
        real = small.values > small.values[-1] * 100 * torch.finfo(columns.dtype).eps
        turn = scale[:, None] * small.basis * torch.where(real, small.values.rsqrt(), 0)
        return cls(small.values * real, columns @ turn, small.rest)

    @property
    def thin(self) -> bool:
        return self.basis.shape[-1] < self.basis.shape[-2]

    def shrunk(self, amount: float) -> "Eigen":
        """The factor at a mean eigenvalue of one, pulled toward the identity."""
        mean = (self.values - self.rest).sum(-1, keepdim=True) / self.basis.shape[-2] + self.rest
        mean = mean.clamp_min(torch.finfo(mean.dtype).tiny)
        values, rest = ((1 - amount) * (part / mean) + amount for part in (self.values, self.rest))
        return Eigen(values, self.basis, rest)


def operator(
    factors: Sequence[Eigen], function: Callable[[Tensor], Tensor]
) -> Callable[[Tensor], Tensor]:
    """The map of (R, K, p) by `function` of the product; it sees the eigenvalues as (..., 1, p').

    A thin factor acts as `rest` on the whole mode, plus a correction along its basis. So a mode's
    coordinates are its r projections followed by the pm entries themselves.
    """
    spectra = [
        torch.cat([e.values, e.rest.expand(e.basis.shape[:-1])], -1) if e.thin else e.values
        for e in factors
    ]
    gains = function(outer(spectra)[..., None, :])
    grid = gains.unflatten(-1, [values.shape[-1] for values in spectra])
    for axis, e in enumerate(factors, -len(factors)):
        if e.thin:
            rank = e.values.shape[-1]
            grid.narrow(axis, 0, rank).sub_(grid.narrow(axis, rank, 1).clone())

    def forward(rows: Tensor, e: Eigen) -> Tensor:
        return torch.cat([rows @ e.basis, rows], -1) if e.thin else rows @ e.basis

    def backward(rows: Tensor, e: Eigen) -> Tensor:
        rank = e.values.shape[-1]
        return rows[..., :rank] @ e.basis.mT + rows[..., rank:] if e.thin else rows @ e.basis.mT

    def sweep(x: Tensor, step: Callable[[Tensor, Eigen], Tensor], sizes: Sequence[int]) -> Tensor:
        count, columns = x.shape[:2]
        for e, size in zip(reversed(factors), reversed(sizes), strict=True):
            x = step(x.reshape(count, -1, size), e)
            x = x.view(count * columns, -1, x.shape[-1]).mT
        return x.reshape(count, columns, -1)

    def mapped(x: Tensor) -> Tensor:
        inner = sweep(x, forward, [e.basis.shape[-2] for e in factors]) * gains
        return sweep(inner, backward, [values.shape[-1] for values in spectra])

    return mapped
