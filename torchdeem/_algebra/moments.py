"""The moment estimates of the two forms of covariance.

A Kronecker factor is estimated by the scatter of its mode's fibres, as in the M-step of Mai, Zhang,
Pan and Deng. Whitening the other modes first, as the flip-flop algorithm does (Dutilleul, 1999),
makes that far less noisy where the modes are correlated. A covariance of low rank is estimated by
Nyström's approximation.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .covariance import Kronecker
from .linalg import (
    add_diagonal,
    cholesky,
    diagonal,
    identity_like,
    mean_diagonal,
    widest_dtype,
)
from .modes import Dims, Factors, fibres
from .pca import Components

Squares = Callable[[Tensor], Factors]  # sums of squares of rows (..., n, p)

_CONSTANT = 1e-6  # the variance given to a constant slice, relative to the mean variance
_OWN = 1e-3  # the least share of an entry's variance that patterns of low rank leave to it


def mode_scatters(rows: Tensor, dims: Dims, whitening: Kronecker | None = None) -> Factors:
    """Sum the outer products of each mode's fibres in `rows` (..., n, p), per fibre of a row.

    A (..., 1, 1) sum follows the M matrices, to set the scale of their product: the squares of the
    first entry, or under a `whitening` those of the average whitened entry.
    """
    if whitening is None or len(dims) == 1:
        scale = rows[..., :1].mT @ rows[..., :1]
        columns = (fibres(rows, dims, mode) for mode in range(len(dims)))
    else:
        white = whitening.whiten(rows)
        scale = white.square().sum((-2, -1), keepdim=True) / rows.shape[-1]
        # Each mode is coloured again before its squares are taken, so they are never indefinite.
        columns = (root @ fibres(white, dims, mode) for mode, root in enumerate(whitening.roots))
    return (*(each @ each.mT * (each.shape[-2] / rows.shape[-1]) for each in columns), scale)


def within_sums(x: Tensor, shares: Tensor, means: Tensor, squares: Squares) -> Factors:
    """Return Σ_ik ξ_ik squares(x_i − μ_k), with no large terms that cancel.

    `x` is (n, p), the `shares` ξ are (..., K, n), and the `means` (..., K, p). The sum is that of
    each row's residual from its expected mean, plus what soft labels add between the means.
    """
    weight = shares.sum(-2, keepdim=True).clamp_min(torch.finfo(x.dtype).tiny ** 0.5)
    posterior = shares / weight
    sums = squares((x - posterior.mT @ means) * weight.mT.sqrt())
    if means.shape[-2] == 1:
        return sums
    between = squares(_overlap_rows(means, shares @ posterior.mT))
    return tuple(a + b for a, b in zip(sums, between, strict=True))


def _overlap_rows(means: Tensor, overlap: Tensor) -> Tensor:
    """Make rows (..., K - 1, p) whose scatter is Σ_{k<l} overlap_kl (μ_k − μ_l)(μ_k − μ_l)ᵀ."""
    wide = widest_dtype(means.device)
    links = (overlap * (1 - identity_like(overlap))).to(wide)
    degrees = links.sum(-1) * (1 + 16 * torch.finfo(wide).eps) + torch.finfo(means.dtype).tiny
    laplacian = (torch.diag_embed(degrees) - links)[..., 1:, 1:]
    offsets = means[..., 1:, :].to(wide) - means[..., :1, :].to(wide)
    return (cholesky(laplacian).mT @ offsets).to(means.dtype)


def rounding_ridge(scatter: Tensor) -> Tensor:
    """Return a diagonal as large as the rounding error of `scatter`, to keep it definite."""
    size, eps = scatter.shape[-1], torch.finfo(scatter.dtype).eps
    return diagonal(scatter) * max(1e-12, 2 * (size + 4) * eps)


def stabilised(scatter: Tensor, variances: Tensor) -> Tensor:
    """Make the mean squares `scatter` positive definite, even where slices are constant.

    `variances` (..., pm) are those of the slices over all clusters, and set the least that a slice
    can have within them.
    """
    mean = variances.mean(-1, keepdim=True)
    constant = mean.masked_fill(mean <= 0, 1) * _CONSTANT
    resolution = max(1e-20, 100 * torch.finfo(scatter.dtype).eps ** 2)
    floor = torch.where(diagonal(scatter) > 0, variances * resolution, constant)
    return add_diagonal(scatter, rounding_ridge(scatter) + floor.detach())


def scaled_by_trace(modes: Sequence[Tensor], variance: Tensor | None = None) -> Factors:
    """Keep the scale in the first factor, and give the others a mean variance of one.

    Scatters that were taken under a whitening need the `variance` of a whitened entry too.
    """
    first, rest = modes[0], []
    for scatter in modes[1:]:
        mean = mean_diagonal(scatter)
        first = first if variance is None else first * (mean / variance)
        rest.append(scatter / mean)
    return (first, *rest)


def scaled_by_first_entry(modes: Sequence[Tensor], variance: Tensor) -> Factors:
    """Scale as the paper does, so that the product's first element is `variance` (..., 1, 1).

    Where the first entry is constant, that would make the covariance vanish: the scale then comes
    from the trace.
    """
    if len(modes) == 1:
        return tuple(modes)
    firsts = [scatter[..., :1, :1] for scatter in modes]
    by_trace = firsts[0]
    for first, scatter in zip(firsts[1:], modes[1:], strict=True):
        by_trace = by_trace * first / mean_diagonal(scatter)
    least = torch.maximum(by_trace * 1e-3, mean_diagonal(modes[0]) * (2 * _CONSTANT))
    variance = torch.where(variance > least, variance, by_trace)
    rest = (scatter / first for scatter, first in zip(modes[1:], firsts[1:], strict=True))
    return (modes[0] * (variance / firsts[0]), *rest)


def shrunk(factor: Tensor, amount: float) -> Tensor:
    """Pull `factor` toward the multiple of the identity that has its trace."""
    if not amount:
        return factor
    return add_diagonal(factor * (1 - amount), mean_diagonal(factor)[..., 0] * amount)


def faded(factor: Tensor, amount: float | Tensor) -> Tensor:
    """Pull the correlations of `factor` toward zero, and keep its variances."""
    return factor.lerp(torch.diag_embed(diagonal(factor)), amount)


def noise_share(factor: Tensor, count: float | Tensor) -> Tensor:
    """Estimate the share of the squared correlations that is the noise of `count` fibres.

    That is how far to fade them (Schäfer and Strimmer, 2005).
    """
    scale = diagonal(factor).rsqrt()
    squares = (factor * scale[..., None, :] * scale[..., None]).square()
    signal = squares.sum((-2, -1)) - factor.shape[-1]
    return ((1 - squares).square().sum((-2, -1)) / count / signal.clamp_min(1e-12)).clamp(0, 1)


def sampling_shrinkage(dims: Dims, n: float) -> float:
    """Return about the shrinkage that the noise of `n` rows calls for in the longest mode."""
    fibres_a_slice = n * torch.Size(dims).numel() / max(dims) ** 2
    return min(0.5, 1 / fibres_a_slice)


def nystrom_patterns(probes: Tensor, images: Tensor) -> Tensor:
    """Return rows P (r, p) with PᵀP close to a matrix S, given its `images` = `probes` S."""
    return Components.of_gram(images @ probes.T).axes(images)


def low_rank_factor(variances: Tensor, patterns: Tensor, shrinkage: float) -> Tensor:
    """Store `variances` (p,) and `patterns` (r, p) as a factor, pulled toward a multiple of I."""
    mean = variances.mean()
    own = (variances - patterns.square().sum(0)).maximum(_OWN * variances)
    own = own.lerp(mean, shrinkage)
    own = torch.where(own > 0, own, torch.where(mean > 0, mean, 1) * _CONSTANT)
    return torch.cat([own.sqrt()[None], patterns * (1 - shrinkage) ** 0.5])
