"""Two moment estimates of a Kronecker covariance: the paper's, and a weighted one."""

from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from .._kronecker import Dims, Factors, apply, invert_root, scatter, scatters
from .covariance import (
    root,
    scale_by_first_entry,
    scale_by_trace,
    scale_by_whitened,
    shrink,
    toward_diagonal,
)


class Moments(Protocol):
    def __call__(self, rows: Tensor) -> Factors:
        """Sums of squares of `rows` (..., count, p): one matrix a mode, then a (1, 1) scale."""

    def factors(self, scatters: Factors) -> Factors:
        """The covariance, from mean squares."""


@dataclass(frozen=True, eq=False)
class PlainMoments:
    """Each mode's scatter as it is, scaled by the first entry (the paper) or by the trace."""

    dims: Dims
    shrinkage: float = 0.0
    by_first_entry: bool = False

    def __call__(self, rows: Tensor) -> Factors:
        first = rows[..., :1]
        return (*scatters(rows, self.dims), first.mT @ first)

    def factors(self, scatters: Factors) -> Factors:
        modes = scatters[:-1]
        scaled = (
            scale_by_first_entry(modes, scatters[-1])
            if self.by_first_entry
            else scale_by_trace(modes)
        )
        return tuple(shrink(factor, self.shrinkage) for factor in scaled)


@dataclass(frozen=True, eq=False)
class WhitenedMoments:
    """Each mode's scatter with the other modes whitened, which is far less noisy."""

    roots: Factors  # Cholesky factors of a first estimate
    whiteners: Factors
    shrinkage: float = 0.0  # toward a multiple of the identity
    fading: tuple[float, ...] = ()  # toward the diagonal, for each mode

    @classmethod
    def by(cls, factors: Factors, shrinkage: float = 0.0) -> "WhitenedMoments":
        roots = tuple(map(root, factors))
        return cls(roots, tuple(map(invert_root, roots)), shrinkage)

    def __call__(self, rows: Tensor) -> Factors:
        dims = tuple(r.shape[-1] for r in self.roots)
        if len(dims) == 1:  # There is no other mode, and the scale is not needed.
            return PlainMoments(dims)(rows)
        # Each mode is coloured again before its squares are taken, so they are never indefinite.
        white = apply(rows, self.whiteners)
        modes = [scatter(white, dims, mode, lower) for mode, lower in enumerate(self.roots)]
        return (*modes, white.square().sum((-2, -1), keepdim=True) / rows.shape[-1])

    def factors(self, scatters: Factors) -> Factors:
        scaled = scale_by_whitened(scatters[:-1], scatters[-1])
        if self.fading:
            scaled = tuple(map(toward_diagonal, scaled, self.fading))
        return tuple(shrink(factor, self.shrinkage) for factor in scaled)
