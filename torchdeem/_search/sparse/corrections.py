"""Undo small departures from the tensor normal model, for the search alone.

Instruments add skew, a scale for each entry, a few dense patterns, and a scale for each sample.
All are estimated from residuals: from the rows themselves, they would take the signal with them.
A mask adds constant entries, which no Kronecker product describes.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._algebra import moments
from ..._algebra.covariance import Kronecker
from ..._algebra.impute import conditional_draws
from ..._algebra.labels import group_means
from ..._algebra.linalg import add_diagonal, diagonal, eigh
from ..._algebra.modes import Dims, multiply, transposed
from ..._algebra.pca import principal_components

_ROUNDS = 3
_PATTERNS = 6
_SPARSE = 6.0  # the kurtosis of a pattern's filter, above which it is taken for a sparse signal
_EDGE = 1.5  # how far a pattern must exceed the largest eigenvalue that noise would have
_SLACK = 1.2  # how far scales must spread beyond their sampling noise
_SUPPRESSORS = 4  # entries that a rule may use to cancel each pattern
_NEGLIGIBLE = 0.03  # the share of constant entries that the model can bear
_FIBRES = 500  # for each slice, from which the covariance of their draws is estimated
_DRAW_STEPS, _DRAW_WORK = 8, 2**20  # the most steps toward a conditional draw, and numbers in all
_LEAST = 0.1  # the least eigenvalue of that covariance's factors, over their mean


@dataclass(frozen=True, eq=False)
class Corrected:
    """Rows without those departures."""

    x: Tensor  # (n, p), centred
    scales: Tensor  # (n, 1) what the rows were divided by
    suppressors: Tensor  # (p,) true for the entries in which the patterns show most


def kronecker_of(residuals: Tensor, dims: Dims, free: int, sweeps: int = 2) -> Kronecker:
    """Estimate the covariance of `residuals` (n, p), which have `free` degrees of freedom."""
    whitening = None
    for _ in range(sweeps if len(dims) > 1 else 1):
        *modes, scale = (
            s / len(residuals) for s in moments.mode_scatters(residuals, dims, whitening)
        )
        modes = [moments.stabilised(mode, diagonal(mode)) for mode in modes]
        whitening = Kronecker(moments.scaled_by_trace(modes, scale if whitening else None))
    assert whitening is not None
    counts = [max(1, free) * residuals.shape[1] / size for size in dims]
    pairs = zip(whitening.factors, counts, strict=True)
    return Kronecker([moments.faded(f, moments.noise_share(f, count)) for f, count in pairs])


def corrected(x: Tensor, dims: Dims, labels: Tensor, k: int) -> Corrected:
    """Bring `x` (n, p) as near to tensor normal within the clusters of `labels` as these can."""
    for _ in range(2):
        x = _unskewed(x, _residuals(x, labels, k))
    within = rest = _residuals(x, labels, k)
    units, scales = torch.ones_like(x[0]), torch.ones_like(x[:, :1])
    if len(dims) == 1:  # A vector's one factor holds any patterns and entry scales already.
        return _finished(
            x, _row_scales(kronecker_of(within, dims, len(x)).whiten(within)), units == 0
        )
    for _ in range(_ROUNDS):  # Each part is estimated anew, given the others.
        covariance = kronecker_of(rest / units / scales, dims, len(x), sweeps=1)
        z = covariance.whiten(within / units)
        filters = _pattern_filters(z / _row_scales(z), covariance) / units[:, None]
        scores = within @ filters
        taught = scores.T / (scales[:, 0].square() * len(x))
        gram = add_diagonal(taught @ scores, scores.new_full((1,), 1e-6))
        slopes = torch.linalg.solve_ex(gram, taught).result
        patterns = slopes @ within
        rest, scales = within - scores @ patterns, _row_scales(z - scores @ (slopes @ z))
        squares = (rest / scales).square_()
        second = squares.mean(0)
        noise = (squares.square_().mean(0) / second.square() - 1).nanmedian() / len(x)
        units = _shrunken_scales(second / covariance.variances(), noise)
    top = (patterns.square() / second).nan_to_num(0).topk(min(_SUPPRESSORS, x.shape[1]))
    suppressors = torch.zeros_like(patterns).scatter_(1, top.indices, top.values).any(0)
    return _finished((x - x @ filters @ patterns) / units, scales, suppressors)


def completed(x: Tensor, dims: Dims, labels: Tensor, k: int) -> Tensor | None:
    """Replace constant entries by draws from the model, or return None if there are too few.

    Drawn given the other entries, they make the rows tensor normal again and add nothing: the
    discriminant is still that of the other entries.
    """
    constant = x.amax(0) == x.amin(0)
    if len(dims) < 2 or not _NEGLIGIBLE < float(constant.to(x.dtype).mean()) < 1:
        return None

    def drawn(rows: Tensor, covariance: Kronecker) -> Tensor:
        steps = min(_DRAW_STEPS, _DRAW_WORK // rows.numel())
        return conditional_draws(rows, constant, covariance, steps)

    residuals = _residuals(x, labels, k)[: max(8, _FIBRES * max(dims) ** 2 // x.shape[1])]
    first = _pairwise_covariance(residuals, ~constant, dims)
    x = drawn(x, _pairwise_covariance(drawn(residuals, first), constant | True, dims))
    return x - x.mean(0)


def _residuals(x: Tensor, labels: Tensor, k: int) -> Tensor:
    return x - group_means(x, labels, k, None)[1][labels]


def _finished(x: Tensor, scales: Tensor, suppressors: Tensor) -> Corrected:
    x = x / scales
    return Corrected(x - x.mean(0), scales, suppressors)


def _unskewed(x: Tensor, within: Tensor) -> Tensor:
    """Apply the one logarithm, log(1 + c z) / c, that undoes the entries' median skewness."""
    squares = within.square()
    sd = squares.mean(0).sqrt()
    skew = ((squares * within).mean(0) / sd**3).nanmedian().nan_to_num(0)
    bend = (skew / 3).clamp(-0.5, 0.5)
    bend = torch.where(bend.abs() < 1e-3, 1e-3, bend) / sd.clamp_min(1e-18)
    bent = x * bend
    inside = bent.clamp_min(-0.75)  # Beyond this, it goes on as a line.
    x = (inside.log1p() + 4 * (bent - inside)) / bend
    return x - x.mean(0)


def _pattern_filters(z: Tensor, covariance: Kronecker) -> Tensor:
    """Make (p, r) filters for the dense directions in which whitened `z` is far too wide.

    Too wide is beyond the edge of the Marchenko-Pastur law.
    """
    n, p = z.shape
    components = principal_components(z, _PATTERNS)
    values = components.squares / n
    noise = (z.square().sum() / n - values.sum()) / max(1, p - _PATTERNS)
    filters = multiply(components.axes(z), transposed(covariance.whiteners))
    squares = filters.square() * covariance.conditional_variances()
    dense = squares.square().mean(1) < _SPARSE * squares.mean(1).square()
    wide = values > _EDGE * noise * (1 + math.sqrt(p / n)) ** 2
    return (filters * ((dense & wide) / values.clamp_min(1e-18).sqrt())[:, None]).T


def _row_scales(z: Tensor) -> Tensor:
    """Return (n, 1) scales of whitened residuals."""
    return _shrunken_scales(z.square().mean(1), 2 / z.shape[1])[:, None]


def _shrunken_scales(variances: Tensor, noise: Tensor | float) -> Tensor:
    """Take the roots of `variances`, less the part of their logs' spread that is `noise`."""
    logs = variances.log().nan_to_num(torch.nan, torch.nan, torch.nan)
    logs = logs - logs.nanmedian()
    spread = (logs.abs().nanmedian() * 1.48).square()
    return (logs * (1 - _SLACK * noise / spread).relu() / 2).nan_to_num(0, 0, 0).exp()


def _pairwise_covariance(rows: Tensor, seen: Tensor, dims: Dims) -> Kronecker:
    """Estimate from the pairs of entries that are `seen` (p,). They may disagree, hence a floor."""
    *counts, _ = moments.mode_scatters(seen[None].to(rows.dtype), dims)
    factors = []
    for scatter, pairs in zip(moments.mode_scatters(rows, dims), counts, strict=False):
        values, vectors = eigh(scatter / (pairs * len(rows)).clamp_min(1e-9))
        least = (_LEAST * values.mean()).clamp_min(1e-12)
        factors.append(vectors * values.maximum(least) @ vectors.T)
    return Kronecker(moments.scaled_by_trace(factors))
