"""From mode scatter matrices to the factors of a covariance."""

from collections.abc import Iterable

import torch
from torch import Tensor

from .._kronecker import Factors, diagonal, identity_like, invert_root

_CONSTANT = 1e-6  # the variance given to a constant slice, relative to the mean variance


def mean_variance(factor: Tensor) -> Tensor:
    """The mean of the diagonal, as (..., 1, 1)."""
    return diagonal(factor).mean(-1)[..., None, None]


def shrink(factor: Tensor, amount: float) -> Tensor:
    """Pull `factor` toward the multiple of the identity that has its trace."""
    if not amount:
        return factor
    return add_diagonal(factor * (1 - amount), mean_variance(factor)[..., 0] * amount)


def add_diagonal(factor: Tensor, values: Tensor | float) -> Tensor:
    result = factor.clone()
    diagonal(result).add_(values)
    return result


def ridge(scatter: Tensor) -> Tensor:
    """A diagonal as large as the rounding error of `scatter`, which keeps it positive definite."""
    size, eps = scatter.shape[-1], torch.finfo(scatter.dtype).eps
    return diagonal(scatter) * max(1e-12, 2 * (size + 4) * eps)


def floors(variances: Iterable[Tensor]) -> Factors:
    """The least variance (pm,) of each slice, given their total `variances`.

    It only matters for a slice that is constant, overall or within every cluster.
    """
    variances = tuple(variances)
    scale = variances[0].mean()
    constant = torch.where(scale > 0, scale, 1) * _CONSTANT
    resolution = max(1e-20, 100 * torch.finfo(scale.dtype).eps ** 2)
    return tuple(torch.where(v > 0, v * resolution, constant) for v in variances)


def stabilised(scatters: Factors, least: Factors) -> Factors:
    """Positive definite twins of `scatters`, with variances of at least `least`."""
    return tuple(
        add_diagonal(s, ridge(s) + floor) for s, floor in zip(scatters, least, strict=True)
    )


def scale_by_trace(scatters: Factors) -> Factors:
    """Keep the scale in the first factor; the others get a mean variance of one."""
    return (scatters[0], *(s / mean_variance(s) for s in scatters[1:]))


def scale_by_whitened(scatters: Factors, variance: Tensor) -> Factors:
    """Scale scatters weighted by a whitening, under which the mean square is `variance`."""
    first, rest = scatters[0], []
    for s in scatters[1:]:
        mean = mean_variance(s)
        first = first * (mean / variance)
        rest.append(s / mean)
    return (first, *rest)


def scale_by_first_entry(scatters: Factors, variance: Tensor) -> Factors:
    """The paper's scaling: the product's first element is `variance` (R, 1, 1).

    Where the first entry is constant, that would make the covariance vanish: the scale then comes
    from the trace.
    """
    if len(scatters) == 1:
        return scatters
    firsts = [s[..., :1, :1] for s in scatters]
    by_trace = firsts[0]
    for first, s in zip(firsts[1:], scatters[1:], strict=True):
        by_trace = by_trace * first / mean_variance(s)
    least = torch.maximum(by_trace * 1e-3, mean_variance(scatters[0]) * (2 * _CONSTANT))
    variance = torch.where(variance > least, variance, by_trace)
    rest = (s / first for s, first in zip(scatters[1:], firsts[1:], strict=True))
    return (scatters[0] * (variance / firsts[0]), *rest)


def toward_diagonal(factor: Tensor, amount: float) -> Tensor:
    """Fade the correlations of `factor` and keep its variances."""
    return factor.lerp(factor * identity_like(factor), amount) if amount else factor


def noise_share(factor: Tensor, fibres: float) -> Tensor:
    """The share of the squared correlations in `factor` that is sampling noise, from 0 to 1."""
    scale = diagonal(factor).rsqrt()
    squares = (factor * scale * scale[:, None]).square()
    signal = squares.sum() - len(factor)
    return ((1 - squares).square().sum() / fibres / signal.clamp_min(1e-12)).clamp(0, 1)


def root(factor: Tensor) -> Tensor:
    """The Cholesky factor, without a wait for its error check."""
    return torch.linalg.cholesky_ex(factor).L


def whiteners(factors: Factors) -> Factors:
    """Matrices W with W Σ Wᵀ = I, one for each mode."""
    return tuple(invert_root(root(factor)) for factor in factors)


def precisions(factors: Factors) -> Factors:
    return tuple(w.mT @ w for w in whiteners(factors))
