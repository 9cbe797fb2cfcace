"""Douglas-Rachford splitting (ADMM) for the group lasso, with no wait for the device.

The problem is  min_u  ½<u, G u> − <u, d> + Σ_j t_j ‖u_·j‖  over u of shape (R, K, entries).
G is either a gathered block of the covariance or the whole of it, as an operator.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .linalg import identity_like
from .modes import multiply, outer

_RELAXATION = 1.9  # 2 is fastest, but stalls where G is singular


def group_norms(u: Tensor) -> Tensor:
    """Return the (R, 1, entries) norms over the clusters."""
    if u.shape[1] == 1:
        return u.abs()
    if u.requires_grad:  # This way is slower, but has a gradient at zero.
        return u.norm(dim=1, keepdim=True)
    return (u * u).sum(1, keepdim=True).sqrt_()


@dataclass(frozen=True, eq=False)
class Block:
    """G on a working set, with the linear part of a step."""

    gram: Tensor  # (R, w, w)
    reflector: Tensor  # (R, w, w): relaxation * (ρ (G + ρ)⁻¹ − ½)
    rho: Tensor  # (R, 1, 1)

    @classmethod
    def of(cls, gram: Tensor, rho: Tensor) -> "Block":
        """Factorise `gram` for steps of size 1 / `rho`."""
        eye = identity_like(gram)
        inverse = torch.linalg.inv_ex(torch.addcdiv(eye, gram, rho)).inverse
        return cls(gram, torch.sub(inverse.mT, eye, alpha=0.5) * _RELAXATION, rho)

    def improve(self, u: Tensor, d: Tensor, thresholds: Tensor, steps: int) -> Tensor:
        """Take `steps` steps from `u`."""
        target = d / self.rho
        offset = torch.baddbmm(target, target, self.reflector, beta=_RELAXATION / 2)
        pull = torch.baddbmm(d, u, self.gram, alpha=-1) / self.rho
        return _iterate(
            u, pull, thresholds / self.rho, lambda v: offset.baddbmm(v, self.reflector), steps
        )


def improve_everywhere(
    spectra: Sequence[tuple[Tensor, Tensor]],
    u: Tensor,
    d: Tensor,
    thresholds: Tensor,
    rho: Tensor,
    steps: int,
) -> Tensor:
    """Take `steps` steps from `u` on all entries, where G is a Kronecker product.

    `spectra` holds the eigenvalues and the eigenvectors of each of its factors.
    """
    values = outer([each.relu() for each, _ in spectra])[:, None]
    bases = [basis for _, basis in spectra]
    inverses = [basis.mT for basis in bases]
    gains = _RELAXATION * (rho / (values + rho) - 0.5)

    def along_eigenvectors(v: Tensor, factors: Tensor) -> Tensor:
        return multiply(multiply(v, inverses) * factors, bases)

    offset = (along_eigenvectors(d, gains) + d * (_RELAXATION / 2)) / rho
    pull = (d - along_eigenvectors(u, values)) / rho
    return _iterate(
        u, pull, thresholds / rho, lambda v: along_eigenvectors(v, gains).add_(offset), steps
    )


def _iterate(
    u: Tensor, pull: Tensor, radius: Tensor, affine: Callable[[Tensor], Tensor], steps: int
) -> Tensor:
    """Iterate on s = u + dual, whose projection on the balls of `radius` is the dual."""
    radius = radius.clamp_min(torch.finfo(u.dtype).tiny ** 0.5)
    low = -radius

    def dual(s: Tensor) -> Tensor:
        if s.shape[1] == 1:
            return s.clamp(low, radius)
        return s * (radius / group_norms(s).maximum(radius))

    s = u + dual(pull)
    for _ in range(steps):
        s = affine(s.sub(dual(s), alpha=2)).add(s, alpha=1 - _RELAXATION / 2)
    return s - dual(s)
