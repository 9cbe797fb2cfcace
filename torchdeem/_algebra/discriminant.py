"""Fisher's linear discriminant analysis, in the K - 1 dimensions that separate K clusters."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .linalg import cholesky, diagonal, identity_like, mean_diagonal


@dataclass(frozen=True, eq=False)
class Discriminant:
    """The discriminant of a few scores, for each of R partitions."""

    coef: Tensor  # (R, K, d)
    intercept: Tensor  # (R, K, 1)
    likelihood: Tensor  # (R,) the classification log-likelihood a row, over that of one cluster

    def logits(self, scores: Tensor) -> Tensor:
        """Return the (R, K, n) logits of `scores` (R, d, n)."""
        return torch.baddbmm(self.intercept, self.coef, scores)


def linear_discriminant(scores: Tensor, members: Tensor) -> Discriminant:
    """Fit it to `scores` (R, d, n), which may be dependent, and indicators `members` (R, K, n)."""
    sizes = members.sum(2, keepdim=True).clamp_min(1e-9)
    weights, means = sizes / sizes.sum(1, keepdim=True), members @ scores.mT / sizes
    centre = weights.mT @ means
    residuals, offsets = scores - means.mT @ members, means - centre
    within = residuals @ residuals.mT / scores.shape[2]
    between = (offsets * weights).mT @ offsets
    slack = mean_diagonal(within + between) * 1e-3 + torch.finfo(within.dtype).tiny ** 0.5
    within = torch.addcmul(within, slack, identity_like(within))
    inner, outer = cholesky(torch.stack([within, within + between]))
    coef = torch.cholesky_solve(offsets.mT, inner).mT
    intercept = weights.log() - (coef * (means + centre)).sum(2, keepdim=True) / 2
    gain = (diagonal(outer) / diagonal(inner)).log().sum(1)
    return Discriminant(coef, intercept, gain - torch.special.entr(weights).sum((1, 2)))


def contrasts(weights: Tensor) -> Tensor:
    """Make (R, K - 1, K) matrices A with A diag(π) Aᵀ = I and A π = 0, for weights π (R, K).

    D = A diag(π) μ is then a rotation of the rows √π_k (μ_k − x̄) that drops their one dependency,
    and a rule C in those coordinates gives cluster k the discriminant (Aᵀ C)_k.
    """
    roots = weights.sqrt()[:, None]
    eye = identity_like(roots)
    axis = roots + eye[:1]  # A Householder reflection that sends √π to the first axis.
    return (eye[1:] - axis.mT[:, 1:] * (axis / axis[..., :1])) / roots


def refit_in_span(cross: Tensor, gram: Tensor) -> Tensor:
    """Return the matrix that turns a rule C into the best unpenalised rule within its span.

    `cross` is D Cᵀ and `gram` is C Σ Cᵀ, which may be singular.
    """
    slack = mean_diagonal(gram) * 1e-4 + torch.finfo(gram.dtype).tiny ** 0.5
    stable = torch.addcmul(gram, slack, identity_like(gram))
    return torch.linalg.solve_ex(stable, cross, left=False).result


def fade_weak_directions(between: Tensor, noise: Tensor) -> Tensor:
    """Make a filter (R, K - 1, K - 1) that keeps directions whose `between` variance beats `noise`.

    Its trace is the rank that remains. The strongest direction always passes.
    """
    limit = torch.minimum(noise, mean_diagonal(between) * (0.2 * between.shape[-1]))
    ratio = between / limit.clamp_min(torch.finfo(between.dtype).tiny ** 0.5)
    eye = identity_like(between)
    # 1 - 1 / (1 + x²), by way of x / (1 + x), which stays well scaled.
    low = torch.linalg.inv_ex(ratio + eye).inverse
    high = eye - low
    passed = high @ high
    return torch.linalg.solve_ex(passed.baddbmm(low, low), passed).result


def canonical_axes(within: Tensor, between: Tensor, eps: float) -> Tensor:
    """Find (K - 1, K) weights on K scores that give unit variance within clusters, best first.

    Axes beyond the rank of the scores, whose relative precision is `eps`, are zero.
    """
    values, basis = torch.linalg.eigh(within + between)
    real = values > values[-1] * max(1e-13, (30 * eps) ** 2)
    white = basis * torch.where(real, values.rsqrt(), 0)
    shares, turn = torch.linalg.eigh(white.T @ between @ white)
    axes = (white @ turn / (1 - shares).clamp_min(1e-12).sqrt()).T.flip(0)[:-1]
    largest = axes.gather(1, axes.abs().argmax(1, keepdim=True))
    return axes * largest.sign()  # Eigenvector signs differ between devices.
