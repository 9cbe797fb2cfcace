"""How far each row would lie from its cluster in a fit without it, by Sherman and Morrison.

A fit is closer to its own rows than to new ones, by much if the rows are few for their length.
Left-out distances say what is ordinary for a new row, and how far to shrink a covariance.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._algebra.covariance import LowRank, covariance_of
from .._algebra.linalg import diagonal, eigh
from .._algebra.moments import rounding_ridge
from .._algebra.pca import principal_components

_LEAST_LEFT = 1e-3  # One less a leverage that is nearer to 1 has few correct digits in float32.
_BLOCK = 2**22  # numbers


@dataclass(frozen=True, eq=False)
class Influence:
    """The say that each of m rows had in the fit."""

    on_mean: Tensor  # (m,) its share of its cluster's weight
    on_covariance: Tensor  # (m,) the multiple of its residual's square in the covariance


@dataclass(frozen=True, eq=False)
class _Spectrum:
    """The leading eigenvalues (r,) of a covariance, and their vectors (p, r)."""

    values: Tensor
    basis: Tensor

    @classmethod
    def of(cls, matrix: Tensor) -> "_Spectrum":
        values, basis = eigh(matrix)
        return cls(values.relu(), basis)


def left_out(distances: Tensor, leverages: Tensor, influence: Influence) -> tuple[Tensor, Tensor]:
    """Squared distances (..., m) without each row, and the share of the determinant that is left.

    `leverages` are the parts of `distances` along which the covariance was estimated.
    """
    stretch = 1 / (1 - influence.on_mean)  # of a residual, once its mean no longer follows it
    left = (1 - leverages * influence.on_covariance * stretch).clamp_min(_LEAST_LEFT)
    return distances * stretch.square() / left, left


def left_out_of_low_rank(
    factor: Tensor, residuals: Tensor, weight: Tensor, influence: Influence
) -> Tensor:
    """(m,) under a `factor` of low rank. The rows' own scatter stands in for its patterns."""
    z, odds = residuals / factor[0], torch.ones_like(weight[:1])
    spectrum = _scatter(z, weight)
    distances = _under_blends(z, spectrum, replace(influence, on_covariance=weight), odds)[0][0]
    return distances * (1 + _discount(spectrum.values[len(factor) - 1 :]) / z.shape[1])


def reshrunk(
    factor: Tensor, residuals: Tensor, weight: Tensor, influence: Influence, afresh: bool
) -> tuple[Tensor, Tensor]:
    """The covariance of vectors that best predicts left-out rows, and their distances under it.

    It is a multiple of a blend of `factor` and a diagonal, chosen by leave-one-out likelihood.
    `residuals` (m, p) are overwritten, and their `weight` (m,) sums to one. If `afresh`, their own
    scatter takes the place of `factor` in the blend.
    """
    covariance = covariance_of([factor])
    variances, is_low_rank = covariance.variances(), isinstance(covariance, LowRank)
    varies = residuals.any(0)  # Masked and constant entries keep the variance they have.
    target, trust = _pooled_variances(variances, varies, influence)
    scale = torch.where(varies, target.rsqrt(), 0)
    z, p = residuals.mul_(scale), varies.sum()
    growth = _growth(z, target / variances, influence, trust)
    if afresh:
        spectrum, influence = _scatter(z, weight), replace(influence, on_covariance=weight)
    else:
        spectrum = _Spectrum.of(factor * scale * scale[:, None])

    odds = torch.linspace(-12, 12, 193, dtype=z.dtype, device=z.device).exp()  # (G,)
    distances, volumes = _under_blends(z, spectrum, influence, odds)
    distances = distances * (1 + (growth - 1) / (1 + odds[:, None]))
    sizes = distances @ weight / p  # (G,) the best multiple of each blend
    best = (p * sizes.log() + volumes @ weight).argmin(0, keepdim=True)
    size, gains = sizes[best], odds[best] * spectrum.values
    rank = len(factor) - 1 if is_low_rank else len(gains)
    patterns = (spectrum.basis[:, :rank] * (size * gains[:rank]).sqrt()).T
    patterns *= torch.where(varies, target.sqrt(), 0)

    own = size * target
    if is_low_rank:  # The diagonal makes up for the patterns that there is no room for.
        own = torch.where(varies, own * (1 + _discount(gains[rank:]) / p), variances)
        blend = torch.cat([own.sqrt()[None], patterns])
        blend = pad(blend, (0, 0, 0, len(factor) - len(blend)))
    else:
        blend = patterns.T @ patterns
        diagonal(blend).add_(torch.where(varies, own, variances) + rounding_ridge(blend))
    return blend, distances[best][0] / size


def _scatter(z: Tensor, weight: Tensor) -> _Spectrum:
    if len(z) >= z.shape[1]:
        return _Spectrum.of(z.T * weight @ z)
    weighted = z * weight.sqrt()[:, None]
    components = principal_components(weighted)
    return _Spectrum(components.squares, components.axes(weighted).T)


def _discount(gains: Tensor) -> Tensor:
    """What patterns of these variances, added to I, take off the squared length of white noise."""
    return (gains / (1 + gains)).sum()


def _under_blends(
    z: Tensor, spectrum: _Spectrum, influence: Influence, odds: Tensor
) -> tuple[Tensor, Tensor]:
    """Under I + each of `odds` times `spectrum`: (G, m) left-out distances and log volumes.

    A blend whose leverages are lost in rounding has an infinite volume.
    """
    along = (z @ spectrum.basis).square()  # (m, r)
    beyond = (z.norm(dim=1).square() - along.sum(1)).relu() * (along.shape[1] < z.shape[1])
    blends = 1 + odds[:, None] * spectrum.values  # (G, r)
    inside = blends.reciprocal() @ along.T
    distances, left = left_out(inside + beyond, inside * odds[:, None], influence)
    volumes = blends.log().sum(1, keepdim=True) + left.log()
    return distances, volumes.masked_fill(left <= _LEAST_LEFT, math.inf)


def _growth(z: Tensor, pooling: Tensor, influence: Influence, trust: Tensor) -> Tensor:
    """(m,) how much longer each row is without its own say in the variances that scaled it.

    Those are `pooling` (p,) times the entries' own. `z` can be large, so this works in blocks.
    """
    found, block = [], max(1, _BLOCK // z.shape[1])
    shares = influence.on_covariance[:, None]
    for rows, own in zip(z.split(block), shares.split(block), strict=True):
        squares = rows.square()
        length = squares.sum(1).clamp_min(torch.finfo(z.dtype).tiny)
        kept = (squares * pooling).mul_(-own).add_(1).clamp_min_(_LEAST_LEFT).div_(1 - own)
        found.append(squares.div_(kept.pow_(trust)).sum(1) / length)
    return torch.cat(found)


def _pooled_variances(
    variances: Tensor, varies: Tensor, influence: Influence
) -> tuple[Tensor, Tensor]:
    """James and Stein's estimate on a log scale, and the weight that it gives each entry's own."""
    logs, shares = variances.log(), varies / varies.sum().to(variances.dtype)
    mean = shares @ logs
    noise = 2 * influence.on_covariance.mean()  # the variance of the log of a chi-square
    trust = (1 - noise / (shares @ (logs - mean).square()).clamp_min(math.ulp(1))).relu()
    return mean.lerp(logs, trust).exp(), trust
